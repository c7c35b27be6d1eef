"""Changes from several threads take turns, and queries do not wait for them."""

import copy
import multiprocessing
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from searchers import each

from sknnx import BruteSearcher, HyperplaneHash, JLSketch, ScalarQuantizer
from sknnx._core.utils import atomic

X = np.random.default_rng(0).random((40, 4))


@contextmanager
def halfway(change, rows):
    """Hold a change on another thread at the point where it reads its rows."""
    reached, resume = threading.Event(), threading.Event()

    class SlowRows:
        def __array__(self, dtype=None, copy=None):
            reached.set()
            assert resume.wait(30)
            return rows

    with ThreadPoolExecutor(4) as pool:
        changing = pool.submit(change, SlowRows())
        assert reached.wait(30)
        try:
            yield pool
        finally:
            resume.set()
        changing.result()


@each()
def test_overlapping_changes_all_take_effect(entry):
    X, Q = entry.data()
    searcher = entry().fit(X[:300])
    with halfway(searcher.partial_fit, X[300:350]) as pool:
        others = [
            pool.submit(searcher.partial_fit, X[350:400]),
            pool.submit(searcher.remove, [1, 2]),
            pool.submit(searcher.set_params, n_neighbors=3),
        ]
        assert searcher.kneighbors(Q)[1].max() < 300
        wait(others, timeout=0.05)  # A chance to overtake, which they must not use.
    assert all(other.result() is searcher for other in others)
    assert_array_equal(searcher.live_indices_, np.delete(np.arange(400), [1, 2]))
    assert searcher.kneighbors(Q)[1].shape[1] == 3


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (ScalarQuantizer(), "n_jobs"),
        (JLSketch(2), "random_state"),
        (HyperplaneHash(), "random_state"),
    ],
)
def test_a_fit_does_not_undo_set_params(estimator, name):
    with halfway(estimator.fit, X) as pool:
        wait([pool.submit(estimator.set_params, **{name: 7})], timeout=0.05)
    assert (getattr(estimator, name), estimator.n_features_in_) == (7, 4)


def test_a_fit_does_not_undo_an_assignment():
    searcher = BruteSearcher()
    with halfway(searcher.fit, X):
        searcher.n_neighbors = 2
    assert searcher.kneighbors(X)[1].shape == (40, 2)


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_copies_and_forked_children_do_not_wait_for_the_original():
    searcher = BruteSearcher().fit(X)
    with halfway(searcher.partial_fit, X):
        for twin in (copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))):
            assert twin(searcher).partial_fit(X[:1]).n_samples_fit_ == 41
        fork = multiprocessing.get_context("fork")
        child = fork.Process(target=searcher.remove, args=(0,), daemon=True)
        child.start()
        child.join(20)
        assert child.exitcode == 0
    assert searcher.n_samples_fit_ == 80


def test_ctrl_c_ends_the_wait_for_a_turn():
    searcher, main = BruteSearcher().fit(X), threading.get_ident()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    ctrl_c = threading.Timer(0.2, signal.pthread_kill, (main, signal.SIGINT))

    def remove_until_interrupted():
        ctrl_c.start()
        searcher.remove(0)

    try:
        with halfway(searcher.partial_fit, X), pytest.raises(KeyboardInterrupt):
            remove_until_interrupted()
    finally:
        ctrl_c.cancel()
        signal.signal(signal.SIGINT, before)
    assert len(searcher.remove(0).live_indices_) == 79


def test_a_lock_goes_with_its_estimator():
    searcher = BruteSearcher().fit(X)
    key = id(searcher)
    assert key in atomic._locks
    del searcher
    assert key not in atomic._locks

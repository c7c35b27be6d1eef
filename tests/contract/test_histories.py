"""Whatever is done to a searcher, in any order or on many threads, it matches a model.

The model is the rows by their indices, and which of them are live. A seed fixes the steps,
and a failure lists them.
"""

import copy
import pickle
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Barrier

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_same, checked_recall, true_distances
from searchers import MAIN_METRICS, each

import sknnx

STEPS = ["fit", "set_params", "load", "load_mapped", "pickle", "mask", "mask_each"]
STEPS += ["query_own", "query_radius", *2 * ["add", "remove"]]


class History:
    """A searcher and its model. Each of `STEPS` is a method that acts on both."""

    def __init__(self, entry, seed, path):
        self.entry, self.rng, self.path = entry, np.random.default_rng(seed), path
        self.pool, self.Q = entry.data(1000, 12, seed=seed, n_queries=12)
        self.searcher, self.recalls = entry(), []
        self.fit()

    def choose(self, *options):
        return options[self.rng.integers(len(options))]

    def draw(self, n):
        """Rows for the model, some of them copies, and the same in any form."""
        rows = self.pool[self.rng.integers(len(self.pool), size=n)]
        rows = rows.astype(self.choose(np.float32, np.float64))
        forms = [np.array, np.asfortranarray] + [sp.csr_array] * self.entry.takes_sparse
        return rows.astype(float), self.choose(*forms)(rows)

    def fit(self):
        self.X, given = self.draw(self.choose(1, 30, 150, 150, 300, 300))
        self.live, self.metric = np.ones(len(self.X), bool), self.searcher.metric
        self.searcher.fit(given)

    def add(self):
        rows, given = self.draw(self.choose(1, 2, 10, 120))
        self.X, self.live = np.r_[self.X, rows], np.r_[self.live, np.ones(len(rows), bool)]
        self.searcher.partial_fit(given)

    def remove(self):
        live = self.rng.permutation(np.flatnonzero(self.live))
        gone = live[: self.choose(1, 1, 3, 10, len(live) // 2, len(live) - 1, len(live))]
        self.live[gone] = False
        self.searcher.remove(gone)

    def set_params(self):
        """A new metric waits for the next fit; the others take effect at once."""
        metrics = [name for name in MAIN_METRICS if name in self.searcher._metrics]
        params = {
            "n_neighbors": self.choose(1, 4, 10),
            "n_jobs": self.choose(1, 3),
            "metric": self.choose(*metrics),
        }
        if not self.entry.exact:
            params["target_recall"] = self.choose(0.95, 0.99)
        self.searcher.set_params(**params)

    def load(self, mmap=False):
        sknnx.save(self.searcher, self.path)  # Perhaps over the file that it maps.
        self.replace(sknnx.load(self.path, mmap=mmap))

    def load_mapped(self):
        self.load(mmap=True)

    def pickle(self):
        self.replace(pickle.loads(pickle.dumps(self.searcher)))

    def replace(self, restored):
        assert_same(self.ask(restored), self.ask(self.searcher))
        self.searcher = restored

    def ask(self, searcher):
        """The neighbours of the queries; none if too few rows are live."""
        if len(searcher.live_indices_) >= searcher.n_neighbors:
            return searcher.kneighbors(self.Q)
        with pytest.raises(ValueError, match="n_samples_fit"):
            searcher.kneighbors(self.Q)
        return None, None

    def query(self):
        assert self.searcher.n_samples_fit_ == len(self.X)
        assert_array_equal(self.searcher.live_indices_, np.flatnonzero(self.live))
        found = self.ask(self.searcher)
        if found[1] is not None:
            assert found[1].shape[1] == self.searcher.n_neighbors
            self.check(found, self.Q, self.live)
        return found

    def mask(self, n_masks=None):
        shape = len(self.X) if n_masks is None else (n_masks, len(self.X))
        allowed = self.rng.random(shape) < self.choose(0.05, 0.5, 0.95)
        passing = np.broadcast_to(allowed & self.live, (len(self.Q), len(self.X)))
        if k := min(self.searcher.n_neighbors, passing.sum(axis=1).min()):
            found = self.searcher.kneighbors(self.Q, k, allowed=allowed)
            self.check_each(found, self.Q, passing)

    def mask_each(self):
        self.mask(len(self.Q))

    def query_own(self):
        rows = np.flatnonzero(self.live)
        if len(rows) > self.searcher.n_neighbors:
            some = self.rng.integers(len(rows), size=len(self.Q))
            found = [part[some] for part in self.searcher.kneighbors()]
            others = self.live & (np.arange(len(self.X)) != rows[some, None])
            self.check_each(found, self.X[rows[some]], others)

    def query_radius(self):
        if not self.live.any():
            return
        truth = true_distances(self.Q, self.X, self.metric)
        radius = np.quantile(truth, 0.05) + 1e-9
        found = self.searcher.radius_neighbors(self.Q, radius)
        for distances, rows, true in zip(*found, truth, strict=True):
            inside = set(np.flatnonzero(self.live & (true <= radius)))
            assert set(rows) == inside if self.entry.exact else set(rows) <= inside
            assert_allclose(distances, true[rows], atol=1e-12)

    def check_each(self, found, Q, passing):
        for i, mask in enumerate(passing):
            self.check([part[i : i + 1] for part in found], Q[i : i + 1], mask)

    def check(self, found, Q, passing):
        recall = recall_among(passing, found, Q, self.X, self.metric)
        assert recall == 1 or not self.entry.exact
        self.recalls += [recall] * len(Q)


def recall_among(passing, found, Q, X, metric):
    distances, indices = found
    assert passing[indices].all()
    positions = np.cumsum(passing)[indices] - 1
    return checked_recall((distances, positions), Q, X[passing], metric)


@each()
@pytest.mark.parametrize("seed", range(2))
def test_any_sequence_of_steps(entry, seed, tmp_path):
    seed = zlib.crc32(entry.name.encode()) + seed  # Each searcher gets other steps.
    history = History(entry, seed, tmp_path / "searcher")
    found = history.query()
    for step in history.rng.permutation(4 * STEPS):
        print(f"{step}, with {history.live.sum()} of {len(history.X)} rows live")
        before = copy.copy(history.searcher)
        getattr(history, step)()
        assert_same(history.ask(before), found)  # No step writes to the old arrays.
        found = history.query()
    assert np.mean(history.recalls) >= 0.93


@each()
def test_a_rebuild_keeps_the_fitted_metric(entry):
    X, Q = entry.data(100, n_queries=10)
    searcher = entry(metric="cosine").fit(X[:10]).set_params(metric="inner_product")
    checked_recall(searcher.partial_fit(X[10:]).kneighbors(Q), Q, X, "cosine")
    assert searcher.effective_metric_ == "cosine"


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(before)


@each()
@pytest.mark.usefixtures("frequent_switches")
def test_four_writers_and_four_readers_lose_no_row(entry):
    X, Q = entry.data(320, 12, n_queries=6)
    searcher, start = entry().fit(X[:200]), Barrier(8, timeout=60)
    batches, doomed = X[200:].reshape(4, 5, 6, -1), np.arange(40).reshape(4, 5, 2)
    gone, answers = [], []

    def write(writer):
        start.wait()
        for rows, indices in zip(batches[writer], doomed[writer], strict=True):
            searcher.partial_fit(rows).remove(indices)
            gone.extend(indices.tolist())

    def read(n_queries):
        start.wait()
        while True:
            answers.append((gone.copy(), searcher.kneighbors(Q[:n_queries], 20)))
            if not wait(writers, timeout=0.005).not_done:
                return

    with ThreadPoolExecutor(8) as pool:
        writers = [pool.submit(write, writer) for writer in range(4)]
        for thread in writers + [pool.submit(read, n) for n in (1, 1, 3, 6)]:
            thread.result()
    assert_array_equal(searcher.live_indices_, np.arange(40, 320))

    # The order of the batches is open, but a row's distance from a query tells which it is.
    distances, indices = searcher.kneighbors(Q[:1], 280)
    truth, order = true_distances(Q[:1], X, entry.metric), np.arange(320)
    order[indices[0]] = abs(distances.T - truth).argmin(axis=1)
    assert_array_equal(np.sort(order), np.arange(320))
    assert (np.diff(order[200:].reshape(-1, 6)) == 1).all()
    for removed, found in answers:
        passing = ~np.isin(np.arange(320), removed)
        recall_among(passing, found, Q[: len(found[1])], X[order], entry.metric)

import errno
import itertools
import multiprocessing
import os
import pickle
import signal
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from oracle import assert_same, manifold
from searchers import each, each_metric
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sknnx
from sknnx import BruteSearcher, IVFSearcher, KNeighborsClassifier
from sknnx._core import simd, versioning
from sknnx._storage import container

X, Q = manifold(300, 12, n_queries=20)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "index.sknnx"
    sknnx.save(IVFSearcher(random_state=0).fit(X), path)
    return path


@each_metric()
def test_every_searcher_comes_back_at_any_level(entry, metric, tmp_path):
    X, Q = entry.data()
    searcher = entry(metric=metric).fit(X)
    sknnx.save(searcher, tmp_path / "file")
    expected, before = searcher.kneighbors(Q), simd.current_level()
    for mmap in (False, True):
        loaded = sknnx.load(tmp_path / "file", mmap=mmap)
        assert repr(loaded) == repr(searcher)
        assert_same(loaded.kneighbors(Q), expected)
    try:
        simd.use_level("portable")
        assert np.mean(loaded.kneighbors(Q)[1] == expected[1]) > 0.98
    finally:
        simd.use_level(before)


@each(lambda entry: entry.takes_sparse)
def test_sparse_rows_come_back(entry, tmp_path):
    rows = sp.csr_array(X * (X > 0.5))
    searcher = entry().fit(rows)
    sknnx.save(searcher, tmp_path / "file")
    assert_same(
        sknnx.load(tmp_path / "file", True).kneighbors(rows), searcher.kneighbors(rows)
    )


@pytest.mark.parametrize("seed", [np.random.RandomState(0), np.random.default_rng(0)])
def test_nested_estimators_names_and_labels_come_back(path, seed):
    normalizer, labels = (
        pd.DataFrame(X).add_prefix("é"),
        np.array(["a", "b"], object)[[0, 1] * 150],
    )
    searcher = IVFSearcher(router=BruteSearcher(), radius=np.inf, random_state=seed)
    model = make_pipeline(StandardScaler(), KNeighborsClassifier(searcher=searcher))
    sknnx.save(model.fit(normalizer, labels), path)
    loaded = sknnx.load(path)
    assert_array_equal(loaded.predict(normalizer), model.predict(normalizer), strict=True)
    assert_array_equal(loaded.feature_names_in_, normalizer.columns)
    assert loaded[-1].searcher.random_state.random() == seed.random()


def test_a_shared_array_is_stored_once(path):
    sknnx.save(BruteSearcher(metric_params={"V": X, "VI": X}), path)
    loaded = sknnx.load(path)
    assert loaded.metric_params["V"] is loaded.metric_params["VI"]


def test_a_mapped_index_can_be_saved_over_its_own_file(path):
    mapped = sknnx.load(path, mmap=True)
    assert not mapped._held_index.X.flags.writeable
    sknnx.save(mapped, path)
    assert_same(sknnx.load(path).kneighbors(Q), mapped.kneighbors(Q))


def test_every_cut_and_flip_is_caught(path, rng):
    whole = path.read_bytes()
    for trial, place in enumerate([*range(128), *rng.integers(len(whole), size=872)]):
        flipped = bytearray(whole)
        flipped[place // 2 if trial < 128 else place] ^= 1 << trial % 8
        path.write_bytes(whole[:place] if trial % 2 else flipped)
        with pytest.raises(ValueError, match="cut short" if trial % 2 else "damaged"):
            sknnx.load(path, mmap=trial % 3 == 0)


def test_foreign_and_newer_files(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(versioning, "FORMAT_VERSION", 99)
        sknnx.save(BruteSearcher(), path)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        sknnx.load(path)
    path.write_bytes(pickle.dumps(BruteSearcher()))
    with pytest.raises(ValueError, match="not a sknnx file"):
        sknnx.load(path)


@pytest.mark.parametrize(
    "name", ["pathlib:Path", "sknnx.io:Path", "sknnx.io:read_vectors", "sknnx.no:Thing"]
)
def test_only_known_classes_are_made(path, name):
    container.write_container(path, ["object", [name, ["dict", []]]], [])
    with pytest.raises(ValueError, match="not a known estimator"):
        sknnx.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    with pytest.raises(TypeError, match=r"BruteSearcher\.metric.*pickle"):
        sknnx.save(BruteSearcher(metric=lambda a, b: 0), path)
    with pytest.raises(TypeError, match="an estimator and then a path"):
        sknnx.save(path, BruteSearcher())
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        sknnx.save(BruteSearcher().fit(X), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_save_killed_at_any_line_leaves_a_whole_file(path):
    new, old = BruteSearcher().fit(X), path.read_bytes()

    def save_and_die(n_lines):
        def trace(normalizer, event, _):
            if normalizer.f_code.co_filename != container.__file__:
                return None
            lines.add(normalizer.f_lineno)
            if len(lines) > n_lines:
                os.kill(os.getpid(), signal.SIGKILL)
            return trace

        lines = set()
        sys.settrace(trace)
        sknnx.save(new, path)

    outcomes = []
    for n_lines in itertools.count():
        path.write_bytes(old)
        writer = multiprocessing.get_context("fork").Process(
            target=save_and_die, args=(n_lines,)
        )
        writer.start()
        writer.join(60)
        if writer.exitcode != -signal.SIGKILL:
            break
        outcomes.append(type(sknnx.load(path)))
    assert writer.exitcode == 0
    assert [kind for kind, _ in itertools.groupby(outcomes)] == [IVFSearcher, BruteSearcher]

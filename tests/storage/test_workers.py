"""Mapped searchers and vectors in joblib's worker processes."""

import gc
import os
import pickle
import sys
from operator import methodcaller

import numpy as np
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_array_equal
from oracle import assert_same
from searchers import each

import sknnx
from sknnx import BruteSearcher
from sknnx.io import read_vectors

X = np.random.default_rng(0).random((60, 7), np.float32)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It needs /proc.")


def in_a_worker(function, *args):
    return Parallel(2)([delayed(function)(*args)])[0]


@on_linux
@each()
def test_workers_answer_from_the_file_that_was_mapped(entry, tmp_path):
    (X, Q), path = entry.data(), tmp_path / "file"
    sknnx.save(entry().fit(X), path)
    mapped = sknnx.load(path, mmap=True)
    expected = mapped.kneighbors(Q)
    assert_same(in_a_worker(mapped.kneighbors, Q), expected)
    sknnx.save(entry().fit(X[::-1]), path)
    assert_same(in_a_worker(mapped.kneighbors, Q), expected)
    path.unlink()
    returned = in_a_worker(lambda searcher: searcher, mapped)
    del mapped
    gc.collect()
    assert_same(in_a_worker(returned.kneighbors, Q), expected)


def test_a_worker_can_map_a_searcher_and_return_it(tmp_path):
    sknnx.save(searcher := BruteSearcher().fit(X), tmp_path / "file")
    returned = in_a_worker(sknnx.load, tmp_path / "file", True)
    assert_same(returned.kneighbors(X), searcher.kneighbors(X))


@on_linux
def test_workers_share_the_memory_of_a_replaced_file(tmp_path):
    def inode_under(searcher):
        address = searcher._held_index.X.ctypes.data
        with open("/proc/self/maps") as maps:
            for span, _, _, _, inode, *_ in map(str.split, maps):
                if int(span.partition("-")[2], 16) > address:
                    return int(inode)

    sknnx.save(BruteSearcher().fit(X), path := tmp_path / "file")
    mapped, inode = sknnx.load(path, mmap=True), path.stat().st_ino
    sknnx.save(BruteSearcher(), path)
    assert in_a_worker(inode_under, mapped) == inode


@on_linux
def test_a_map_closes_its_file_and_then_no_other_is_taken_for_it(tmp_path):
    np.save(path := tmp_path / "X.npy", X)
    vectors = read_vectors(path)
    directions, descriptor = pickle.dumps(vectors.filename), vectors.filename.fileno()
    np.save(tmp_path / "new.npy", X[::-1])
    os.replace(tmp_path / "new.npy", path)
    del vectors
    assert not os.path.exists(f"/proc/self/fd/{descriptor}")
    with pytest.raises(FileNotFoundError, match="replaced or removed"):
        pickle.loads(directions)


@on_linux
@pytest.mark.parametrize("layout", ["C", "F", "fvecs"])
def test_workers_see_the_vectors_that_were_read(tmp_path, layout):
    if layout == "fvecs":
        path = tmp_path / "X.fvecs"
        path.write_bytes(b"".join(b"\7\0\0\0" + row.tobytes() for row in X))
    else:
        np.save(path := tmp_path / "X.npy", np.asarray(X, order=layout))
    vectors = read_vectors(path)
    path.unlink()
    path.write_bytes(bytes(9999))
    for rows in (slice(None), slice(5, 9), slice(1, None, 3)):
        assert_array_equal(in_a_worker(methodcaller("tolist"), vectors[rows]), X[rows])


@pytest.mark.parametrize("view", ["transposed", "reversed", "reshaped"])
def test_a_searcher_on_any_view_of_a_map_answers_alike_in_workers(tmp_path, view):
    stored = {"transposed": X.T, "reversed": X[::-1], "reshaped": X.ravel()}[view]
    np.save(tmp_path / "X.npy", stored)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    rows = {"transposed": mapped.T, "reversed": mapped[::-1]}.get(view)
    searcher = BruteSearcher().fit(mapped.reshape(X.shape) if rows is None else rows)
    assert_same(in_a_worker(searcher.kneighbors, X), BruteSearcher().fit(X).kneighbors(X))

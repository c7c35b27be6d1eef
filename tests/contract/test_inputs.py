"""Containers, dtypes and layouts; and input that must be refused."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from oracle import assert_same, checked_recall
from searchers import ALL_METRICS, each, each_metric
from sklearn.exceptions import NotFittedError


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def unaligned(X):
    return np.frombuffer(b"." + X.tobytes(), X.dtype, offset=1).reshape(X.shape)


LAYOUTS = {
    "fortran": np.asfortranarray,
    "row steps": lambda X: np.repeat(X, 2, axis=0)[::2],
    "column steps": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "big-endian": lambda X: X.astype(">f8"),
    "long double": lambda X: X.astype(np.longdouble),
    "objects": lambda X: X.astype(object),
    "lists": np.ndarray.tolist,
    "pandas": pd.DataFrame,
    "polars": lambda X: pl.DataFrame(X, orient="row"),
}


@each()
def test_layouts(entry):
    X, Q = entry.data(150, n_queries=40)
    expected = entry().fit(X).kneighbors(Q)
    for lay_out in LAYOUTS.values():
        rows, queries = lay_out(X.copy()), lay_out(Q.copy())
        assert_same(entry().fit(rows).kneighbors(queries), expected)
        assert_array_equal(rows, X)
        assert_array_equal(queries, Q)


@each()
def test_a_memory_map_is_kept_by_reference(entry, tmp_path):
    X, Q = entry.data()
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    searcher = entry().fit(mapped)
    assert np.shares_memory(searcher._held_index.X, mapped)
    assert_same(searcher.kneighbors(Q), entry().fit(X).kneighbors(Q))


@each_metric()
@pytest.mark.parametrize(
    "dtype", ["?", "u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f2"]
)
def test_dtypes(entry, metric, dtype):
    X, Q = entry.data(150, n_queries=20)
    if dtype == "?":
        X = X > 0.3
    elif dtype == "f2":
        X = X.astype(dtype)
        X[0, 0] = 3e-7  # Subnormal.
    else:
        X = (50 * X + 70 * (dtype[0] == "u")).astype(dtype)
    searcher, as_floats = entry(metric=metric).fit(X), entry(metric=metric).fit(X * 1.0)
    assert searcher._held_index.X is X
    for queries in (Q, Q.astype(np.float32), X):
        found = searcher.kneighbors(queries)
        checked_recall(found, queries, X, metric)
        assert_same(found, as_floats.kneighbors(queries.astype(float)))


@each(lambda entry: entry.name in ("brute", "auto", "ivf"))
def test_bytes_are_not_copied_as_floats(entry, rng):
    X = rng.integers(256, size=(80_000, 512), dtype=np.uint8)
    tracemalloc.start()
    entry(n_clusters=64, n_probes=2, n_jobs=2).fit(X).kneighbors(X[:10])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3.5 * X.nbytes


@each()
def test_feature_names_are_checked(entry):
    X, _ = entry.data(d=3)
    frame = pd.DataFrame(X).add_prefix("x")
    searcher = entry().fit(frame)
    assert_array_equal(searcher.feature_names_in_, frame.columns)
    with pytest.raises(ValueError, match="feature names"):
        searcher.kneighbors(frame[frame.columns[::-1]])
    with pytest.warns(UserWarning, match="feature names"):
        searcher.kneighbors(X)
    assert not hasattr(searcher.fit(X), "feature_names_in_")


BAD = {
    "nan": ([[1.0, np.nan]], "NaN"),
    "nan32": (np.array([[1, -np.nan]], np.float32), "NaN"),
    "inf": (np.array([[-np.inf, 1]]), "infinity"),
    "inf16": (np.array([[np.inf, 1]], np.float16), "infinity"),
    "none": ([[1.0, None]], "NaN"),
    "missing": (pd.DataFrame([[1, None]], dtype="Int64"), "NaN"),
    "masked": (np.ma.array([[1.0, 2]], mask=[[0, 1]]), "masked"),
    "strings": ([["a", "b"]], "string"),
    "dates": (np.zeros((1, 2), "datetime64[s]"), "dates"),
    "complex": (np.ones((1, 2), complex), "Complex"),
    "ragged": ([[1, 2], [3]], "inhomogeneous"),
    "1-D": (np.ones(2), "2D"),
    "3-D": (np.ones((2, 2, 2)), "dim 3"),
    "no rows": (np.ones((0, 2)), "0 sample"),
}


@each()
@pytest.mark.parametrize("kind", BAD)
def test_bad_input_is_named_and_changes_nothing(entry, kind):
    X, Q = entry.data(40, 2)
    searcher = entry().fit(X)
    before = pickle.dumps(searcher)
    for call in (searcher.fit, searcher.fit_transform, searcher.kneighbors, searcher.score):
        with pytest.raises(ValueError, match=BAD[kind][1]):
            call(BAD[kind][0])
    with pytest.raises(ValueError, match="3 features"):
        searcher.kneighbors(np.ones((1, 3)))
    with pytest.raises(ValueError, match="NaN"):
        searcher.fit(Q, queries=Q * np.nan)
    with pytest.raises(ValueError, match="n_samples_fit"):
        searcher.fit_transform(Q[:3])
    assert pickle.dumps(searcher) == before


@each()
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_neighbors", value) for value in (0, 2.5, None, True)],
        *[("target_recall", value) for value in (0, 95, np.nan, "high")],
        *[("metric", value) for value in ("euclidian", None)],
        *[("n_jobs", value) for value in (0, 1.5)],
        ("mode", "graph"),
        ("radius", "wide"),
        ("random_state", "seed"),
        ("verbose", "yes"),
    ],
)
def test_bad_parameters_are_named(entry, name, value):
    if name not in entry.searcher.get_params():
        with pytest.raises(ValueError, match=name):
            entry().set_params(**{name: value})
        return
    searcher = entry(**{name: value})
    with pytest.raises(ValueError, match=name):
        searcher.fit(entry.data(40)[0])
    with pytest.raises(NotFittedError):
        searcher.kneighbors()


@each(lambda entry: "precomputed" not in entry.searcher._metrics)
def test_an_unsupported_metric_names_who_takes_it(entry):
    with pytest.raises(ValueError, match="BruteSearcher"):
        entry(metric="precomputed").fit(np.zeros((3, 3)))


@each()
def test_sizes_past_the_limits_are_refused_before_allocating(entry):
    with pytest.raises(ValueError, match="2,147,483,647"):
        entry().fit(np.broadcast_to(np.ones(2), (2**31, 2)))
    X, _ = entry.data(3000, 2)
    queries = np.broadcast_to(np.ones(2, np.int8), (2**31, 2))
    with pytest.raises(MemoryError, match="GiB"):
        entry().fit(X).kneighbors(queries, 3000)


@each(lambda entry: not entry.takes_sparse)
def test_sparse_input_is_never_densified_silently(entry):
    X, Q = entry.data(40)
    with pytest.raises(ValueError, match=r"sparse.*BruteSearcher"):
        entry().fit(sp.csr_array(X))
    with pytest.raises(ValueError, match=r"sparse.*BruteSearcher"):
        entry().fit(X).kneighbors(sp.csr_array(Q))


def untidy(X):
    """The same matrix, with unsorted and repeated indices and stored zeros."""
    rows = [np.flatnonzero(row)[::-1] for row in X]
    columns = [np.r_[row, row, 0] for row in rows]
    values = [np.r_[x[row] / 2, x[row] / 2, 0] for x, row in zip(X, rows, strict=True)]
    starts = np.cumsum([0, *map(len, columns)])
    return sp.csr_array((np.concatenate(values), np.concatenate(columns), starts), X.shape)


def wide_indices(X):
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


@each_metric(*ALL_METRICS, where=lambda entry: entry.takes_sparse)
@pytest.mark.parametrize(
    "form", [sp.csr_matrix, sp.csc_array, sp.coo_matrix, sp.lil_array, untidy, wide_indices]
)
def test_sparse_forms(entry, metric, form):
    X, Q = (np.where(abs(part) > 0.7, part, 0) for part in entry.data(200, n_queries=60))
    X[::20], X[:, -1] = 0, 0
    Q[0], Q[1], Q[1, -1] = 0, 0, 1  # Empty, and sharing no feature with any row.
    rows = form(X)
    before = pickle.dumps(rows)
    searcher = entry(metric=metric, p=3)
    found = entry.check(searcher, rows, form(Q), least=0.85)
    assert pickle.dumps(rows) == before
    assert_array_equal(searcher.kneighbors(Q)[1], found[1])
    if metric in ("euclidean", "cosine"):
        assert not searcher.kneighbors(rows, 1)[0][X.any(axis=1)].any()


@each(lambda entry: entry.takes_sparse)
def test_a_broken_sparse_matrix_is_refused(entry):
    X = sp.csr_array(np.eye(4))
    X.indices[2] = 99
    with pytest.raises(ValueError, match="not a valid sparse matrix"):
        entry(1).fit(X)

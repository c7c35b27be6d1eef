"""`partial_fit`, `remove` and masks, on every searcher."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from oracle import assert_same, checked_recall, true_distances
from searchers import each, each_metric

import sknnx


def recall_among(rows, found, Q, X, metric):
    """Check an answer that must come from the listed rows, and return its recall."""
    assert np.isin(found[1], rows).all()
    return checked_recall((found[0], np.searchsorted(rows, found[1])), Q, X[rows], metric)


def check(entry, searcher, rows, Q, X, **options):
    found = searcher.kneighbors(Q, **options)
    recall = recall_among(rows, found, Q, X, searcher.metric)
    assert recall >= (1 if entry.exact else 0.9)


@each_metric()
def test_indices_are_stable_as_rows_come_and_go(entry, metric, rng):
    X, Q = entry.data(700, n_queries=60)
    searcher, live = entry(metric=metric).partial_fit(X[:400]), np.arange(400)
    for first, last, n_gone in [(400, 401, 1), (401, 420, 9), (420, 700, 100)]:
        gone = rng.choice(live, n_gone, replace=False)
        live = np.r_[np.setdiff1d(live, gone), np.arange(first, last)]
        assert searcher.remove(gone).partial_fit(X[first:last]) is searcher
        assert_array_equal(searcher.live_indices_, live)
        check(entry, searcher, live, Q, X)
    assert searcher.transform(Q).shape == (len(Q), 700)
    assert_same(searcher.kneighbors(Q[:1]), [part[:1] for part in searcher.kneighbors(Q)])


@each()
@pytest.mark.parametrize("n_gone", [3, 270])
def test_every_method_sees_just_the_live_rows(entry, n_gone):
    X, Q = entry.data(320, n_queries=40)
    searcher = entry().fit(X[:300]).partial_fit(X[300:]).remove(range(n_gone))
    live = np.arange(n_gone, 320)
    check(entry, searcher, live, Q, X)
    assert searcher.score(Q) >= (1 if entry.exact else 0.9)
    own = searcher.kneighbors()[1]
    assert own.shape == (len(live), 5)
    assert np.isin(own, live).all()
    assert (own != live[:, None]).all()
    truth = true_distances(Q, X[live], entry.metric)
    radius = np.quantile(truth, 0.05) + 1e-9
    for rows, gaps in zip(searcher.radius_neighbors(Q, radius)[1], truth, strict=True):
        inside = set(live[gaps <= radius])
        assert set(rows) == inside if entry.exact else set(rows) <= inside


@each()
def test_it_grows_from_one_row_and_from_none(entry):
    X, Q = entry.data(150, n_queries=40)
    searcher = entry().fit(X[:1]).partial_fit(X[1:2]).partial_fit(X[2:50]).remove(range(50))
    with pytest.raises(ValueError, match="n_samples_fit = 0"):
        searcher.kneighbors(Q)
    check(entry, searcher.partial_fit(X[50:]), np.arange(50, 150), Q, X)


@each()
@pytest.mark.parametrize(
    "change", [lambda X: X + 30, lambda X: X * 1e12], ids=["moved", "grown"]
)
def test_rows_unlike_the_first_are_found(entry, change):
    X, Q = entry.data(500, n_queries=60)
    X = np.r_[X[:250].astype(np.float32), change(X[250:])]
    searcher = entry().fit(X[:250].astype(np.float32)).partial_fit(X[250:])
    check(entry, searcher, np.arange(500), np.r_[Q, change(Q)], X)


@each(lambda entry: entry.takes_sparse)
def test_sparse_rows_come_and_go(entry):
    X, Q = (sp.csr_array(part * (part > 0.3)) for part in entry.data(400, n_queries=60))
    searcher = entry().fit(X[:300]).partial_fit(X[300:305].toarray()).remove([7, 302])
    check(entry, searcher, np.delete(np.arange(305), [7, 302]), Q, X)
    check(entry, searcher.partial_fit(X[305:]), np.delete(np.arange(400), [7, 302]), Q, X)


@each()
def test_a_rejected_change_changes_nothing(entry):
    X, _ = entry.data(60)
    searcher = entry().fit(X).remove(5)
    before = pickle.dumps(searcher)
    for method, argument, cause in [
        (searcher.partial_fit, np.r_[X[:3], X[:1] * np.nan], "NaN"),
        (searcher.partial_fit, np.c_[X, X], "features"),
        (searcher.remove, [1, 60], "no row 60"),
        (searcher.remove, [1, -1], "no row -1"),
        (searcher.remove, [1, 5], "Row 5 has been removed"),
        (searcher.remove, [1.0], "integers"),
        (searcher.remove, np.ones(60, bool), "flatnonzero"),
    ]:
        with pytest.raises(ValueError, match=cause):
            method(argument)
    assert pickle.dumps(searcher) == before


@each()
def test_a_mapped_file_is_updated_in_memory(entry, tmp_path):
    X, Q = entry.data(300, n_queries=40)
    searcher, path = entry().fit(X[:200]).partial_fit(X[200:202]).remove(0), tmp_path / "a"
    sknnx.save(searcher, path)
    stored, batch = path.read_bytes(), X[202:].copy()
    mapped = sknnx.load(path, mmap=True).partial_fit(batch).remove([1, 250])
    batch[:] = 0  # The caller may reuse it.
    searcher.partial_fit(X[202:]).remove([1, 250])
    assert_same(mapped.kneighbors(Q), searcher.kneighbors(Q))
    assert path.read_bytes() == stored


@each_metric()
def test_masks(entry, metric, rng):
    X, Q = entry.data(n_queries=50)
    searcher = entry(metric=metric).fit(X).remove(0)
    for mask in (rng.random(400) < 0.9, X[:, 0] > np.median(X[:, 0]), np.arange(400) < 6):
        check(entry, searcher, np.flatnonzero(mask[1:]) + 1, Q, X, allowed=mask)


@each_metric()
@pytest.mark.parametrize("by_class", [False, True])
def test_masks_inside_the_index(entry, metric, by_class, rng, monkeypatch):
    """So few rows would be scanned, unless scans are made out to be dear."""
    X, Q = entry.data(n_queries=100)
    searcher = entry(metric=metric).fit(X)
    monkeypatch.setattr("sknnx.base._filtering.BUDGET", np.inf)
    mask = X[:, 0] > np.median(X[:, 0]) if by_class else rng.random(400) < 0.5
    check(entry, searcher, np.flatnonzero(mask), Q, X, allowed=mask)


@each()
def test_a_mask_for_each_query(entry, rng):
    X, Q = entry.data(100, n_queries=30)
    searcher, masks = entry().fit(X), (rng.random((20, 100)) < 0.3)[np.arange(30) % 20]
    distances, indices = searcher.kneighbors(Q, allowed=masks)
    for i, mask in enumerate(masks):
        alone = searcher.kneighbors(Q[i : i + 1], allowed=mask)
        assert_same(alone, (distances[i : i + 1], indices[i : i + 1]))
    odd = np.arange(100) % 2 == 1
    for mask in (odd, odd == odd[:, None]):
        own = searcher.kneighbors(allowed=mask)[1]
        assert (own != np.arange(100)[:, None]).all()
        assert np.take_along_axis(np.broadcast_to(mask, (100, 100)), own, 1).all()

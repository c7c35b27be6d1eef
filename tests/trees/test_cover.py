"""The cover tree's invariants, as rows come and go."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import assert_same, true_distances

from sknnx import BruteSearcher
from sknnx.trees import CoverTreeSearcher


def uneven_rows(rng):
    """Rows on three scales, with ties and copies."""
    X = rng.integers(40, size=(150, 2)) * rng.choice([0.125, 1, 64], (150, 1))
    X[100:120] = np.tile(X[:10], (2, 1))
    return X


def assert_invariants(searcher, distances):
    levels, parents = searcher.levels_, searcher.parents_
    members = np.flatnonzero(~np.isnan(levels))
    children = members[parents[members] >= 0]
    assert len(children) == len(members) - 1
    assert (levels[np.setdiff1d(members, children)] == np.inf).all()
    # Nesting: a row is on every level up to its own, and so its parent is above it.
    assert (levels[parents[children]] > levels[children]).all()
    assert (distances[children, parents[children]] <= 2 ** (levels[children] + 1)).all()
    shared = np.minimum.outer(levels, levels)
    is_pair = np.isfinite(shared)
    np.fill_diagonal(is_pair, False)
    assert (distances[: len(levels), : len(levels)][is_pair] > 2 ** shared[is_pair]).all()


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_invariants_hold_after_every_insertion(metric, rng):
    X = uneven_rows(rng)
    distances, searcher = true_distances(X, X, metric), CoverTreeSearcher(1, metric=metric)
    for row in X:
        assert_invariants(searcher.partial_fit([row]), distances)
    assert (searcher.levels_[100:120] == -np.inf).all()
    assert searcher.score(X + 0.3) == 1


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
@pytest.mark.parametrize("leaf_size", [1, 8])
def test_invariants_hold_after_every_removal(metric, leaf_size, rng, monkeypatch):
    X = uneven_rows(rng)
    distances, Q = true_distances(X, X, metric), np.r_[X[::5], X[::5] + 0.3]
    searcher = CoverTreeSearcher(3, metric=metric, leaf_size=leaf_size).fit(X[:130])
    brute = BruteSearcher(3, metric=metric).fit(X[:130])
    monkeypatch.setattr(CoverTreeSearcher, "_build_index", None)
    for turn in range(40):
        gone = rng.choice(searcher.live_indices_, 2)
        if turn % 3 == 0:
            gone[0] = np.nanargmax(searcher.levels_)  # The root.
        for each in (searcher, brute):
            each.remove(np.unique(gone))
            if turn % 2:
                each.partial_fit(X[[130 + turn // 2]])
        assert_invariants(searcher, distances)
        members = np.flatnonzero(~np.isnan(searcher.levels_))
        assert_array_equal(members, searcher.live_indices_)
        assert_same(searcher.kneighbors(Q), brute.kneighbors(Q))
        nodes = searcher._held_index.nodes
        below = np.bincount(nodes["parent"] + 1, nodes["size"], len(nodes) + 1)[1:]
        assert_array_equal(nodes["size"], below + 1)


def test_waiting_changes_show_in_the_attributes(rng):
    searcher = CoverTreeSearcher().fit(rng.random((8000, 2)))
    levels = searcher.levels_
    searcher.partial_fit([[0.5, 0.5]]).remove([3])
    assert_array_equal(searcher.levels_, [*levels, np.nan])
    assert searcher.parents_[-1] == -1
    searcher.remove(np.arange(100, 200))
    gone = np.flatnonzero(np.isnan(searcher.levels_))
    assert_array_equal(gone, [3, *range(100, 200)])
    assert not np.isin(searcher.parents_, gone).any()


@pytest.mark.parametrize("metric", ["cosine", "inner_product"])
def test_inserting_gives_the_tree_of_one_fit(metric, rng):
    X = rng.normal(size=(300, 3)) * np.repeat([1, 5, 1], 100)[:, None]
    grown, whole = CoverTreeSearcher(metric=metric), CoverTreeSearcher(metric=metric).fit(X)
    for batch in np.split(X, 3):
        grown.partial_fit(batch)
    assert_array_equal(grown.parents_, whole.parents_)
    assert_same(grown.kneighbors(), whole.kneighbors())

"""Lists of PCA codes, in each of their forms, and the data that they must decline."""

import numpy as np
import pytest
from oracle import assert_same, checked_recall, manifold

from sknnx import BruteSearcher, IVFSearcher
from sknnx._core.distances.computer import counting
from sknnx._core.lists.sq_lists import SQLists


def decaying(rng, power, n=3000, d=128):
    points = rng.normal(size=(n + 400, d)) / np.arange(1, d + 1) ** power
    return points[:n], points[n:]


def pixels(n=2000):
    return (np.round(60 * part + 100) for part in manifold(n, 100, n_queries=300))


def recall(searcher, X, Q, k=10):
    return checked_recall(searcher.kneighbors(Q, k), Q, X, searcher.metric)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(
    ("power", "d", "is_refined", "n_lists"),
    [(0.9, 128, True, 3), (0.9, 80, True, 2), (0.3, 128, False, 3)],
    ids=["narrow", "middling", "wide"],
)
def test_the_codes_width_decides_on_refinement_and_a_third_list(
    metric, power, d, is_refined, n_lists, rng
):
    X, Q = decaying(rng, power, d=d)
    searcher = IVFSearcher(10, metric=metric, random_state=0).fit(X)
    assert searcher._held_index.lists.query_width < d
    assert searcher.n_assignments_ == n_lists
    assert searcher._held_index.lists.refine_codes.are_rounded == is_refined
    for target, k in [(0.9, 10), (0.99, 10), (0.95, 1), (0.95, 300)]:
        assert recall(searcher.set_params(target_recall=target), X, Q, k) >= target - 0.02


def test_routing_reads_part_of_a_code_and_more_than_tells_groups_apart(rng):
    centers = 0.3 * rng.normal(size=(20, 400))
    X, Q = (
        part + centers[rng.integers(20, size=len(part))]
        for part in decaying(rng, 0.5, d=400)
    )
    searcher = IVFSearcher(10, random_state=0).fit(X[:2500]).partial_fit(X[2500:])
    assert (
        48
        <= searcher._held_index.selector.quantizer.vectors.shape[1]
        < searcher._held_index.lists.query_width
    )
    assert recall(searcher, X, Q) >= 0.93


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype(np.uint8),
        lambda X: (X - 128).astype(np.int8),
        lambda X: (X / 256).astype(np.float32),
        lambda X: X * 2.0**70,
        lambda X: X + 1e9,
    ],
    ids=["uint8", "int8", "fractions", "scaled", "moved"],
)
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_bytes_give_the_rows_own_distances(convert, metric, level):
    X, Q = map(convert, pixels(600))
    searcher = IVFSearcher(10, n_probes=4, metric=metric, random_state=0).fit(X)
    assert searcher._held_index.lists.refine_codes.uint8_rows is not None
    # On the bytes' values, between them, and beyond their ends.
    for queries in (Q, (Q[1:] / 2 + Q[:-1] / 2) * 1.001, Q * 2.0 - Q[0]):
        with counting():  # That measures the rows themselves.
            expected = searcher.kneighbors(queries)
        assert_same(searcher.kneighbors(queries), expected)


@pytest.mark.parametrize("odd", [100.25, 500, 1e-30])
def test_one_value_that_no_byte_holds_is_not_rounded(odd):
    X, Q = pixels()
    searcher = IVFSearcher(10, random_state=0).fit(X[:1500])
    X[1777, 3] = odd
    for changed in (searcher.partial_fit(X[1500:]), IVFSearcher(10, random_state=0).fit(X)):
        assert changed._held_index.lists.refine_codes.uint8_rows is None
        assert recall(changed, X, np.r_[Q, X[1777:1778]]) >= 0.93


@pytest.mark.parametrize("n_alike", [400, 1500])
@pytest.mark.parametrize("is_whole", [False, True])
def test_rows_with_one_code_are_told_apart(n_alike, is_whole, rng):
    """More of them than a query's buffer holds, at first or even once it has grown."""
    X, Q = pixels(12_000)
    nudges = rng.random((n_alike + 20, X.shape[1]))
    alike = X[0] + (nudges < 0.03 if is_whole else nudges / 10)
    X[:n_alike], Q = alike[20:], alike[:20]
    searcher = IVFSearcher(10, n_probes=60, random_state=0).fit(X)
    assert isinstance(searcher._held_index.lists, SQLists) == (n_alike > 600)
    grown = IVFSearcher(10, n_probes=60, random_state=0).fit(X[n_alike:])
    grown.partial_fit(X[:n_alike])
    exact = BruteSearcher(10).fit(X).kneighbors(Q)[0]
    for found in (searcher, grown):
        assert np.mean(found.kneighbors(Q)[0] <= exact[:, -1:]) >= 0.97


def test_groups_too_far_apart_for_one_step_get_residual_codes(rng):
    X, Q = manifold(2000, 64)
    places = 1e3 * rng.normal(size=(10, 64))
    X, Q = X + places[np.arange(2000) % 10], Q + places[np.arange(200) % 10]
    searcher = IVFSearcher(10, random_state=0).fit(X)
    assert isinstance(searcher._held_index.lists, SQLists)
    assert recall(searcher, X, Q) >= 0.93

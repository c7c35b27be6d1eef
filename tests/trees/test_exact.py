"""The exact trees against SciPy, and their approximate searches against their bounds."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_same, checked_recall, true_distances
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from sknnx import BruteSearcher
from sknnx._core.ranking.row_filter import RowFilter
from sknnx._core.utils.threads import Workers
from sknnx.trees import BallTreeSearcher, CoverTreeSearcher, KDTreeSearcher, VPTreeSearcher

METRIC_TREES = [VPTreeSearcher, CoverTreeSearcher]
TREES = [KDTreeSearcher, BallTreeSearcher, *METRIC_TREES]
METRICS = ["euclidean", "sqeuclidean", "manhattan", "cosine", "inner_product"]


@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("metric", [*METRICS, "chebyshev", "minkowski"])
@pytest.mark.parametrize(("d", "leaf_size"), [(2, 1), (3, 16), (5, 3), (9, 7)])
def test_answers_equal_cdist_and_break_ties_by_index(kind, metric, d, leaf_size, rng):
    X, Q = np.split(rng.normal(size=(860, d)).round(1), [800])
    searcher = kind(7, leaf_size=leaf_size, metric=metric, p=3).fit(X)
    brute = BruteSearcher(7, metric=metric, p=3).fit(X)
    distances, _ = found = searcher.kneighbors(Q)
    assert checked_recall(found, Q, X, metric, 3) == 1
    assert_same(found, brute.kneighbors(Q))
    radius = np.sort(distances[:, -1])[30]  # Some rows lie on the very border.
    within = (s.radius_neighbors(Q, radius)[1] for s in (searcher, brute))
    for rows, expected in zip(*within, strict=True):
        assert_array_equal(rows, expected)


@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("metric", METRICS)
def test_epsilon_bounds_every_rank(kind, metric, rng):
    X, Q = np.split(rng.normal(size=(3200, 5)), [3000])
    truth = np.sort(true_distances(Q, X, metric))[:, :5]
    searcher = kind(leaf_size=4, metric=metric).fit(X)
    for epsilon in (0.2, 3):
        distances, _ = searcher.set_params(epsilon=epsilon).kneighbors(Q)
        limits = np.where(truth > 0, truth * (1 + epsilon), truth / (1 + epsilon))
        assert (distances <= limits + 1e-12).all()
    assert (distances > truth + 1e-9).any()


@pytest.mark.parametrize("kind", TREES)
def test_haversine(kind, rng):
    places = rng.uniform(-1, 1, (1100, 2)) * [np.pi / 2, np.pi]
    places[:4] = [[np.pi / 2, 0], [-np.pi / 2, 1], [0, np.pi], [0, -np.pi]]
    X, Q = places[:1000], places[::11]
    truth, searcher = haversine_distances(Q, X), kind(metric="haversine").fit(X)
    for k in (5, 1000):
        assert_allclose(searcher.kneighbors(Q, k)[0], np.sort(truth)[:, :k], atol=1e-12)
    counts = list(map(len, searcher.radius_neighbors(Q, 0.3)[1]))
    assert_array_equal(counts, (truth <= 0.3).sum(axis=1))
    with pytest.raises(ValueError, match="latitude and longitude"):
        searcher.fit(np.ones((5, 3)))


@pytest.mark.parametrize("kind", METRIC_TREES)
def test_a_callable_is_exact_and_is_spared_most_pairs(kind, rng):
    X, Q = np.split(rng.random((1020, 2)), [1000])
    calls = []

    def stretched(a, b, factor):
        calls.append(1)
        return abs(a[0] - b[0]) + factor * abs(a[1] - b[1])

    searcher = kind(3, metric=stretched, metric_params={"factor": 2}, leaf_size=4).fit(X)
    truth = cdist(Q * [1, 2], X * [1, 2], "cityblock")
    calls.clear()
    assert_allclose(searcher.kneighbors(Q)[0], np.sort(truth)[:, :3])
    counts = list(map(len, searcher.radius_neighbors(Q, 0.05)[1]))
    assert_array_equal(counts, (truth <= 0.05).sum(axis=1))
    assert len(calls) < truth.size / 4


@pytest.mark.parametrize("kind", METRIC_TREES)
def test_scipy_metrics_and_failing_callables(kind, rng):
    X, variances = rng.random((100, 3)), np.array([1, 4, 9.0])
    searcher = kind(metric="seuclidean", metric_params={"V": variances}).fit(X)
    truth = cdist(X[:9], X, "seuclidean", V=variances)
    assert_allclose(searcher.kneighbors(X[:9])[0], np.sort(truth)[:, :5])
    with pytest.raises(ZeroDivisionError):
        kind(metric=lambda a, b: 1 / 0).fit(X)
    with pytest.raises(ValueError, match="finite number"):
        kind(metric=lambda a, b: np.nan).fit(X)


def test_defeatist_search_gains_from_perturbed_queries(rng):
    X, Q = np.split(rng.random((6200, 4)), [5000])
    searcher = KDTreeSearcher(1, search="defeatist", random_state=0).fit(X)
    plain = searcher.score(Q)
    found = searcher.set_params(n_perturbations=30).kneighbors(Q)
    assert 0.4 < plain < 0.8 < 0.9 < checked_recall(found, Q, X, "euclidean") < 1
    assert_same(searcher.kneighbors(Q[5:9]), (found[0][5:9], found[1][5:9]))
    assert checked_recall(searcher.kneighbors(Q[:50], 300), Q[:50], X, "euclidean") > 0.8
    assert searcher.set_params(search="backtracking").score(Q) == 1


@pytest.mark.parametrize(
    ("split", "axes"), [("spread", [1] * 7), ("round_robin", [0, 1, 1, 2, 2, 2, 2])]
)
def test_splitting_rules(split, axes, rng):
    X = rng.random((500, 3)) * [1, 1000, 1]
    searcher = KDTreeSearcher(split=split).fit(X)
    assert_array_equal(searcher._held_index.tree.regions[:7, -2], axes)
    assert searcher.score(X + 0.1) == 1


@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "inner_product"])
def test_the_index_returns_the_nearest_allowed_rows(kind, metric, rng):
    X, Q = np.split(rng.normal(size=(1040, 3)).round(1), [1000])
    searcher, brute = kind(metric=metric, leaf_size=8), BruteSearcher(metric=metric).fit(X)
    searcher.fit(X)
    for allowed in (rng.random(1000) < 0.3, X[:, 0] > 1.5):
        params = replace(searcher._search_params(), row_filter=RowFilter(allowed, 5))
        for queries in (Q, Q[:2]):  # Only a batch has the tree pruned for it.
            found = searcher._held_index.search(queries, 5, params, Workers())
            assert_same(found, brute.kneighbors(queries, allowed=allowed))


def test_a_mask_spares_the_subtrees_that_it_empties(rng):
    X, calls = rng.random((1000, 2)), []
    searcher = VPTreeSearcher(metric=lambda a, b: calls.append(1) or abs(a - b).sum())
    searcher.fit(X)
    calls.clear()
    searcher.kneighbors(np.zeros((10, 2)), allowed=X.sum(axis=1) > 1.2)
    assert 0 < len(calls) < 10 * np.count_nonzero(X.sum(axis=1) > 1.2)


@pytest.mark.parametrize("kind", TREES)
def test_deep_and_degenerate_trees(kind):
    chain = 2.0 ** np.arange(300, -300, -1)[:, None]
    for X in (np.vstack([[0], chain]), chain, np.arange(3000.0)[:, None]):
        found = kind(3, leaf_size=1).fit(X).kneighbors(X[::7])
        assert checked_recall(found, X[::7], X, "euclidean") == 1
    # A search that tried every tie would take 10^10 steps here.
    indices = kind(3, leaf_size=1).fit(np.ones((100_000, 2))).kneighbors()[1]
    assert (indices[3:] == [0, 1, 2]).all()


@pytest.mark.parametrize(
    "params",
    [
        {"leaf_size": 0},
        {"epsilon": -1},
        {"split": "widest"},
        {"search": "greedy"},
        {"n_perturbations": -1},
        {"p": 0.5, "metric": "minkowski"},
    ],
)
def test_bad_parameters_are_named(params):
    with pytest.raises(ValueError, match=rf"\b{next(iter(params))}\b"):
        KDTreeSearcher(**params).fit(np.eye(3))

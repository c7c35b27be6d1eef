"""Metrics beyond the usual ones: their awkward rows, their objects and their warnings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import manifold
from scipy.spatial.distance import cdist
from sklearn.metrics import DistanceMetric, nan_euclidean_distances

from sknnx import AutoSearcher, BruteSearcher, VPTreeSearcher, load, save
from sknnx._core.distances.computer import counting
from sknnx.evaluation import measure_distances


def all_distances(searcher, Q):
    distances, indices = searcher.kneighbors(Q, searcher.n_samples_fit_)
    return np.take_along_axis(distances, indices.argsort(), axis=1)


@pytest.mark.parametrize(
    "metric", ["dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"]
)
def test_boolean_metrics_see_counts_as_booleans(metric, rng):
    X = rng.poisson(1, (30, 20))
    expected = cdist(X > 0, X > 0, metric)
    assert_allclose(all_distances(BruteSearcher(metric=metric).fit(X), X), expected)
    if metric in VPTreeSearcher._metrics:
        assert_allclose(all_distances(VPTreeSearcher(metric=metric).fit(X), X), expected)


@pytest.mark.parametrize(
    ("metric", "value", "to_itself", "to_others"),
    [
        ("correlation", 0, 1, 1),
        ("correlation", 0.1, 1, 1),
        ("dice", 0, 0, 1),
        ("sokalsneath", 0, 0, 1),
        ("braycurtis", 0, 0, 1),
        ("jensenshannon", 0, 0, np.sqrt(np.log(2))),
    ],
)
def test_a_constant_row_has_distances(metric, value, to_itself, to_others, rng):
    X = np.r_[np.full((1, 7), value), rng.random((4, 7))]
    found = all_distances(BruteSearcher(metric=metric).fit(X), X)
    assert_allclose([found[0], found[:, 0]], [[to_itself] + [to_others] * 4] * 2)


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("euclidean", {}),
        ("minkowski", {"p": 3}),
        ("minkowski", {"p": 3, "w": np.array([1.0, 5])}),
        ("seuclidean", {"V": np.array([1.0, 5])}),
        ("mahalanobis", {"V": np.array([[2.0, 1], [1, 3]])}),
        ("haversine", {}),
        ("braycurtis", {}),
        ("pyfunc", {"func": lambda a, b: abs(a - b).min()}),
    ],
)
def test_distance_metric_objects(name, params):
    (X, Q), metric = manifold(30, 2, n_queries=5), DistanceMetric.get_metric(name, **params)
    found = all_distances(BruteSearcher(metric=metric).fit(X), Q)
    assert_allclose(found, metric.pairwise(Q, X))


@pytest.mark.parametrize("kind", [BruteSearcher, AutoSearcher])
@pytest.mark.parametrize("metric", ["correlation", "seuclidean", "mahalanobis"])
def test_a_change_of_coordinates(kind, metric, tmp_path):
    X, Q = manifold(1500, 12, n_queries=20)
    params = {}
    if metric != "correlation":
        X, Q = (1e6 + rows * np.logspace(-2, 4, 12) for rows in (X, Q))
        params = (
            {"V": X.var(axis=0)} if metric[0] == "s" else {"VI": np.linalg.inv(np.cov(X.T))}
        )
    save(kind(metric=metric, metric_params=params).fit(X), tmp_path / "index")
    searcher, truth = load(tmp_path / "index"), cdist(Q, X, metric, **params)
    with counting() as count:
        distances, indices = searcher.kneighbors(Q)
    assert count() < truth.size / 10
    assert_allclose(distances, np.sort(truth)[:, :5], rtol=1e-10)
    assert (indices == truth.argsort()[:, :5]).all()
    measured = measure_distances(X, Q, indices, metric=metric, metric_params=params)
    assert (measured == distances).all()
    assert (searcher.kneighbors(Q[:1])[0] == distances[:1]).all()
    assert (np.stack(searcher.radius_neighbors(Q, distances[:, -1])[1]) == indices).all()


def test_nan_euclidean(rng):
    X = np.where(rng.random((60, 4)) < 0.4, np.nan, rng.normal(size=(60, 4)))
    expected = np.nan_to_num(nan_euclidean_distances(X), nan=np.inf)
    assert np.isinf(expected).any()
    searcher = BruteSearcher(metric="nan_euclidean").fit(X)
    assert_allclose(all_distances(searcher, X), expected, atol=1e-7)
    with pytest.raises(ValueError, match="infinity"):
        searcher.kneighbors([[np.nan, np.inf, 0, 0]])


def test_a_latitude_past_the_pole_warns():
    poles = np.radians([[90, 170], [-90, -170]], dtype=np.float32)
    searcher = BruteSearcher(1, metric="haversine").fit(poles)
    for call in (searcher.kneighbors, searcher.partial_fit, searcher.fit):
        with pytest.warns(UserWarning, match="radians.*latitude first"):
            call(poles[:, ::-1])


def test_ignored_parameters_warn():
    X = np.eye(3)
    for params in ({"p": 1}, {"metric": "cosine", "metric_params": {"p": 3}}):
        with pytest.warns(UserWarning, match='is ignored.*metric="minkowski"'):
            BruteSearcher(**params).fit(X)
    for metric, p in [("manhattan", 1), ("minkowski", 1), ("minkowski", 3), ("l1", None)]:
        BruteSearcher(metric=metric, p=p).fit(X)
    searcher = BruteSearcher(1, radius=2).fit(X)
    for call in (searcher.transform, searcher.fit_transform):
        with pytest.warns(UserWarning, match="radius=2 is ignored.*radius_neighbors_graph"):
            call(X)

import tracemalloc

import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn import cluster, neighbors
from sklearn.datasets import make_blobs

from sknnx import DBSCAN, BruteSearcher, KDTreeSearcher
from sknnx.base import _radius
from sknnx.learners import _dbscan

X, _ = make_blobs(900, centers=12, cluster_std=0.8, random_state=0)


@pytest.fixture
def _small_blocks(monkeypatch):
    monkeypatch.setattr(_radius, "_BLOCK_PAIRS", 2000)


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize(("eps", "min_samples"), [(0.2, 1), (0.4, 6), (1.5, 70), (0.1, 99)])
@pytest.mark.parametrize(
    "searcher", [BruteSearcher(), KDTreeSearcher(), neighbors.NearestNeighbors()], ids=repr
)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_labels_are_scikit_learns(eps, min_samples, searcher, is_weighted, rng):
    weight = rng.integers(-1, 4, len(X)) if is_weighted else None
    ours = DBSCAN(eps, min_samples=min_samples, searcher=searcher).fit(X, None, weight)
    theirs = cluster.DBSCAN(eps, min_samples=min_samples).fit(X, None, weight)
    for name in ("labels_", "core_sample_indices_", "components_"):
        assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_sparse_rows_and_a_graph_that_is_not_symmetric():
    graph = neighbors.kneighbors_graph(X, 6, mode="distance")
    for rows, metric in ((sp.csr_array(X), "manhattan"), (graph, "precomputed")):
        expected = cluster.DBSCAN(metric=metric).fit_predict(rows)
        assert_array_equal(DBSCAN(metric=metric).fit_predict(rows), expected)


@pytest.mark.parametrize("min_samples", [5, 1400])
def test_the_pairs_are_never_held(min_samples, monkeypatch, rng):
    monkeypatch.setattr(_radius, "_BLOCK_PAIRS", 10_000)
    monkeypatch.setattr(_dbscan, "_BLOCK_PAIRS", 10_000)
    rows = rng.random((1500, 2))  # Over a million pairs.
    tracemalloc.start()
    try:
        labels = DBSCAN(0.65, min_samples=min_samples).fit_predict(rows)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not labels.any()
    assert peak < 3e6

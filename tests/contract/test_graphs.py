"""The graphs that other estimators consume."""

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from searchers import each, each_metric
from sklearn.cluster import DBSCAN
from sklearn.neighbors import KNeighborsClassifier, LocalOutlierFactor
from sklearn.pipeline import make_pipeline


@each_metric()
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distance_graph(entry, metric, dtype):
    X, Q = (part.astype(dtype) for part in entry.data())
    searcher = entry(metric=metric).fit(X)
    graph = searcher.transform(Q)
    assert type(graph) is sp.csr_matrix
    assert (graph.shape, graph.dtype) == ((len(Q), len(X)), dtype)
    assert_array_equal(np.diff(graph.indptr), 6)
    distances, indices = searcher.kneighbors(Q, 6)
    if metric == "inner_product":
        distances += np.linalg.norm(Q, axis=1)[:, None] * np.linalg.norm(X, axis=1).max()
    assert_array_equal(graph.indices, indices.ravel())
    assert_allclose(graph.data, distances.ravel(), rtol=1e-5, atol=1e-5)
    assert graph.data.min() >= 0
    assert len(searcher.get_feature_names_out()) == len(X)
    assert not hasattr(searcher, "index_")


@each()
def test_connectivity_graph(entry):
    X, _ = entry.data()
    graph = entry(mode="connectivity").fit_transform(X)
    assert_array_equal(graph.data, np.ones(5 * len(X)))
    if entry.metric != "inner_product":
        assert_array_equal(graph.indices[::5], np.arange(len(X)))
    assert not entry().fit(X).kneighbors_graph().diagonal().any()


@each()
def test_the_sparse_interface_setting(entry):
    if "sparse_interface" not in sklearn.get_config():
        pytest.skip("This scikit-learn has no such setting.")
    with sklearn.config_context(sparse_interface="sparray"):
        assert type(entry().fit_transform(entry.data(40)[0])) is sp.csr_array


@each_metric("inner_product")
@pytest.mark.parametrize("scale", [1e-21, 1e20])
def test_distances_that_do_not_fit_the_graph_are_refused(entry, metric, scale):
    X = (entry.data(40)[0] * scale).astype(np.float32)
    with pytest.raises(ValueError, match="do not fit a float32 graph"):
        entry(metric=metric).fit_transform(X)


@each_metric("euclidean")
@pytest.mark.filterwarnings("error")
def test_scikit_learn_consumes_the_graphs(entry, metric):
    X, Q = entry.data()
    y = X[:, 0] > 0
    searcher = entry(metric=metric, target_recall=0.99)
    piped = make_pipeline(searcher, KNeighborsClassifier(metric="precomputed")).fit(X, y)
    assert piped.score(Q, KNeighborsClassifier().fit(X, y).predict(Q)) >= 0.97
    outliers = LocalOutlierFactor(5, metric="precomputed").fit_predict(
        searcher.fit_transform(X)
    )
    assert np.mean(outliers == LocalOutlierFactor(5).fit_predict(X)) >= 0.97
    eps = np.median(searcher.kneighbors()[0])
    graph = searcher.radius_neighbors_graph(X, eps, mode="distance")
    noise = DBSCAN(eps, metric="precomputed").fit_predict(graph) < 0
    assert np.mean(noise == (DBSCAN(eps).fit_predict(X) < 0)) >= 0.97

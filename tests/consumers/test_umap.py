import numpy as np
import pytest
from sklearn.manifold import trustworthiness

from sknnx import NeighborGraph

umap = pytest.importorskip("umap")

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:umap", "ignore:compatibility_layout"
)


def test_precomputed_neighbours(searcher, digits):
    X, _ = digits
    graph = searcher.set_params(n_neighbors=14).fit_transform(X)
    neighbors = graph.indices.reshape(len(X), 15), graph.data.reshape(len(X), 15)
    model = umap.UMAP(15, precomputed_knn=neighbors, n_epochs=50, random_state=0).fit(X)
    expected = umap.UMAP(15, transform_mode="graph").fit(X).graph_
    assert abs(model.graph_ - expected).sum() < 0.03 * expected.sum()
    assert trustworthiness(X, model.embedding_) > 0.95


def test_the_arrays_of_kneighbors_need_no_conversion(searcher, digits):
    X, _ = digits
    distances, indices = searcher.fit(X).kneighbors(X, 15)
    assert (indices[:, 0] == np.arange(len(X))).all()
    model = umap.UMAP(15, precomputed_knn=(indices, distances), n_epochs=50, random_state=0)
    assert trustworthiness(X, model.fit_transform(X)) > 0.95


def test_a_neighbor_graph(digits):
    X = digits[0][:200]
    found = umap.UMAP(15, precomputed_knn=NeighborGraph(X, 15), transform_mode="graph").fit(
        X
    )
    expected = umap.UMAP(15, transform_mode="graph").fit(X).graph_
    assert abs(found.graph_ - expected).sum() < 1e-3 * expected.sum()

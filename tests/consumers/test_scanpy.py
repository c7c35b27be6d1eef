import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.neighbors import KNeighborsTransformer

from sknnx import AutoSearcher, NeighborGraph

scanpy = pytest.importorskip("scanpy")
numba = pytest.importorskip("numba")


def neighbors(X, transformer):
    cells = scanpy.AnnData(X)
    scanpy.pp.neighbors(cells, use_rep="X", transformer=transformer)
    return cells


@pytest.fixture(scope="module", params=["float64", "float32"])
def X(request, digits):
    X = digits[0].astype(request.param)
    try:
        neighbors(X, KNeighborsTransformer(metric="cosine"))
    except numba.TypingError:
        pytest.xfail("This scanpy and umap-learn fail on scikit-learn's own graph too.")
    return X


def assert_alike(found, expected):
    assert found.uns["neighbors"]["params"]["n_neighbors"] == 12
    assert "rp_forest" not in found.uns["neighbors"]
    for name in ("distances", "connectivities"):
        ours, theirs = found.obsp[name], expected.obsp[name]
        assert abs(ours - theirs).sum() < 0.03 * theirs.sum()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_graphs_are_those_of_scikit_learns_transformer(searcher, X, metric):
    found = neighbors(X, searcher.set_params(n_neighbors=12, metric=metric))
    # By brute force, a row would be slightly off itself, and umap-learn minds that.
    algorithm = "ball_tree" if metric == "euclidean" else "brute"
    exact = KNeighborsTransformer(n_neighbors=12, metric=metric, algorithm=algorithm)
    assert_alike(found, neighbors(X, exact))


def test_sparse_counts(X):
    counts = sp.csr_matrix(np.where(X > 8, X, 0))
    assert_alike(
        *(neighbors(rows, AutoSearcher(12)) for rows in (counts, counts.toarray()))
    )


def test_a_cell_is_never_its_own_neighbour_among_copies(searcher, X):
    cells = neighbors(np.repeat(X[:50], 4, axis=0), searcher)
    graph = cells.obsp["connectivities"]
    assert not graph.diagonal().any()
    assert (graph[0, 1:4].toarray() == 1).all()


def test_a_neighbor_graph_of_float32_rows(digits):
    X = digits[0][:200].astype("float32")
    exact = KNeighborsTransformer(n_neighbors=12, algorithm="ball_tree")
    assert_alike(neighbors(X, NeighborGraph(X, 12)), neighbors(X, exact))

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.neighbors import KNeighborsTransformer

from sknnx import AutoSearcher

scanpy = pytest.importorskip("scanpy")


def neighbors(X, transformer):
    cells = scanpy.AnnData(X.astype(np.float32))
    scanpy.pp.neighbors(cells, use_rep="X", transformer=transformer)
    return cells


def assert_alike(found, expected):
    assert found.uns["neighbors"]["params"]["n_neighbors"] == 12
    assert "rp_forest" not in found.uns["neighbors"]
    for name in ("distances", "connectivities"):
        ours, theirs = found.obsp[name], expected.obsp[name]
        assert abs(ours - theirs).sum() < 0.03 * theirs.sum()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_graphs_are_those_of_scikit_learns_transformer(searcher, digits, metric):
    found = neighbors(digits[0], searcher.set_params(n_neighbors=12, metric=metric))
    exact = KNeighborsTransformer(n_neighbors=12, metric=metric)
    assert_alike(found, neighbors(digits[0], exact))


def test_sparse_counts(digits):
    counts = sp.csr_matrix(np.where(digits[0] > 8, digits[0], 0))
    assert_alike(*(neighbors(X, AutoSearcher(12)) for X in (counts, counts.toarray())))


def test_a_cell_is_never_its_own_neighbour_among_copies(searcher, digits):
    cells = neighbors(np.repeat(digits[0][:50], 4, axis=0), searcher)
    graph = cells.obsp["connectivities"]
    assert not graph.diagonal().any()
    assert (graph[0, 1:4].toarray() == 1).all()

import pytest
from sklearn.manifold import trustworthiness

from sknnx import NeighborGraph

openTSNE = pytest.importorskip("openTSNE")


def test_precomputed_neighbours(searcher, digits):
    X, _ = digits
    distances, indices = searcher.fit(X).kneighbors(n_neighbors=30)
    index = openTSNE.nearest_neighbors.PrecomputedNeighbors(indices, distances)
    affinities = openTSNE.affinity.PerplexityBasedNN(perplexity=10, knn_index=index)
    expected = openTSNE.affinity.PerplexityBasedNN(X, perplexity=10, method="exact").P
    assert abs(affinities.P - expected).sum() < 0.03 * expected.sum()
    tsne = openTSNE.TSNE(early_exaggeration_iter=50, n_iter=100, random_state=0)
    assert trustworthiness(X, tsne.fit(X, affinities=affinities)) > 0.95


def test_a_neighbor_graph_also_places_new_rows(digits):
    X, Q = digits[0][:200], digits[0][200:220]
    ours = openTSNE.affinity.PerplexityBasedNN(perplexity=5, knn_index=NeighborGraph(X, 15))
    theirs = openTSNE.affinity.PerplexityBasedNN(X, perplexity=5, method="exact")
    assert abs(ours.P - theirs.P).sum() < 1e-6
    assert abs(ours.to_new(Q, 3) - theirs.to_new(Q, 3)).sum() < 1e-6

import pytest
from sklearn.manifold import trustworthiness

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

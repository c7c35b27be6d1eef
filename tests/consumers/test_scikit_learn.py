import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.cluster import DBSCAN, HDBSCAN, AgglomerativeClustering, SpectralClustering
from sklearn.datasets import make_blobs, make_moons, make_s_curve
from sklearn.manifold import TSNE, Isomap, SpectralEmbedding, trustworthiness
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import (
    KNeighborsClassifier,
    KNeighborsRegressor,
    KNeighborsTransformer,
    LocalOutlierFactor,
    RadiusNeighborsClassifier,
    kneighbors_graph,
)
from sklearn.pipeline import make_pipeline
from sklearn.semi_supervised import LabelSpreading

from sknnx.graphs import connect_graph

# Among others, scikit-learn warns of a graph whose rows it has to sort.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Graph is not fully connected")


def fed(searcher, n_neighbors, consumer):
    return make_pipeline(searcher.set_params(n_neighbors=n_neighbors), consumer)


def correlation_of_distances(embedding, expected):
    return np.corrcoef(pdist(embedding), pdist(expected))[0, 1]


@pytest.mark.parametrize("learner", [KNeighborsClassifier, KNeighborsRegressor])
@pytest.mark.parametrize("weights", ["uniform", "distance"])
def test_learners(searcher, digits, learner, weights):
    X, y = digits
    model = fed(searcher, 5, learner(weights=weights, metric="precomputed"))
    found = model.fit(X[::2], y[::2]).predict(X[1::2])
    expected = learner(weights=weights).fit(X[::2], y[::2]).predict(X[1::2])
    assert np.isclose(found, expected).mean() > 0.95


def test_radius_classifier(searcher, digits):
    X, y = digits
    graph = searcher.fit(X[::2]).radius_neighbors_graph(X, 40, mode="distance")
    model = RadiusNeighborsClassifier(40, metric="precomputed").fit(graph[::2], y[::2])
    expected = RadiusNeighborsClassifier(40).fit(X[::2], y[::2]).predict(X[1::2])
    assert np.mean(model.predict(graph[1::2]) == expected) > 0.97


def test_novelty_detection(searcher, digits):
    X, y = digits
    model = fed(searcher, 20, LocalOutlierFactor(20, metric="precomputed", novelty=True))
    found = model.fit(X[y != 4]).score_samples(X)
    expected = LocalOutlierFactor(20, novelty=True).fit(X[y != 4]).score_samples(X)
    assert np.corrcoef(found, expected)[0, 1] > 0.99


def test_isomap_embeds_old_and_new_rows(searcher):
    X, _ = make_s_curve(400, random_state=0)
    model = fed(searcher, 10, Isomap(n_neighbors=10, metric="precomputed"))
    expected = Isomap(n_neighbors=10).fit(X[:300]).transform(X)
    assert correlation_of_distances(model.fit(X[:300]).transform(X), expected) > 0.99


def test_spectral_embedding(searcher, digits):
    X, _ = digits
    embedder = SpectralEmbedding(
        affinity="precomputed_nearest_neighbors", n_neighbors=20, random_state=0
    )
    expected = fed(KNeighborsTransformer(), 20, embedder).fit_transform(X)
    found = fed(searcher, 20, embedder).fit_transform(X)
    assert correlation_of_distances(found, expected) > 0.97


def test_tsne(searcher, digits):
    X, perplexity = digits[0][:120], 10
    tsne = TSNE(
        perplexity=perplexity,
        metric="precomputed",
        init="random",
        max_iter=300,
        random_state=0,
    )
    embedding = fed(searcher, int(3 * perplexity + 1), tsne).fit_transform(X)
    assert trustworthiness(X, embedding) > 0.95


def test_spectral_clustering(searcher):
    X, y = make_moons(300, noise=0.05, random_state=0)
    clusterer = SpectralClustering(
        2, affinity="precomputed_nearest_neighbors", n_neighbors=10, random_state=0
    )
    assert adjusted_rand_score(y, fed(searcher, 10, clusterer).fit_predict(X)) == 1


def test_dbscan(searcher, digits):
    X, _ = digits
    graph = searcher.fit(X).radius_neighbors_graph(X, 22, mode="distance")
    expected = DBSCAN(22).fit_predict(X)
    assert expected.max() >= 9
    found = DBSCAN(22, metric="precomputed").fit_predict(graph)
    assert adjusted_rand_score(expected, found) > 0.97


def test_hdbscan_on_groups_that_share_no_neighbours(searcher):
    X, y = make_blobs(300, n_features=10, centers=4, random_state=0)
    graph = connect_graph(searcher.set_params(n_neighbors=10).fit_transform(X), X)
    found = HDBSCAN(20, 5, metric="precomputed", copy=True).fit_predict(graph)
    assert adjusted_rand_score(y, found) == 1


def test_agglomerative_clustering(searcher, digits):
    X, _ = digits
    found, expected = (
        AgglomerativeClustering(10, connectivity=graph).fit_predict(X)
        for graph in (searcher.fit(X).kneighbors_graph(None, 20), kneighbors_graph(X, 20))
    )
    assert adjusted_rand_score(expected, found) > 0.95


def test_label_spreading(searcher, digits):
    X, y = digits

    def kernel(rows, queries):
        return searcher.fit(rows).kneighbors_graph(queries, 7)

    few_labels = np.where(np.arange(len(y)) < 100, y, -1)
    found = LabelSpreading(kernel).fit(X, few_labels).transduction_
    expected = LabelSpreading("knn", n_neighbors=7).fit(X, few_labels).transduction_
    assert np.mean(found == expected) > 0.97

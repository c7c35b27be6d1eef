import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from searchers import MAIN_METRICS

from sknnx import BruteSearcher, IVFSearcher


def topics(rng):
    n, vocabularies = 3400, rng.integers(2**24, size=(40, 30))
    words = vocabularies[rng.integers(40, size=(n, 1)), rng.integers(30, size=(n, 15))]
    owners = np.repeat(np.arange(n), 15)
    rows = sp.csr_array((rng.random(words.size), (owners, words.ravel())), (n, 2**24))
    return rows[:3000], rows[3000:]


@pytest.mark.parametrize("metric", MAIN_METRICS)
def test_topics_are_found_by_their_sketches(metric, rng):
    X, Q = topics(rng)
    searcher = IVFSearcher(10, metric=metric, random_state=0).fit(X)
    assert searcher.score(Q) >= 0.935
    assert searcher.n_probes_ < searcher.n_clusters_ / 3
    assert searcher.set_params(n_probes=searcher.n_clusters_).score(Q) == 1


def test_rows_come_and_go_in_place_and_masks_hold(rng, monkeypatch):
    monkeypatch.setattr("sknnx.base._filtering.BUDGET", np.inf)
    X, Q = topics(rng)
    searcher = IVFSearcher(10, metric="cosine", random_state=0).fit(X[:2400])
    exact, centers = BruteSearcher(10, metric="cosine").fit(X), searcher.cluster_centers_
    searcher.remove(range(300)).partial_fit(X[2400:])
    assert_array_equal(searcher.cluster_centers_, centers)
    for mask in (np.ones(3000, bool), rng.random(3000) < 0.4):
        distances, indices = searcher.kneighbors(Q, allowed=mask)
        mask[:300] = False
        assert mask[indices].all()
        assert np.mean(distances <= exact.kneighbors(Q, allowed=mask)[0][:, -1:]) > 0.93

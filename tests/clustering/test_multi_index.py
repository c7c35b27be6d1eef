import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import manifold, true_distances
from searchers import MAIN_METRICS

from sknnx import IVFSearcher
from sknnx._core.utils.threads import Workers


@pytest.mark.parametrize("metric", MAIN_METRICS)
def test_it_meets_the_target_on_a_few_lists(metric):
    X, Q = manifold(6000, 31, n_queries=500)
    searcher = IVFSearcher(
        10, partition="multi-index", n_clusters=420, metric=metric, random_state=0
    ).fit(X)
    assert searcher.n_clusters_ == 400
    assert searcher.n_probes_ < 80
    assert searcher.score(Q) >= 0.94


@pytest.mark.parametrize("metric", ["sqeuclidean", "inner_product"])
@pytest.mark.parametrize("k", [1, 7, 30, 100])
def test_two_half_scans_find_the_nearest_lists(metric, k):
    X, Q = manifold(2000, 11)
    searcher = IVFSearcher(
        partition="multi-index", n_clusters=100, n_probes=1, metric=metric, random_state=0
    ).fit(X)
    router, vectors = (
        searcher._held_index.selector.quantizer,
        searcher._held_index.lists.normalizer.queries(Q).vectors,
    )
    assert len(np.unique(router.vectors[:, :5], axis=0)) == 10
    scores, labels = router.nearest(vectors, k, Workers())
    truth = true_distances(vectors, router.vectors, metric)
    assert (np.diff(np.sort(labels)) > 0).all()
    for found in (scores, np.take_along_axis(truth, labels, axis=1)):
        assert_allclose(found, np.sort(truth)[:, :k], atol=0.03 * abs(truth).max())

import numpy as np
import pytest
import scipy.sparse as sp
from rosters import MAIN_METRICS

from sknnx import IVFSearcher

pytestmark = pytest.mark.skipif(not IVFSearcher()._takes_sparse, reason="It is dense only.")


@pytest.mark.parametrize("metric", MAIN_METRICS)
def test_topics_are_found_by_their_sketches(metric, rng):
    n, vocabularies = 3400, rng.integers(2**24, size=(40, 30))
    words = vocabularies[rng.integers(40, size=(n, 1)), rng.integers(30, size=(n, 15))]
    owners = np.repeat(np.arange(n), 15)
    rows = sp.csr_array((rng.random(words.size), (owners, words.ravel())), (n, 2**24))
    X, Q = rows[:3000], rows[3000:]
    searcher = IVFSearcher(10, metric=metric, random_state=0).fit(X)
    assert searcher.score(Q) >= 0.935
    assert searcher.n_probes_ < searcher.n_clusters_ / 3
    assert searcher.set_params(n_probes=searcher.n_clusters_).score(Q) == 1

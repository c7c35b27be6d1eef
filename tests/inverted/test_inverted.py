import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import checked_recall
from searchers import MAIN_METRICS
from sklearn.feature_extraction.text import TfidfTransformer

from sknnx import BruteSearcher
from sknnx._core.distances.computer import make_computer
from sknnx._core.distances.metrics import Metric
from sknnx._core.distances.postings import locate
from sknnx._core.utils.arrays import empty_neighbors
from sknnx._core.utils.threads import Workers
from sknnx.sparse import InvertedIndexSearcher
from sknnx.sparse._block_max import BlockMaxLists
from sknnx.sparse._max_score import search_lists


def texts(n, n_words=2000, seed=0):
    """Counts of words whose frequencies follow Zipf's law."""
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(n), rng.integers(1, 30, n))
    words = (n_words ** rng.random(len(rows))).astype(int)
    return sp.csr_array((np.ones(len(rows)), (rows, words)), (n, n_words))


def weighted(n, n_queries, n_words=2000):
    rows = sp.csr_array(TfidfTransformer().fit_transform(texts(n + n_queries, n_words)))
    return rows[:n].astype(np.float32), rows[n:].astype(np.float32)


VALUES = {
    "counts": lambda values, rng: values,
    "ones": lambda values, rng: values**0,
    "signed": lambda values, rng: rng.normal(size=len(values)),
    "cancelling": lambda values, rng: rng.choice([-1.0, 0, 1], len(values)),
    "wide range": lambda values, rng: 10 ** rng.uniform(-40, 40, len(values)),
    "near ties": lambda values, rng: 1 + 1e-9 * rng.random(len(values)),
}


@pytest.mark.parametrize("metric", [*MAIN_METRICS, "sqeuclidean"])
@pytest.mark.parametrize("values", VALUES)
def test_blocks_of_any_size_give_the_exact_answer(metric, values, rng):
    rows = texts(1560)
    rows.data = VALUES[values](rows.data, rng)
    X, Q = rows[:1500], sp.vstack([rows[1500:], -rows[:5], sp.eye_array(2000).tocsr()[-5:]])
    expected, _ = BruteSearcher(100, metric=metric).fit(X).kneighbors(Q)
    for block_size, k in [(7, 3), (100, 1), (100, 100), (4096, 10)]:
        lists = BlockMaxLists.build(X, metric, Workers(), block_size)
        distances, indices = lists.search(X, Q.tocsr(), k, Workers())
        assert_allclose(distances, expected[:, :k], rtol=1e-14)
        assert (np.diff(np.sort(indices)) > 0).all()
    for fraction in (0.5, 0.01):
        allowed = rng.random(1500) < fraction
        expected, _ = BruteSearcher(5, metric=metric).fit(X[allowed]).kneighbors(Q)
        distances, indices = lists.search(X, Q.tocsr(), 5, Workers(), allowed=allowed)
        assert_allclose(distances, expected, rtol=1e-14)
        assert allowed[indices].all()


@pytest.mark.parametrize("metric", MAIN_METRICS)
def test_answers_match_scipy_and_brute_force(metric, level):
    X, Q = weighted(1500, 40, n_words=500)
    found = InvertedIndexSearcher(10, metric=metric).fit(X).kneighbors(Q)
    assert checked_recall(found, Q, X, metric) == 1
    assert_array_equal(found[1], BruteSearcher(10, metric=metric).fit(X).kneighbors(Q)[1])


def test_bounds_skip_most_entries_and_a_fraction_of_them_skips_more():
    X, Q = weighted(30_000, 100)
    lists, computer = (
        BlockMaxLists.build(X, "cosine", Workers(), 2048),
        make_computer(Metric("cosine"), X, Q),
    )
    terms = locate(lists.columns, Q)
    exact, pruned = (
        search_lists(lists, computer, terms, 0, fraction, *empty_neighbors(100, 10))
        for fraction in (1, 0.5)
    )
    assert pruned < exact < np.bincount(X.indices, minlength=2000)[Q.indices].sum() / 3


def test_a_target_under_one_prunes_and_is_met():
    X, Q = weighted(6000, 600)
    searcher = InvertedIndexSearcher(10, metric="cosine", target_recall=0.9, random_state=0)
    assert 0.89 <= searcher.fit(X).score(Q) < 0.97
    assert searcher.bound_percent_ < 100
    assert searcher.set_params(target_recall=1).score(Q) == 1


def test_an_exact_fit_stays_exact():
    X, Q = weighted(500, 50)
    searcher = InvertedIndexSearcher().fit(X).set_params(target_recall=0.5)
    assert searcher.score(Q) == searcher.estimated_recall_ == 1
    assert np.isnan(searcher.set_params(bound_percent=50).estimated_recall_)


def test_the_index_is_small_however_many_features():
    X, _ = weighted(5000, 1)
    wide = sp.csr_array((X.data, X.indices.astype(np.int64) << 28, X.indptr), (5000, 2**40))
    searcher = InvertedIndexSearcher().fit(wide)
    assert len(pickle.dumps(searcher._held_index.lists)) < 2 * len(pickle.dumps(X))
    assert_array_equal(
        searcher.kneighbors()[1], InvertedIndexSearcher().fit(X).kneighbors()[1]
    )

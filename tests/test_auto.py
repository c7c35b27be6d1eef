import pytest
import scipy.sparse as sp
from oracle import assert_same, manifold

from sknnx import AutoSearcher, BruteSearcher, IVFSearcher, KNeighborsClassifier
from sknnx.sparse import InvertedIndexSearcher


@pytest.fixture(scope="module")
def large():
    return manifold(40_000, 400, n_queries=1000, latent=14)


def test_large_data_is_indexed_and_the_target_can_change(large):
    X, Q = large
    searcher = AutoSearcher(10, random_state=0).fit(X)
    assert type(searcher.searcher_) is IVFSearcher
    for target in (0.9, 0.99):
        recall = searcher.set_params(target_recall=target).score(Q)
        assert target - 0.01 <= recall <= target + 0.03
        assert searcher.estimated_recall_ == pytest.approx(recall, abs=0.015)


@pytest.mark.parametrize(
    "params", [{"target_recall": 1}, {"metric": "l1"}, {"n_neighbors": 5000}]
)
def test_exact_where_an_index_would_not_serve(large, params):
    searcher = AutoSearcher(**params).fit(large[0])
    assert type(searcher.searcher_) is BruteSearcher
    assert searcher.estimated_recall_ == 1


def test_sparse_rows_get_lists_that_are_exact_while_that_is_cheap(monkeypatch, rng):
    X = sp.random_array((600, 50), density=0.2, format="csr", rng=rng)
    searcher = KNeighborsClassifier(metric="cosine").fit(X, X.sum(axis=1) > 5).searcher_
    assert type(searcher.searcher_) is InvertedIndexSearcher
    assert searcher.set_params(target_recall=0.5).score(X) == 1
    assert searcher.estimated_recall_ == 1
    assert type(AutoSearcher(metric="l1").fit(X).searcher_) is BruteSearcher
    monkeypatch.setattr("sknnx.auto._CHEAP_LISTS", X.nnz - 1)
    pruned = AutoSearcher(metric="cosine", target_recall=0.8, random_state=0).fit(X)
    assert pruned.searcher_.bound_percent_ < 100


def test_the_default_classifier_repeats_and_a_named_algorithm_is_exact(large):
    X, Q = large
    first, second = (KNeighborsClassifier().fit(X, X[:, 0] > 0) for _ in range(2))
    assert_same(first.kneighbors(Q), second.kneighbors(Q))
    assert (
        KNeighborsClassifier(algorithm="brute").fit(X, X[:, 0] > 0).searcher_.score(Q) == 1
    )

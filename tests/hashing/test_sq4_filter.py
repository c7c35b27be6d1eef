"""The SQ4 filter between votes and distances, which forests and hash tables share."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from oracle import assert_same, manifold

from sknnx.hashing import LSHSearcher

METRICS = ["euclidean", "sqeuclidean", "cosine", "inner_product"]
CHANGES = {
    "plain": lambda X: X,
    "binary": lambda X: X > 0,
    "offset": lambda X: X.astype(float) + 1e8,
    "tiny": lambda X: X * 1e-20,
    "wide column": lambda X: X * np.r_[1000, np.ones(X.shape[1] - 1)],
    "far clusters": lambda X: X + 1e4 * np.sign(X[:, :1]),
    "outlier": lambda X: X * np.r_[1e12, np.ones(len(X) - 1)][:, None],
    "zero rows": lambda X: X * (X[:, :1] > -1),
}


def fitted(X, metric):
    options = {"n_tables": 2, "n_hashes": 2, "n_probes": 4, "candidate_share": 1}
    return LSHSearcher(metric=metric, random_state=0, **options).fit(X)


def with_fields(searcher, **fields):
    twin = copy(searcher)
    twin._dynamic = replace(twin._dynamic, index=replace(twin._held_index, **fields))
    return twin


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("change", CHANGES)
def test_it_hides_no_neighbor(metric, change):
    X, Q = map(CHANGES[change], manifold(600, 97, n_queries=40))
    searcher = fitted(X[:500], metric).partial_fit(X[500:])
    assert searcher._held_index.sq4_filter is not None
    for queries in (Q, X[::20]):
        unfiltered = with_fields(searcher, sq4_filter=None).kneighbors(queries)
        assert_same(searcher.kneighbors(queries), unfiltered)


@pytest.mark.parametrize("metric", METRICS)
def test_far_rows_are_never_read(metric):
    X, Q = manifold(2000, 64, n_queries=1)
    searcher = fitted(X, metric)
    far = searcher.kneighbors(Q, 2000)[1][0, 200:]
    # Behind the filter's back, the far rows become better than any neighbour.
    X = X.copy()
    X[far] = Q * (100 if metric == "inner_product" else 1)
    searcher = with_fields(searcher, X=X)
    assert not np.isin(searcher.kneighbors(Q)[1], far).any()
    assert np.isin(with_fields(searcher, sq4_filter=None).kneighbors(Q)[1], far).all()

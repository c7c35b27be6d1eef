"""Every searcher keeps its recall under a filter for each query."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_same, true_distances
from searchers import each

from sknnx import Column


def conditions(X, Q, distances, rng):
    """The arguments of a call, and the mask that they stand for."""
    topics, asked = ((rows[:, 0] > 0.1) + 2 * (rows[:, 1] > 0.1) for rows in (X, Q))
    prices, lows = rng.random(len(X)), rng.random(len(Q)) * 0.6
    topic, price = Column(topics), Column(prices)
    is_near = distances <= np.sort(distances)[:, 39:40]
    yield {"allowed": topic == 3 - asked}, topics == 3 - asked[:, None]
    yield {"allowed": topic != asked}, topics != asked[:, None]
    for width in (0.03, 0.3):
        inside = (prices >= lows[:, None]) & (prices < lows[:, None] + width)
        yield {"allowed": (price >= lows) & (price < lows + width)}, inside
    yield {"excluded": sp.csr_array(is_near)}, ~is_near
    both = {"allowed": topic == asked, "excluded": sp.coo_array(is_near)}
    yield both, (topics == asked[:, None]) & ~is_near


@each()
@pytest.mark.parametrize("is_changed", [False, True])
def test_filters_keep_the_recall(entry, is_changed, rng):
    X, Q = entry.data(n=1200, n_queries=80)
    searcher, is_live = entry().fit(X[: 1198 if is_changed else None]), np.ones(1200, bool)
    if is_changed:
        searcher.partial_fit(X[1198:]).remove([3, 500])
        is_live[[3, 500]] = False
    distances = true_distances(Q, X, entry.metric)
    for arguments, mask in conditions(X, Q, distances, rng):
        found, ids = searcher.kneighbors(Q, **arguments)
        assert np.take_along_axis(mask & is_live, ids, axis=1).all()
        assert_allclose(found, np.take_along_axis(distances, ids, axis=1), atol=1e-9)
        kth = np.sort(np.where(mask & is_live, distances, np.inf))[:, 4:5]
        assert np.mean(found <= kth + 1e-9) >= (1 if entry.exact else 0.9)


@each()
def test_an_answer_depends_on_its_own_filter_alone(entry, rng):
    X, Q = entry.data(n=1200, n_queries=40)
    searcher, column, values = (
        entry().fit(X),
        Column(X[:, 0].round(1)),
        rng.normal(0, 0.4, 40),
    )
    together = searcher.kneighbors(Q, allowed=column > values, allow_fewer=True)
    nearly_all = rng.random(1200) < 0.98
    masked = searcher.kneighbors(Q.tolist(), allowed=nearly_all)
    assert nearly_all[masked[1]].all()
    for i in range(0, 40, 4):
        one = slice(i, i + 1)
        alone = searcher.kneighbors(Q[one], allowed=column > values[one], allow_fewer=True)
        assert_same(alone, [part[one] for part in together])
        assert_same(
            searcher.kneighbors(Q[one], allowed=nearly_all), [p[one] for p in masked]
        )


@each()
def test_the_fitted_rows_and_a_radius_under_a_filter(entry):
    X, groups = entry.data(n=120)[0], np.arange(120) // 3
    searcher, group = entry().fit(X), Column(groups)
    distances, ids = searcher.kneighbors(allowed=group == groups, allow_fewer=True)
    assert_array_equal(groups[ids[:, :2]], np.c_[groups, groups])
    assert (ids != np.arange(120)[:, None]).all()
    assert (ids[:, 2:] == -1).all()
    assert np.isinf(distances[:, 2:]).all()
    radius = np.median(searcher.kneighbors()[0][:, -1])
    whole = searcher.radius_neighbors_graph(radius=radius).toarray()
    others = searcher.radius_neighbors_graph(radius=radius, allowed=group != groups)
    assert_array_equal(others.toarray(), whole * (groups != groups[:, None]))

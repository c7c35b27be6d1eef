"""The approximate graphs as rows come and go, and under masks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import assert_same, checked_recall, manifold
from scipy.sparse.csgraph import dijkstra

from sknnx._core.ranking.row_filter import RowFilter
from sknnx.graphs import (
    DelaunaySearcher,
    HNSWSearcher,
    KNNGraphSearcher,
    NSWSearcher,
    VamanaSearcher,
    delaunay_graph,
)

each_kind = pytest.mark.parametrize(
    "kind", [VamanaSearcher, HNSWSearcher, NSWSearcher, KNNGraphSearcher]
)


def in_place(searcher, monkeypatch):
    """From now on, a rebuild fails the test."""
    monkeypatch.setattr(type(searcher), "_link", None)
    return searcher


def recall(searcher, Q, X):
    live, (distances, indices) = searcher.live_indices_, searcher.kneighbors(Q)
    found = distances, np.searchsorted(live, indices)
    return checked_recall(found, Q, X[live], searcher.metric)


def churn(searcher, rows, rng):
    gone = rng.choice(searcher.live_indices_, len(rows), replace=False)
    return searcher.remove(gone).partial_fit(rows)


@each_kind
def test_a_graph_is_as_good_after_most_rows_have_changed(kind, rng, monkeypatch):
    X, Q = manifold(4000, 20, n_queries=400, latent=16)
    fresh = kind(10, beam_width=10, random_state=0).fit(X[2500:])
    searcher = in_place(kind(10, beam_width=10, random_state=0).fit(X[:1500]), monkeypatch)
    for rows in np.split(X[1500:], 10):
        churn(searcher, rows, rng)
    assert 1 > recall(searcher, Q, X) > fresh.score(Q) - 0.03


@each_kind
def test_the_calibration_follows_a_drift_to_harder_rows(kind, monkeypatch):
    easy = manifold(1000, 24, latent=2)[0]
    hard, Q = manifold(1500, 24, seed=1, n_queries=400, latent=24)
    searcher = in_place(kind(10, random_state=0).fit(easy), monkeypatch)
    width = searcher.beam_width_
    searcher.partial_fit(hard).remove(range(1000))
    assert searcher.beam_width_ > width
    assert 0.935 < recall(searcher, Q, np.r_[easy, hard]) < 0.995


@pytest.mark.parametrize("metric", ["euclidean", "inner_product"])
@pytest.mark.parametrize(
    "searcher",
    [
        VamanaSearcher(max_degree=2),
        HNSWSearcher(n_links=2),
        NSWSearcher(n_links=1),
        KNNGraphSearcher(n_links=1, symmetric=False),
    ],
    ids=repr,
)
def test_every_row_stays_reachable(searcher, metric, rng, monkeypatch):
    X = rng.normal(size=(900, 8)) + 1e3 * rng.normal(size=(30, 8)).repeat(30, axis=0)
    X[::7], X[705] = X[0], 1e9
    searcher.set_params(metric=metric, beam_width=len(X), random_state=0).fit(X[:500])
    in_place(searcher, monkeypatch)
    for rows in np.split(X[500:], 4):
        graph = searcher._held_index.graph
        starts = searcher.live_indices_[graph.nodes.rows[graph.starts]]
        churn(searcher.remove(starts[:20]), rows, rng)
        graph, live = searcher._held_index.graph, searcher.live_indices_
        starts = live[graph.nodes.rows[graph.starts]]
        hops = dijkstra(searcher.graph_, indices=starts, min_only=True)
        assert_array_equal(np.flatnonzero(np.isfinite(hops)), live)
        assert recall(searcher, X[::20] + 1, X) == 1


def test_a_node_lasts_as_long_as_one_of_its_copies(monkeypatch):
    X = manifold(300, 6)[0]
    searcher = in_place(VamanaSearcher(3, random_state=0).fit(np.r_[X, X[:1]]), monkeypatch)
    searcher.remove(0).partial_fit(X[[0, 0]].repeat(2, axis=0)).remove(301)
    assert len(searcher._held_index.graph.links) == 300
    assert_same(searcher.kneighbors(X[:1]), ([[0, 0, 0]], [[300, 302, 303]]))
    assert searcher.remove([300, 302, 303, 304]).kneighbors(X[:1])[0].min() > 0
    assert len(searcher._held_index.graph.links) == 299


def test_the_layers_keep_their_sizes(rng, monkeypatch):
    X = manifold(4000, 8)[0]
    searcher = HNSWSearcher(n_links=4, beam_width=5, random_state=0).fit(X[:1500])
    searcher = in_place(searcher, monkeypatch).remove(
        searcher._held_index.graph.nodes.rows[:30]
    )
    for rows in np.split(X[1500:], 5):
        churn(searcher, rows, rng)
    layers = searcher._held_index.graph.layers
    assert 300 < len(layers[1]) < 440
    for layer in layers:
        assert 0 <= layer.min() <= layer.max() < len(layer)
        assert (layer[:, 0] != np.arange(len(layer))).all()


@each_kind
@pytest.mark.parametrize(
    ("n_new", "scale", "shift"),
    [(300, 1, 50), (300, 1e-4, 0), (100, 1, 1e6)],
    ids=["moved", "dense", "far"],
)
def test_rows_that_the_codes_cannot_rank_are_found(kind, n_new, scale, shift, monkeypatch):
    X, Q = manifold(1000 + n_new, 70, n_queries=100)
    X[1000:], Q = X[1000:] * scale + shift, Q * scale + shift
    searcher = kind(10, beam_width=20, random_state=0).fit(X[:1000])
    assert searcher.code_bits_ == 4
    in_place(searcher, monkeypatch).partial_fit(X[1000:])
    assert recall(searcher, Q, X) > 0.9


@each_kind
def test_updates_repeat_on_any_threads_and_keep_the_shortcut(kind):
    X, Q = manifold(2400, 16, n_queries=20)
    one, three = (
        kind(beam_width=8, random_state=0, n_jobs=n_jobs)
        .fit(X[:1800])
        .remove(range(0, 1800, 5))
        .partial_fit(X[1800:])
        for n_jobs in (1, 3)
    )
    assert (one.graph_ != three.graph_).nnz == 0
    singly = [one.kneighbors(query) for query in Q[:, None]]
    assert_same(
        tuple(map(np.vstack, zip(*singly, strict=True))), one.kneighbors(Q.tolist())
    )
    one._neighbors = None  # The checked route.
    assert_same(one.kneighbors(Q[:1]), singly[0])


def test_the_graph_shows_changes_that_still_wait(rng):
    X = rng.random((300, 2))
    searcher = DelaunaySearcher().fit(X[:295]).partial_fit(X[295:]).remove([3, 297])
    live, graph = searcher.live_indices_, searcher.graph_
    assert not searcher._dynamic.id_map.is_compact
    assert graph.shape == (300, 300)
    assert graph.nnz == graph[live][:, live].nnz
    assert (graph[live][:, live] != delaunay_graph(X[live]).sign()).nnz == 0
    assert searcher.remove(live).graph_.nnz == 0


@each_kind
@pytest.mark.parametrize("by_class", [False, True])
def test_a_row_filter_answers_from_the_rows_that_it_fetches(kind, by_class, rng):
    X, Q = manifold(1500, 16)
    X[1:600:2] = X[:600:2]
    allowed = X[:, 0] > np.median(X[:, 0]) if by_class else rng.random(len(X)) < 0.15
    searcher, rows = kind(random_state=0).fit(X), np.flatnonzero(allowed)
    params = searcher._held_index.tuned(40, searcher._search_params())
    params = replace(params, row_filter=RowFilter(allowed, 40))
    distances, indices = searcher._held_index.search(Q, 5, params, searcher._workers())
    is_full = indices[:, -1] >= 0
    assert 0.4 < is_full.mean() < 0.95
    assert allowed[indices[is_full]].all()
    found = distances[is_full], np.searchsorted(rows, indices[is_full])
    assert checked_recall(found, Q[is_full], X[rows], "euclidean") >= 0.95


def test_byte_rows_give_their_own_distances_until_one_is_not(monkeypatch):
    X, Q = (np.round(60 * part + 100) for part in manifold(1500, 260))
    X[-1, 3] += 0.25
    searcher = in_place(VamanaSearcher(10, random_state=0).fit(X[:1000]), monkeypatch)
    for first, last in [(1000, 1250), (1250, 1500)]:
        assert searcher._held_index.graph.uint8_rows is not None
        searcher.partial_fit(X[first:last])
        for queries in (Q, Q + 0.5, X[last - 1 : last]):
            assert recall(searcher, queries, X[:last]) >= 0.9
    assert searcher._held_index.graph.uint8_rows is None

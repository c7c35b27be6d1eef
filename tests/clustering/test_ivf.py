import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import assert_same, manifold
from searchers import MAIN_METRICS
from sklearn.datasets import load_digits

from sknnx import BruteSearcher, IVFSearcher


@pytest.fixture(scope="module")
def data():
    return manifold(12_000, 48, n_queries=2000, latent=14)


@pytest.mark.parametrize("metric", MAIN_METRICS)
def test_recall_lands_just_over_the_target(data, metric):
    X, Q = data
    searcher = IVFSearcher(10, metric=metric, random_state=0).fit(X)
    efforts = []
    for target in (0.9, 0.95, 0.99):
        recall = searcher.set_params(target_recall=target).score(Q)
        assert target - 0.01 <= recall <= target + 0.03
        efforts.append(searcher.n_probes_)
    assert efforts == sorted(set(efforts))
    assert efforts[-1] < searcher.n_clusters_ / 4


def test_a_steep_spectrum_is_routed_in_a_subspace(rng):
    points = rng.normal(size=(9000, 200)) / np.sqrt(np.arange(1, 201)) ** 1.5
    searcher = IVFSearcher(10, random_state=0).fit(points[:8000])
    assert searcher._held_index.selector.quantizer.vectors.shape[1] < 64
    assert 0.94 <= searcher.score(points[8000:]) <= 0.98
    assert_array_equal(searcher.kneighbors(points[:8000], 1)[1].ravel(), np.arange(8000))


@pytest.mark.parametrize("binary", [False, True])
def test_real_data_with_ties(binary):
    X = load_digits().data > 7 if binary else load_digits().data
    assert 0.94 <= IVFSearcher(10, random_state=0).fit(X[1::2]).score(X[::2]) <= 0.985


@pytest.mark.parametrize("metric", MAIN_METRICS)
@pytest.mark.parametrize("params", [{"n_probes": 10**6}, {"target_recall": 1}])
def test_probing_every_list_is_exact(metric, params, level):
    X, Q = manifold(2000, 30)
    found = IVFSearcher(metric=metric, random_state=0, **params).fit(X).kneighbors(Q)
    assert_same(found, BruteSearcher(metric=metric).fit(X).kneighbors(Q))


@pytest.mark.parametrize("n_probes", [1, 2.5, 12])
def test_queries_scan_n_probes_lists_on_average(data, monkeypatch, n_probes):
    X, Q = data
    searcher = IVFSearcher(1, n_probes=n_probes, random_state=0).fit(X)
    kind = type(searcher._held_index.lists)
    lengths, search = [], kind.search

    def spy(self, X, Q, normalized, routes, *rest):
        lengths.extend((routes >= 0).sum(axis=1))
        return search(self, X, Q, normalized, routes, *rest)

    monkeypatch.setattr(kind, "search", spy)
    searcher.kneighbors(Q)
    assert np.mean(lengths) == pytest.approx(n_probes, rel=0.08)


def test_the_reported_effort_is_that_of_the_usual_queries(data):
    X, Q = data
    calibrated = IVFSearcher(random_state=0).fit(X)
    fixed = IVFSearcher(n_probes=calibrated.n_probes_, random_state=0).fit(X)
    found, adapted = fixed.kneighbors(Q)[0], calibrated.kneighbors(Q)[0]
    assert 0.95 < (found == adapted).all(axis=1).mean() < 1
    assert (adapted <= found).all()


def test_soar_puts_each_row_in_distinct_lists_and_raises_recall(data):
    X, Q = data
    recalls = []
    for n_assignments in (1, 2, 4):
        searcher = IVFSearcher(n_probes=2, n_assignments=n_assignments, random_state=0).fit(
            X
        )
        lists = searcher._held_index.lists.layout.lists_of(np.arange(len(X)))
        assert lists.shape == (len(X), n_assignments)
        assert (np.diff(lists) > 0).all()
        recalls.append(searcher.score(Q))
    assert (np.diff(recalls) > 0.05).all()


def test_short_results_widen():
    X, Q = manifold(300, 10)
    searcher = IVFSearcher(50, n_clusters=1000, n_probes=1, random_state=0).fit(X)
    assert searcher.cluster_centers_.shape == (300, 10)
    assert searcher.score(Q) > 0.9


@pytest.mark.parametrize("metric", MAIN_METRICS)
def test_an_inverted_file_can_route_another(data, metric):
    X, Q = data[0][:3000], data[1]
    router = IVFSearcher()
    searcher = IVFSearcher(
        n_clusters=400, router=router, metric=metric, random_state=0
    ).fit(X)
    assert searcher.router_.n_samples_fit_ == 400
    assert not hasattr(router, "n_samples_fit_")
    assert searcher.score(Q) >= 0.94


@pytest.mark.parametrize(
    "params",
    [
        {"n_clusters": 0},
        {"n_probes": 0.5},
        {"n_probes": "all"},
        {"n_assignments": 1.5},
        {"router": "flat"},
    ],
)
def test_bad_parameters(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        IVFSearcher(**params).fit(np.eye(9))


def test_an_index_that_cannot_fit_is_refused():
    X = np.broadcast_to(np.ones(64, np.int8), (10**7, 64))
    with pytest.raises(MemoryError, match=r"n_assignments=100000.*GiB"):
        IVFSearcher(n_clusters=10**5, n_assignments=10**5).fit(X)

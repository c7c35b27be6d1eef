import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy import stats

from sknnx.sampling import BoundedMESearcher, WedgeSamplingSearcher


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("signs", [np.abs, np.positive])
def test_wedge_counts_are_proportional_to_the_products(form, signs, rng):
    points = signs(rng.standard_t(3, (63, 20)) * (rng.random((63, 20)) < 0.5))
    X, Q, n_draws = points[:60], points[60:], 400_000
    searcher = WedgeSamplingSearcher(n_draws=1, random_state=0).fit(form(X))
    counts, magnitudes = searcher.sample_counts(form(Q), n_draws), abs(Q) @ abs(X).T
    rates = n_draws / magnitudes.sum(axis=1, keepdims=True)
    assert (abs(counts - rates * (Q @ X.T)) <= 4.5 * np.sqrt(rates * magnitudes)).all()


@pytest.mark.parametrize("n_draws", [20, 5000])
@pytest.mark.parametrize("n_candidates", [5, 190])
def test_wedge_reranks_the_rows_with_the_highest_counts(n_draws, n_candidates, rng):
    X, Q = rng.normal(size=(200, 6)), rng.normal(size=(9, 6))
    searcher = WedgeSamplingSearcher(
        n_candidates, n_draws=n_draws, n_candidates=n_candidates, random_state=0
    ).fit(X)
    expected = np.argsort(-searcher.sample_counts(Q), kind="stable")[:, :n_candidates]
    assert_array_equal(np.sort(searcher.kneighbors(Q)[1]), np.sort(expected))


def test_the_books_number_of_draws_suffices_and_far_fewer_do_not(rng):
    X, q = rng.normal(size=(30, 8)), rng.normal(size=(1, 8))
    best, misses = (X @ q[0]).argmax(), []
    for seed in range(60):
        searcher = WedgeSamplingSearcher(n_draws=1, random_state=seed).fit(X)
        n_draws = int(searcher.required_draws(q, delta=0.1)[0])
        sizes = (n_draws, n_draws // 100 + 1)
        misses.append([searcher.sample_counts(q, n).argmax() != best for n in sizes])
    enough, too_few = np.mean(misses, axis=0)
    assert enough <= 0.1 < too_few
    assert searcher.fit(np.r_[X, X]).required_draws(q) == np.inf


@pytest.mark.parametrize("chance", [0.52, 0.6, 0.7])
def test_the_books_number_of_draws_is_tight_between_two_rows(chance):
    """With one feature, the better row's count is binomial, so its tail is known."""
    searcher = WedgeSamplingSearcher(1, n_draws=1).fit([[chance], [1 - chance]])
    n_draws = int(searcher.required_draws([[1]], delta=1e-6)[0])
    enough, half = (stats.binom.cdf(n // 2, n, chance) for n in (n_draws, n_draws // 2))
    assert enough <= 1e-6 < half


def test_wedge_meets_its_target_from_few_rows_where_the_best_stand_out(rng):
    rows = sp.random_array((5300, 3000), density=0.003, format="csr", rng=rng)
    searcher = WedgeSamplingSearcher(random_state=0).fit(rows[:5000])
    assert searcher.score(rows[5000:]) >= 0.935
    assert searcher.n_candidates_ < 100


@pytest.mark.parametrize(("epsilon", "delta"), [(0.2, 0.05), (0.4, 0.3)])
def test_bounded_me_fails_no_more_often_than_delta(epsilon, delta, rng):
    """Terms are 0 or 1, the noisiest that they can be, and most rows are just too poor."""
    n, d, k = 100, 5000, 3
    means = np.r_[[0.5 + 0.55 * epsilon] * k, [0.5 - 0.55 * epsilon] * (n - k)]
    X = rng.permuted(np.arange(d) < means[:, None] * d, axis=1)[::-1]
    failures = []
    for seed in range(40):
        searcher = BoundedMESearcher(k, epsilon=epsilon, delta=delta, random_state=seed)
        for allowed in (epsilon, 40 * epsilon):
            searcher = searcher.fit(X) if allowed == epsilon else searcher
            distances, _ = searcher.set_params(epsilon=allowed).kneighbors(np.ones((1, d)))
            failures.append(-distances[0, -1] / d < means[0] - epsilon)
    assert np.mean(failures[::2]) <= delta < np.mean(failures[1::2])
    assert searcher.set_params(epsilon=epsilon).n_products_ < 0.8 * X.size


@pytest.mark.parametrize(("epsilon", "delta"), [(0.3, 0.05), (1, 0.3)])
def test_each_bounded_me_round_reads_what_the_proof_needs(epsilon, delta):
    """Among terms that are half 0 and half 1, a sample's sum is hypergeometric."""
    n_left, d, k = 60, 20_000, 2
    searcher = BoundedMESearcher(k, epsilon=epsilon, delta=delta).fit(np.eye(n_left, d))
    rounds = searcher._held_index.rounds(k, searcher._search_params())
    assert rounds[-1, 1] == k
    epsilon, delta = epsilon / 4, delta / 2
    for n_terms, n_kept in rounds:
        too_high = stats.hypergeom.sf(n_terms * (1 + epsilon) // 2, d, d // 2, n_terms)
        assert too_high <= delta * (n_kept - k + 1) / (2 * (n_left - k))
        n_left, epsilon, delta = n_kept, 0.75 * epsilon, delta / 2


def test_wedge_takes_more_fixed_draws_than_calibration_would(rng):
    searcher = WedgeSamplingSearcher(1, n_draws=10**5, n_candidates=2)
    assert searcher.fit(rng.random((20, 3))).n_draws_ == 10**5


def test_bounded_me_work_grows_slower_than_the_features():
    narrow, wide = (
        BoundedMESearcher(epsilon=0.5).fit(np.ones((200, d), bool)).n_products_
        for d in (2000, 32_000)
    )
    assert narrow < wide < 4 * narrow


def test_bounded_me_is_exact_at_zero_even_among_ties(rng):
    X, Q = rng.integers(2, size=(2, 200, 12))
    searcher = BoundedMESearcher(20, epsilon=0).fit(X)
    assert (searcher.score(Q), searcher.epsilon_) == (1, 0)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (BoundedMESearcher, "epsilon", -1),
        (BoundedMESearcher, "delta", 0),
        (BoundedMESearcher, "delta", 1),
        (WedgeSamplingSearcher, "n_draws", 0),
        (WedgeSamplingSearcher, "n_candidates", 0.5),
    ],
)
def test_bad_parameters_are_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value}).fit(np.eye(9))


@pytest.mark.parametrize("n_gone", [2, 30], ids=["pending", "settled"])
def test_counts_and_bounds_follow_updates(n_gone, rng):
    X, Q = np.split(rng.lognormal(size=(103, 6)), [100])
    make = WedgeSamplingSearcher(1, n_draws=1, random_state=0).fit
    fresh = make(X[n_gone:])
    counts, draws = fresh.sample_counts(Q, 999), fresh.required_draws(Q)
    changed = make(X[:99]).partial_fit(X[99:]).remove(range(n_gone))
    assert_array_equal(changed.sample_counts(Q, 999), np.pad(counts, ((0, 0), (n_gone, 0))))
    assert_array_equal(changed.required_draws(Q), draws)

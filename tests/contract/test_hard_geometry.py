"""Scales, offsets and shapes of data that break other libraries."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import true_distances
from searchers import each, each_metric


def agreement(indices, others):
    return np.mean([np.isin(a, b).mean() for a, b in zip(indices, others, strict=True)])


@each_metric("euclidean", "manhattan")
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e4), (np.float64, 1e8)])
def test_offset(entry, metric, dtype, offset):
    X, Q = ((part + offset).astype(dtype) for part in entry.data(1000))
    _, indices = entry.check(entry(metric=metric), X, Q, least=0.93)
    centered = entry(metric=metric).fit(X - offset).kneighbors(Q - offset)[1]
    assert agreement(indices, centered) >= (1 if entry.exact else 0.93)


@each_metric()
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [2.0**-67, 2.0**67], ids=["1e-20", "1e20"])
def test_scale(entry, metric, dtype, scale):
    X, Q = (part.astype(dtype) for part in entry.data())
    _, indices = entry.check(entry(metric=metric), X * scale, Q * scale)
    assert_array_equal(indices, entry(metric=metric).fit(X).kneighbors(Q)[1])


@each()
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_values_whose_squares_do_not_fit_are_refused(entry, scale):
    with pytest.raises(ValueError, match="Rescale"):
        entry().fit(entry.data()[0] * scale)


@each_metric()
@pytest.mark.parametrize("factor", [1e-30, 1e6, 1e30, 1e90])
def test_queries_of_another_magnitude(entry, metric, factor):
    X, Q = entry.data(n_queries=20)
    entry.check(entry(metric=metric), X, Q * factor, least=0)


def with_outlier(X, Q, rng):
    X[len(X) // 2] = 1e7
    return X, Q


def with_outliers_to_hold_out(X, Q, rng):
    X[::400] = 10.0 ** np.arange(4, 11)[:, None]
    return X, Q


def in_far_groups(X, Q, rng):
    places = 1e3 * rng.normal(size=(12, X.shape[1]))
    return X + places[np.arange(len(X)) % 12], Q + places[np.arange(len(Q)) % 12]


def with_wide_column(X, Q, rng):
    X[:, 0], Q[:, 0] = 1e3 * X[:, 0], 1e3 * Q[:, 0]
    return X, Q


def sorted_by_place(X, Q, rng):
    return X[np.argsort(X[:, 0])], Q


@each_metric()
@pytest.mark.parametrize(
    "distort",
    [
        with_outlier,
        with_outliers_to_hold_out,
        in_far_groups,
        with_wide_column,
        sorted_by_place,
    ],
)
def test_uneven_data_meets_the_target(entry, metric, distort, rng):
    X, Q = distort(*entry.data(2500, n_queries=500), rng)
    searcher = entry(metric=metric)
    entry.check(searcher, X, Q, least=0.935)
    if metric == "euclidean":
        assert_array_equal(searcher.kneighbors(X, 1)[1].ravel(), np.arange(len(X)))


@each(lambda entry: not entry.exact)
def test_the_target_holds_after_set_params_and_for_other_k(entry):
    X, Q = entry.data(3500, 32, n_queries=800)
    searcher = entry(10).fit(X)
    truth = np.sort(true_distances(Q, X, entry.metric))
    for target in (0.9, 0.95, 0.99):
        searcher.set_params(target_recall=target)
        # A query with more neighbours says more, so fewer will do.
        for k, n in [(1, 800), (10, 800), (30, 400), (200, 100)]:
            kth = truth[:n, k - 1 : k]
            recall = np.mean(searcher.kneighbors(Q[:n], k)[0] <= kth + 1e-12 * abs(kth))
            assert recall >= target - (0.02 if k == 1 else 0.01), (target, k)
        assert searcher.estimated_recall_ == pytest.approx(searcher.score(Q), abs=0.02)


@each(lambda entry: not entry.exact)
def test_sample_queries_calibrate_for_their_kind(entry, rng):
    X, _ = entry.data(3000)
    Q = rng.normal(size=(1000, X.shape[1]))
    assert entry().fit(X, queries=Q[:500]).score(Q[500:]) >= 0.935


@each(lambda entry: not entry.exact)
def test_a_fixed_effort_skips_calibration(entry):
    X, Q = entry.data(1500)
    name = entry.searcher._effort_name
    calibrated = entry().fit(X)
    fixed = entry(**{name: getattr(calibrated, f"{name}_")}).fit(X)
    assert fixed.score(Q) == pytest.approx(calibrated.score(Q), abs=0.02)
    assert np.isnan(fixed.estimated_recall_)
    with pytest.raises(ValueError, match="Call fit again"):
        fixed.set_params(**{name: "auto"}).kneighbors(Q)

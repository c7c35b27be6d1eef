"""What holds of every answer, on ordinary data and on awkward shapes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_same, checked_recall, true_distances
from searchers import ALL_METRICS, each, each_metric


@each_metric(*ALL_METRICS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_answers_match_scipy(entry, metric, dtype, level):
    X, Q = (part.astype(dtype) for part in entry.data())
    if metric in ("hamming", "jaccard"):
        X, Q = (X > 0.3).astype(dtype), (Q > 0.3).astype(dtype)
    entry.check(entry(metric=metric, p=3), X, Q)


@each()
@given(data=st.data())
def test_any_small_input_gets_a_valid_answer(entry, data):
    metrics = [metric for metric in ALL_METRICS if metric in entry.searcher._metrics]
    metric, n = data.draw(st.sampled_from(metrics)), data.draw(st.integers(1, 60))
    d, k = data.draw(st.integers(1, entry.width(40))), data.draw(st.integers(1, n))
    rng, shape = np.random.default_rng(data.draw(st.integers(0, 2**16))), (n + 4, d)
    # Small whole numbers, any magnitude, and one value that many entries share.
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-6, 7, shape)
    for others in (rng.integers(-3, 4, shape), values[0, 0]):
        share = data.draw(st.sampled_from([0, 0.5, 0.95, 1]))
        values = np.where(rng.random(shape) < share, others, values)
    points = values.round(6).astype(data.draw(st.sampled_from([np.float32, np.float64])))
    entry.check(entry(k, metric=metric, p=1.5), points[:n], points[n - 1 :], least=0)


@each_metric()
@pytest.mark.parametrize("n", [1, 2, 7])
@pytest.mark.parametrize("d", [1, 3, 97])
def test_few_rows_and_odd_widths(entry, metric, n, d):
    X, Q = entry.data(n, d)
    entry.check(entry(n, metric=metric), X, Q, least=1)
    entry.check(entry(1, metric=metric), X, Q, least=0.8)


@each()
def test_many_neighbors(entry):
    X, Q = entry.data(2600, n_queries=10)
    entry.check(entry(600), X[:800], Q)
    searcher = entry().fit(X)
    for k, least in [(2000, 1 if entry.exact else 0.9), (2600, 1)]:
        assert checked_recall(searcher.kneighbors(Q, k), Q, X, entry.metric) >= least


@each()
def test_too_many_neighbors_names_both_numbers(entry):
    X, Q = entry.data(31)
    searcher = entry().fit(X)
    with pytest.raises(ValueError, match=r"32.*31"):
        searcher.kneighbors(Q, 32)
    with pytest.raises(ValueError, match="own neighbour"):
        searcher.kneighbors(None, 31)


@each_metric("euclidean", "cosine", "manhattan")
@pytest.mark.parametrize("n_distinct", [1, 5])
def test_copies_are_found_at_zero(entry, metric, n_distinct):
    distinct = entry.data(n_distinct)[0].astype(np.float32)
    X = np.tile(distinct, (100, 1))
    searcher = entry(10, metric=metric)
    distances, _ = entry.check(searcher, X, distinct, least=1)
    assert not distances.any()
    distances, indices = searcher.kneighbors()
    assert not distances.any()
    assert (indices != np.arange(len(X))[:, None]).all()
    graph = searcher.fit_transform(X)
    assert_array_equal(graph.indices[::11], np.arange(len(X)))
    assert graph.nnz == 11 * len(X)


@each_metric()
def test_fitted_rows_leave_themselves_out(entry, metric):
    X, _ = entry.data()
    distances, indices = entry(metric=metric).fit(X).kneighbors()
    truth = true_distances(X, X, metric)
    np.fill_diagonal(truth, np.inf)
    assert_allclose(distances, np.take_along_axis(truth, indices, 1), atol=1e-12)
    hits = distances <= np.sort(truth)[:, 4:5] + 1e-12
    assert hits.mean() >= (1 if entry.exact else 0.92)


@each_metric(*ALL_METRICS)
def test_constant_columns_and_zero_vectors(entry, metric):
    X, Q = entry.data()
    X[:, 0], Q[:, 0] = 0, 0
    X[::9], Q[::50] = 0, 0
    with np.errstate(all="raise", under="ignore"):
        entry(metric=metric).fit(X).kneighbors(Q)
    entry.check(entry(metric=metric), X, Q, least=0.85)
    entry.check(entry(metric=metric), np.zeros_like(X), Q, least=1)


@each_metric()
def test_an_answer_does_not_depend_on_its_batch_or_on_threads(entry, metric):
    X, Q = (part.astype(np.float32) for part in entry.data(1500, 40, n_queries=500))
    searcher = entry(metric=metric, n_jobs=1).fit(X)
    distances, indices = searcher.kneighbors(Q)
    assert_same(entry(metric=metric, n_jobs=3).fit(X).kneighbors(Q), (distances, indices))
    for part in (slice(0, 1), slice(7, 10), slice(None, None, -3)):
        assert_same(searcher.kneighbors(Q[part]), (distances[part], indices[part]))


@each_metric()
def test_radius_neighbors(entry, metric):
    X, Q = entry.data()
    truth = true_distances(Q, X, metric)
    radius = np.quantile(truth, 0.1)  # Some queries have none, some over a hundred.
    distances, indices = entry(metric=metric, radius=radius).fit(X).radius_neighbors(Q)
    assert distances.dtype == indices.dtype == object
    for row, gaps, rows in zip(truth, distances, indices, strict=True):
        assert_allclose(gaps, row[rows], atol=1e-12)
        assert (gaps <= radius).all()
        assert (np.diff(gaps) >= 0).all()
        assert len(set(rows)) == len(rows)
    assert sum(map(len, indices)) >= (truth <= radius).sum() * (1 if entry.exact else 0.94)


@each_metric("euclidean")
def test_radius_includes_its_border_and_skips_self(entry, metric):
    X = np.array([[0.0, 0], [0, 0], [3, 4], [30, 40]])
    searcher = entry(1, metric=metric).fit(X)
    indices = searcher.radius_neighbors(radius=5, return_distance=False)
    assert [row.tolist() for row in indices] == [[1, 2], [0, 2], [0, 1], []]
    graph = searcher.radius_neighbors_graph(radius=5, mode="distance")
    assert graph.data.tolist() == [0, 5, 0, 5, 5, 5]


@each()
def test_score_is_recall(entry):
    X, Q = entry.data(1500)
    searcher = entry(target_recall=0.7).fit(X)
    assert searcher.score(Q) == checked_recall(searcher.kneighbors(Q), Q, X, entry.metric)

"""What holds of every sketch, alone and inside a searcher."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import checked_recall, dense, true_distances
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from sknnx.compressed import CompressedSearcher
from sknnx.sketching import AsymmetricSketch, JLSketch, ThresholdSamplingSketch

SKETCHES = [
    *(JLSketch(64, kind=kind) for kind in ("rademacher", "gaussian", "sparse", "hadamard")),
    *(AsymmetricSketch(n_mappings=2, support=form) for form in ("exact", "bloom", "dense")),
    ThresholdSamplingSketch(),
    ThresholdSamplingSketch(8, method="priority", sketch_queries=True),
]
each = pytest.mark.parametrize("sketch", SKETCHES, ids=repr)


def seeded(sketch, **params):
    return clone(sketch).set_params(random_state=0, **params)


@pytest.fixture
def rows(rng):
    values = rng.normal(size=(700, 60)) * (rng.random((700, 60)) < 0.15)
    values[::50] = 0
    return sp.csr_array(values)


@parametrize_with_checks(
    [JLSketch(8), AsymmetricSketch(), AsymmetricSketch(non_negative=True), SKETCHES[-2]]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each
def test_codes_depend_on_neither_batch_nor_container_nor_threads(sketch, rows):
    sketch = seeded(sketch, n_jobs=1).fit(rows)
    codes, twin = sketch.transform(rows), pickle.loads(pickle.dumps(sketch))
    assert_array_equal(
        dense(twin.set_params(n_jobs=3).transform(rows[5:9])), dense(codes[5:9])
    )
    assert_allclose(dense(sketch.transform(rows.toarray())), dense(codes), atol=1e-12)
    block = sketch.estimate_distances(rows[:20], codes)
    assert_array_equal(twin.estimate_distances(rows[3:4], codes[7:30]), block[3:4, 7:30])


@each
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine", "inner_product"])
def test_large_sketches_estimate_each_metric_at_any_scale(sketch, metric, rows):
    sketch, X = seeded(sketch, n_components=4096), rows[:40]
    if "n_filter_bits" in sketch.get_params():
        sketch.set_params(n_filter_bits=4096)
        X = abs(X) if sketch.support == "bloom" else X  # Its bounds must allow for 0.
    for scale in (1, 1e-60):
        truth = true_distances(X[:9] * scale, X * scale, metric)
        codes = sketch.fit_transform(X * scale)
        estimates = sketch.estimate_distances(X[:9] * scale, codes, metric=metric)
        assert_allclose(estimates, truth, atol=0.1 * abs(truth).max())


@each
def test_hashed_features_need_no_matrix_over_them(sketch, rows):
    X = sp.csr_array((rows.data, rows.indices << 18, rows.indptr), (700, 2**24))
    tracemalloc.start()
    searcher = CompressedSearcher(encoder=sketch, n_candidates=700).fit(X)
    distances, _ = searcher.kneighbors(X[:10])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**23
    assert not distances[:, 0].any()


@each
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
def test_sketches_nest_in_a_searcher(sketch, metric, rows):
    X, Q = rows[:500], rows[500:]
    searcher = CompressedSearcher(encoder=sketch, metric=metric, random_state=0).fit(X)
    assert checked_recall(searcher.kneighbors(Q), Q, X, metric) >= 0.91


@each
def test_foreign_codes_and_metrics_are_refused(sketch, rows):
    sketch = seeded(sketch).fit(rows)
    with pytest.raises(ValueError, match="codes must be"):
        sketch.estimate_distances(rows, rows)
    with pytest.raises(ValueError, match="metric must be"):
        sketch.estimate_distances(rows, sketch.transform(rows), metric="manhattan")


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *[(JLSketch, name, 0) for name in ("kind", "epsilon", "delta", "n_nonzeros")],
        *[(AsymmetricSketch, name, 0) for name in ("n_mappings", "n_filter_bits")],
        *[(AsymmetricSketch, name, "x") for name in ("support", "non_negative")],
        *[(ThresholdSamplingSketch, name, "x") for name in ("method", "sketch_queries")],
        (ThresholdSamplingSketch, "n_components", 1.5),
    ],
)
def test_bad_parameters_are_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value}).fit(np.eye(3))

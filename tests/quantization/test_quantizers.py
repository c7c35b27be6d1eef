"""What holds of every quantizer."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import manifold, true_distances
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import sknnx
from sknnx.quantization import (
    AdditiveQuantizer,
    OptimizedProductQuantizer,
    ProductQuantizer,
    RaBitQuantizer,
    ResidualQuantizer,
    ScalarQuantizer,
    ScoreAwareQuantizer,
    VectorQuantizer,
)

SEED = {"random_state": 0}
QUANTIZERS = {
    "vector": VectorQuantizer(n_bits=9, **SEED),
    "scalar-4": ScalarQuantizer(n_bits=4),
    "scalar-8": ScalarQuantizer(),
    "product-8": ProductQuantizer(5, **SEED),
    "product-4-rotated": ProductQuantizer(7, n_bits=4, rotate=True, **SEED),
    "optimized": OptimizedProductQuantizer(5, n_bits=4, max_iter=5, **SEED),
    "residual": ResidualQuantizer(3, n_bits=3, **SEED),
    "additive": AdditiveQuantizer(3, n_bits=5, **SEED),
    "score-aware": ScoreAwareQuantizer(5, n_bits=3, **SEED),
    "score-aware-additive": ScoreAwareQuantizer(3, n_bits=4, form="additive", **SEED),
    "rabit-1": RaBitQuantizer(**SEED),
    "rabit-2": RaBitQuantizer(n_bits=2, **SEED),
    "rabit-8": RaBitQuantizer(n_bits=8, **SEED),
}
METRICS = ("euclidean", "sqeuclidean", "cosine", "inner_product")


def each(*skipped):
    names = [name for name in QUANTIZERS if not name.startswith(skipped)]
    return pytest.mark.parametrize("quantizer", names, indirect=True)


@pytest.fixture
def quantizer(request):
    return clone(QUANTIZERS[request.param])


def round_trip(quantizer, X):
    return quantizer.inverse_transform(quantizer.transform(X))


@parametrize_with_checks(list({type(q): q for q in QUANTIZERS.values()}.values()))
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each("rabit")
@pytest.mark.parametrize("with_queries", [False, True])
def test_table_distances_are_those_to_the_decoded_vectors(quantizer, with_queries, level):
    X, Q = manifold(700, 23, n_queries=40)
    Q[0] = 0
    codes = quantizer.fit(X, queries=Q if with_queries else None).transform(X)
    decoded = quantizer.inverse_transform(codes)
    assert codes.shape == (700, quantizer.n_codebooks_)
    assert with_queries or np.mean((X - decoded) ** 2) < 0.6 * X.var(axis=0).mean()
    for metric in METRICS:
        estimates = quantizer.estimate_distances(Q, codes, metric=metric)
        assert_allclose(estimates, true_distances(Q, decoded, metric), atol=1e-4)


@each("rabit")
def test_the_public_codebooks_decode(quantizer):
    X, Q = manifold(300, 11)
    codes = quantizer.fit(X + 3, queries=Q).transform(X + 3)
    words = [book[own] for book, own in zip(quantizer.codebooks_, codes.T, strict=True)]
    vectors = sum(words) if words[0].shape[1] == 11 else np.hstack(words)
    if quantizer.components_ is not None:
        vectors = vectors @ quantizer.components_
    assert_allclose(vectors, quantizer.inverse_transform(codes), atol=1e-4)


@each("rabit", "scalar")
def test_training_never_raises_the_objective(quantizer):
    X, _ = manifold(3000, 16)
    losses = quantizer.fit(X).loss_curve_
    assert len(losses) > 2
    assert (np.diff(losses) <= 0).all()
    assert losses[-1] < losses[0]
    # The curve ends on the loss of what transform really gives.
    residuals = X - round_trip(quantizer, X)
    along = (residuals * X).sum(axis=1) ** 2 / (X**2).sum(axis=1)
    loss = (residuals**2).sum(axis=1) + (
        getattr(quantizer, "parallel_weight_", 1) - 1
    ) * along
    assert losses[-1] == pytest.approx(loss.mean(), rel=1e-3)


@each()
def test_results_do_not_depend_on_threads_batches_or_scale(quantizer):
    X, Q = manifold(4500, 12, n_queries=30)
    quantizer.set_params(**{"n_bits": 4})
    codes = quantizer.set_params(n_jobs=1).fit_transform(X)
    estimates = quantizer.estimate_distances(Q, codes)
    assert_array_equal(quantizer.transform(X[7:10]), codes[7:10])
    assert_array_equal(quantizer.estimate_distances(Q[3:4], codes[5:]), estimates[3:4, 5:])
    assert_array_equal(quantizer.set_params(n_jobs=3).fit_transform(X * 2.0**-90), codes)


@each("score")
def test_an_offset_costs_no_accuracy(quantizer):
    X, _ = manifold(1500, 8)
    errors = [np.mean((round_trip(quantizer.fit(A), A) - A) ** 2) for A in (X, X + 1e8)]
    assert errors[1] < 1.1 * errors[0]


@each()
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 3), (7, 97), (7, 1)])
def test_few_rows_and_constant_columns(quantizer, shape, rng):
    X = rng.normal(size=shape)
    X[:, 1::2] = 7
    codes = quantizer.fit_transform(X)
    assert np.isfinite(quantizer.estimate_distances(X, codes, "cosine")).all()
    if len(X) == 1 or not isinstance(quantizer, ScalarQuantizer | RaBitQuantizer):
        assert_allclose(quantizer.inverse_transform(codes), X, atol=1e-4)


@each()
def test_rows_and_queries_far_outside_the_data(quantizer):
    X, Q = manifold(100, 6, n_queries=5)
    codes = quantizer.fit(X).transform(Q * 1e60)
    assert np.isfinite(quantizer.inverse_transform(codes)).all()
    estimates = quantizer.estimate_distances(Q * 1e60, quantizer.transform(X))
    assert_allclose(estimates, true_distances(Q * 1e60, X, "euclidean"), rtol=1e-5)


@each()
def test_bad_input_is_named_and_changes_nothing(quantizer):
    X, _ = manifold(50, 9)
    with pytest.raises(NotFittedError):
        quantizer.inverse_transform([[0]])
    codes, before = quantizer.fit_transform(X).astype(int), pickle.dumps(quantizer)
    for bad, cause in [
        (codes[0], "shape"),
        (codes[:0], "shape"),
        (np.c_[codes, codes], "shape"),
        (codes + 600, "range"),
        (-1 - codes, "range"),
        (codes + 0.5, "whole"),
        (codes * np.nan, "whole"),
        (codes.astype(str), "whole"),
    ]:
        with pytest.raises(ValueError, match=cause):
            quantizer.inverse_transform(bad)
        with pytest.raises(ValueError, match=cause):
            quantizer.estimate_distances(X, bad)
    with pytest.raises(ValueError, match="inner_product"):
        quantizer.estimate_distances(X, codes, metric="manhattan")
    with pytest.raises(ValueError, match="sparse"):
        quantizer.fit(sp.csr_array(X))
    with pytest.raises(ValueError, match="features"):
        quantizer.fit(X[:, :4], queries=X)
    assert pickle.dumps(quantizer) == before


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (VectorQuantizer, "n_bits", 17),
        (ProductQuantizer, "n_bits", 9),
        (ProductQuantizer, "n_codebooks", 0),
        (ProductQuantizer, "rotate", "yes"),
        (ProductQuantizer, "max_samples", 0.5),
        (OptimizedProductQuantizer, "max_iter", -1),
        (ResidualQuantizer, "beam_width", 0),
        (ScalarQuantizer, "tail", 0.5),
        (ScoreAwareQuantizer, "threshold", 1),
        (ScoreAwareQuantizer, "form", "sum"),
        (ScoreAwareQuantizer, "query_weights", True),
        (RaBitQuantizer, "n_bits", 0),
    ],
)
def test_bad_parameters_are_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value}).fit(np.eye(4))


def test_tables_that_cannot_fit_are_refused():
    with pytest.raises(MemoryError, match="n_codebooks=100000"):
        AdditiveQuantizer(10**5).fit(np.eye(4))


@each()
def test_a_saved_quantizer_answers_alike(quantizer, tmp_path):
    X, Q = manifold(200, 9, n_queries=9)
    codes = quantizer.fit_transform(X)
    sknnx.save(quantizer, tmp_path / "quantizer")
    twin = sknnx.load(tmp_path / "quantizer", mmap=True)
    assert_array_equal(twin.transform(X), codes)
    assert_array_equal(
        twin.estimate_distances(Q, codes), quantizer.estimate_distances(Q, codes)
    )

"""What the book and the papers say of each method."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import manifold, true_distances
from scipy.integrate import quad
from sklearn.cluster import KMeans

from sknnx._core.utils.threads import Workers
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
from sknnx.quantization._codebooks import Codebooks
from sknnx.quantization._score_aware import parallel_weight
from sknnx.quantization._training import Loss, least_squares

SMALL = {"n_bits": 4, "random_state": 0}


def residuals(quantizer, X):
    return X - quantizer.inverse_transform(quantizer.transform(X))


def error(quantizer, X):
    return np.mean(residuals(quantizer.fit(X), X) ** 2)


def test_one_codebook_makes_a_vector_quantizer():
    X, _ = manifold(2000, 13)
    vector, single = VectorQuantizer(**SMALL).fit(X), ProductQuantizer(1, **SMALL).fit(X)
    assert_array_equal(single.codebooks_, vector.codebooks_)
    nearest = true_distances(X, vector.codebooks_[0], "euclidean").argmin(axis=1)
    assert_array_equal(single.transform(X).ravel(), nearest)
    assert vector.loss_curve_[-1] < 1.03 * KMeans(16, random_state=0).fit(X).inertia_ / 2000


def test_repeated_rows_waste_no_word(rng):
    X = np.repeat(rng.normal(size=(16, 4)), [500] * 2 + [1] * 14, axis=0)
    assert error(VectorQuantizer(**SMALL, max_iter=30), X) < 1e-10


def test_rotations_even_out_the_subspaces(rng):
    X = rng.normal(size=(3000, 16)) * np.repeat([10, 1], [4, 12])
    plain, rotated = (
        error(ProductQuantizer(4, rotate=r, **SMALL), X) for r in (False, True)
    )
    optimized = OptimizedProductQuantizer(4, **SMALL)
    assert error(optimized, X) < 0.5 * min(plain, rotated)
    assert rotated < plain
    assert_allclose(optimized.components_ @ optimized.components_.T, np.eye(16), atol=1e-5)


@pytest.mark.parametrize("kind", [OptimizedProductQuantizer, AdditiveQuantizer])
@pytest.mark.parametrize("shape", ["manifold", "cube", "lattice", "few"])
def test_never_worse_than_product_codes_on_the_training_data(kind, shape, rng):
    X = {
        "manifold": manifold(1500, 14)[0],
        "cube": rng.random((1500, 4)),  # Independent features: the best case for PQ.
        "lattice": rng.integers(4, size=(1500, 8)).astype(float),
        "few": rng.normal(size=(40, 3)),
    }[shape]
    plain = error(ProductQuantizer(4, **SMALL), X)
    assert error(kind(4, **SMALL), X) <= plain * (1 + 1e-5) + 1e-12


def test_joint_training_and_wider_beams_lower_the_error():
    X, _ = manifold(3000, 16)
    greedy, wide = (error(ResidualQuantizer(4, beam_width=w, **SMALL), X) for w in (1, 8))
    assert error(AdditiveQuantizer(4, **SMALL), X) < wide < greedy


def test_a_beam_of_every_code_finds_the_best():
    X, Q = manifold(500, 6)
    quantizer = AdditiveQuantizer(3, n_bits=2, random_state=0).fit(X)
    every = quantizer.inverse_transform(list(product(range(4), repeat=3)))
    found = (residuals(quantizer.set_params(beam_width=100), Q) ** 2).sum(axis=1)
    assert_allclose(found, true_distances(Q, every, "sqeuclidean").min(axis=1), atol=1e-5)


def test_codebooks_solve_the_least_squares_problem(rng):
    X, codes = rng.random((400, 5), np.float32), rng.integers(4, size=(400, 3), dtype="u2")
    books = Codebooks.additive([np.zeros((4, 5), np.float32)] * 3)
    design = np.eye(4)[codes].reshape(400, 12)
    fitted = least_squares(books, codes, Loss(X), Workers()).decode(codes)
    assert_allclose(fitted, design @ np.linalg.lstsq(design, X, rcond=None)[0], atol=1e-4)


@pytest.mark.parametrize("n_bits", [4, 8])
def test_scalar_error_is_within_half_a_step(n_bits, rng):
    X = rng.standard_t(3, size=(70_000, 3))  # More rows than the sample has.
    steps = np.ptp(X, axis=0) / (2**n_bits - 1)
    assert (abs(residuals(ScalarQuantizer(n_bits=n_bits).fit(X), X)) <= 0.501 * steps).all()
    clipped = ScalarQuantizer(n_bits=n_bits, tail=0.01).fit(X)
    assert np.median(abs(residuals(clipped, X))) < steps.min() / 20


@pytest.mark.parametrize(
    "kind", [ProductQuantizer, OptimizedProductQuantizer, AdditiveQuantizer]
)
def test_sample_queries_lower_the_error_of_their_products(kind, rng):
    X = rng.normal(size=(2000, 16))
    Q = rng.normal(size=(1000, 16)) * np.tile([5, 0.3, 0.3, 0.3], 4)
    plain, aware = (
        np.mean((residuals(kind(4, **SMALL).fit(X, queries=queries), X) @ Q[500:].T) ** 2)
        for queries in (None, Q[:500])
    )
    assert aware < 0.3 * plain


@pytest.mark.parametrize("d", [2, 10, 100, 1000])
@pytest.mark.parametrize("threshold", [0, 0.1, 0.3, 0.7])
def test_the_anisotropic_weight_is_the_ratio_of_the_integrals(d, threshold):
    def integral(function):
        return quad(function, 0, np.arccos(threshold), epsabs=0)[0]

    parallel = integral(lambda x: np.sin(x) ** (d - 2) - np.sin(x) ** d)
    orthogonal = integral(lambda x: np.sin(x) ** d) / (d - 1)
    assert parallel_weight(threshold, d) == pytest.approx(parallel / orthogonal, rel=1e-6)


def test_the_anisotropic_weight_tends_to_its_limit():
    assert parallel_weight(0.3, 100) == pytest.approx(11.8, abs=0.05)
    for threshold in (0.3, 0.999):
        limit = 49_999 * threshold**2 / (1 - threshold**2)
        assert parallel_weight(threshold, 50_000) == pytest.approx(limit, rel=1e-3)


@pytest.mark.parametrize(
    ("form", "kind"), [("product", ProductQuantizer), ("additive", AdditiveQuantizer)]
)
def test_score_aware_codes_keep_the_high_scores(form, kind, rng):
    X, Q = np.split(rng.normal(size=(3200, 32)), [3000])
    best = np.argsort(-Q @ X.T)[:, :10]
    aware, plain = (
        np.mean(np.take_along_axis(Q @ residuals(quantizer.fit(X), X).T, best, axis=1) ** 2)
        for quantizer in (
            ScoreAwareQuantizer(8, form=form, threshold=0.4, **SMALL),
            kind(8, **SMALL),
        )
    )
    assert aware < 0.7 * plain


def test_query_weights_favour_the_rows_that_queries_want(rng):
    X, Q = rng.normal(size=(3000, 16)), rng.normal(size=(600, 16)) + 1
    best = np.argsort(-Q[400:] @ X.T)[:, :10]
    errors = []
    for weighted in (False, True):
        quantizer = ScoreAwareQuantizer(4, query_weights=weighted, **SMALL)
        products = Q[400:] @ residuals(quantizer.fit(X, queries=Q[:400]), X).T
        errors.append(np.mean(np.take_along_axis(products, best, axis=1) ** 2))
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("metric", ["sqeuclidean", "inner_product"])
def test_rabit_errors_halve_with_each_bit_and_keep_their_bound(metric):
    X, Q = manifold(400, 97, n_queries=50)
    sizes = []
    for n_bits in range(1, 9):
        quantizer = RaBitQuantizer(n_bits=n_bits, random_state=0)
        codes = quantizer.fit_transform(X)
        assert codes.shape[1] == -(-97 * n_bits // 8) + 8
        errors = quantizer.estimate_distances(Q, codes, metric) - true_distances(
            Q, X, metric
        )
        bounds = quantizer.error_bounds(Q, codes, metric, delta=0.2)
        assert 0.01 < np.mean(abs(errors) > bounds) < 0.2
        sizes.append(errors.std())
    assert_allclose(np.divide(sizes[1:], sizes[:-1]), 0.52, atol=0.08)


def test_rabit_is_unbiased_over_the_rotation():
    X, Q = manifold(6, 16, n_queries=4)
    quantizers = [RaBitQuantizer(random_state=seed).fit(X) for seed in range(300)]
    estimates = np.array(
        [own.estimate_distances(Q, own.transform(X), "inner_product") for own in quantizers]
    )
    errors = estimates.mean(axis=0) + Q @ X.T
    assert (abs(errors) < 4 * estimates.std(axis=0) / np.sqrt(300)).all()


def test_rabit_refuses_a_broken_norm():
    quantizer = RaBitQuantizer().fit(np.eye(8))
    with pytest.raises(ValueError, match="norm"):
        quantizer.inverse_transform(np.full((1, 9), 255))

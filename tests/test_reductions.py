import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import dense, manifold, true_distances
from sklearn.utils.estimator_checks import parametrize_with_checks

from sknnx import reductions as r

X, Q = manifold(90, 7, n_queries=20)
X *= np.random.default_rng(0).uniform(1, 30, (90, 1))


@pytest.mark.parametrize(
    ("reduction", "source", "target", "width"),
    [
        (r.CosineToInnerProduct, "cosine", "inner_product", 7),
        (r.EuclideanToInnerProduct, "euclidean", "inner_product", 8),
        (r.InnerProductToEuclidean, "inner_product", "euclidean", 8),
        (r.InnerProductToEuclidean, "inner_product", "cosine", 8),
        (r.InnerProductToSparseEuclidean, "inner_product", "euclidean", 97),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_ranking_survives(reduction, source, target, width, form):
    fitted = reduction().fit(form(X))
    rows, queries = fitted.transform(form(X)), fitted.transform_queries(form(Q))
    assert rows.shape[1] == len(fitted.get_feature_names_out()) == width
    assert sp.issparse(rows) == (form is sp.csr_array or width == 97)
    assert_array_equal(
        true_distances(queries, rows, target).argsort(),
        true_distances(Q, X, source).argsort(),
    )
    zeros = form(np.zeros((3, 7), np.float32))
    mapped = reduction().fit_transform(zeros)
    assert mapped.dtype == np.float32
    assert np.isfinite(dense(mapped)).all()


def test_own_axes_keep_the_products_between_rows():
    fitted = r.InnerProductToSparseEuclidean().fit(X)
    mapped, apart = fitted.transform(X), ~np.eye(len(X), dtype=bool)
    expected = 2 - 2 * X @ X.T / fitted.max_norm_**2
    assert_allclose(true_distances(mapped, mapped, "sqeuclidean")[apart], expected[apart])


def test_rows_without_an_image_are_refused():
    with pytest.raises(ValueError, match="longest fitted row"):
        r.InnerProductToEuclidean().fit(X).transform(2 * X)
    with pytest.raises(ValueError, match="own axis"):
        r.InnerProductToSparseEuclidean().fit(X).transform(X[:5])
    with pytest.raises(ValueError, match="do not fit float32"):
        r.EuclideanToInnerProduct().fit_transform((X * 1e20).astype(np.float32))


@parametrize_with_checks(
    [r.CosineToInnerProduct(), r.EuclideanToInnerProduct(), r.InnerProductToEuclidean()],
    expected_failed_checks=lambda reduction: (
        {"check_fit_idempotent": "Rows longer than the fitted ones cannot be mapped."}
        if isinstance(reduction, r.InnerProductToEuclidean)
        else {}
    ),
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)

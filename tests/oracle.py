"""What is right, from SciPy in float64, and data to ask it about."""

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist


def dense(X):
    return np.asarray(X.toarray() if sp.issparse(X) else X, dtype=float)


def true_distances(Q, X, metric, p=2):
    Q, X = dense(Q), dense(X)
    if metric == "inner_product":
        return -Q @ X.T
    if metric == "cosine":
        return np.nan_to_num(cdist(Q, X, "cosine"), nan=1.0).clip(0)
    if metric == "jaccard":
        return cdist(Q != 0, X != 0, "jaccard")
    if metric == "minkowski":
        return cdist(Q, X, metric, p=p)
    return cdist(Q, X, "cityblock" if metric == "manhattan" else metric)


def checked_recall(found, Q, X, metric, p=2):
    """Assert what must hold of any answer, and return its recall."""
    distances, indices = found
    k = indices.shape[1]
    assert indices.dtype == np.int64
    assert distances.shape == indices.shape == (Q.shape[0], k)
    assert indices.min() >= 0
    assert (np.diff(np.sort(indices)) > 0).all()
    assert np.isfinite(distances).all()
    assert_array_equal(np.lexsort((indices, distances)), np.indices(indices.shape)[1])
    truth = true_distances(Q, X, metric, p)
    rounding = {"cosine": 1e-13, "inner_product": 1e-13 * abs(truth).max()}.get(metric, 0)
    of_found = np.take_along_axis(truth, indices, axis=1)
    assert_allclose(distances, of_found, rtol=1e-12, atol=rounding)
    kth = np.partition(truth, k - 1)[:, k - 1 : k]
    return np.mean(of_found <= kth + 1e-12 * abs(kth) + rounding)


def assert_same(found, expected):
    assert_array_equal(found[1], expected[1])
    assert_array_equal(found[0], expected[0])


def manifold(n, d, seed=0, n_queries=200, latent=8):
    """Rows and queries of low intrinsic dimension, as real data is."""
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(n + n_queries, latent))
    points = np.sin(hidden @ rng.normal(size=(latent, d)) / 3) + 0.1
    points += 0.02 * rng.normal(size=points.shape)
    return points[:n], points[n:]

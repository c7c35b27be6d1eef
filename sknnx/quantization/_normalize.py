"""Preparing rows for quantization (centring, rotating), and turning scores to distances."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.transforms.normalizer import NormalizedQueries, Normalizer
from .._core.utils.arrays import row_norms
from .._core.utils.threads import Workers
from ._codebooks import Basis, even_bounds


def aside(decompose: Callable[[np.ndarray], Any], matrix: np.ndarray) -> Any:
    """Decompose a large matrix on another thread, so that this one can take Ctrl-C."""
    return Workers().map(lambda _: decompose(matrix), 1, len(matrix) ** 3 / 100)[0]


def centered_normalizer(X: np.ndarray, metric: str, workers: Workers) -> Normalizer:
    """A normalizer centred on the mean of the rows, far outliers aside."""
    normalizer = Normalizer.fit(X, metric, workers.quiet)
    vectors = normalizer.rows(X, np.arange(0, len(X), len(X) // 4096 + 1))
    norms = row_norms(vectors)
    mean = vectors[norms <= 8 * np.median(norms)].mean(axis=0, dtype=float, keepdims=True)
    return replace(normalizer, offset=normalizer.restore(mean)[0])


def unpadded(normalizer: Normalizer, vectors: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(vectors[:, : len(normalizer.offset)])


def distances_from(
    scores: np.ndarray,
    normalizer: Normalizer,
    Q: np.ndarray,
    normalized: NormalizedQueries,
    metric: str,
) -> np.ndarray:
    """Turn normalized scores, one row a query, into distances, in place."""
    offset, slack, gain, shift = normalized.terms.T[:, :, None]
    if normalizer.metric == "inner_product":
        scores -= shift
        if metric == "cosine":  # Of unit rows.
            return np.clip(1 + scores / normalizer.scale, 0, 2, out=scores)
        return np.divide(scores, np.where(gain > 0, gain, np.inf), out=scores)
    scores += offset
    scores /= gain
    # These queries were pulled in: from so far, all rows are at one distance.
    is_far = np.isinf(slack[:, 0])
    if is_far.any():
        scores[is_far] = row_norms(Q[is_far] - normalizer.offset)[:, None] ** 2
    np.clip(scores, 0, 2 if metric == "cosine" else None, out=scores)
    return np.sqrt(scores, out=scores) if metric == "euclidean" else scores


def query_basis(queries: np.ndarray, n_blocks: int = 1) -> Basis:
    """The basis in which squared error is the mean squared error of inner products.

    That is the root of the queries' second moments, within each of the subspaces of a
    product quantizer. They are shrunk towards the identity, the more the fewer the
    queries, so that no direction is given up.
    """
    n, d = queries.shape
    moments = queries.T.astype(float) @ queries
    moments /= np.trace(moments) / d or 1
    forward, dual = np.zeros((2, d, d), np.float32)
    for first, last in pairwise(even_bounds(d, min(n_blocks, d))):
        block = (slice(first, last),) * 2
        values, axes = aside(np.linalg.eigh, moments[block])
        roots = np.sqrt(values.clip(0) + len(values) / (len(values) + n))
        forward[block], dual[block] = (axes * roots) @ axes.T, (axes / roots) @ axes.T
    return Basis(forward.copy(), dual.copy(), is_orthogonal=False)


def random_rotation(d: int, rng: np.random.Generator) -> Basis:
    rotation, triangle = aside(np.linalg.qr, rng.standard_normal((d, d)))
    return Basis.of(rotation * np.sign(np.diag(triangle)))


def principal_basis(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All principal axes as columns, widest first, and their relative variances."""
    centered = vectors - vectors.mean(axis=0)
    centered /= np.abs(centered).max() or 1
    variances, axes = aside(np.linalg.eigh, (centered.T @ centered).astype(float))
    return np.ascontiguousarray(axes[:, ::-1], np.float32), variances[::-1]

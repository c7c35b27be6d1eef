"""Into a frame and out again: rows, queries, and the distances that scores stand for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.frame import Frame, FramedQueries
from .._core.threads import Workers
from .._core.vectors import row_norms
from ._codebooks import Basis, even_bounds


def aside(decompose: Callable[[np.ndarray], Any], matrix: np.ndarray) -> Any:
    """Decompose a large matrix on another thread, so that this one can take Ctrl-C."""
    return Workers().map(lambda _: decompose(matrix), 1, len(matrix) ** 3 / 100)[0]


def centered_frame(X: np.ndarray, metric: str, workers: Workers) -> Frame:
    """A frame around the mean of the rows, far outliers aside."""
    frame = Frame.fit(X, metric, workers.quiet)
    vectors = frame.rows(X, np.arange(0, len(X), len(X) // 4096 + 1))
    norms = row_norms(vectors)
    mean = vectors[norms <= 8 * np.median(norms)].mean(axis=0, dtype=float, keepdims=True)
    return replace(frame, offset=frame.restore(mean)[0])


def unpadded(frame: Frame, vectors: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(vectors[:, : len(frame.offset)])


def distances_from(
    scores: np.ndarray, frame: Frame, Q: np.ndarray, framed: FramedQueries, metric: str
) -> np.ndarray:
    """Turn the frame's scores, one row a query, into distances, in place."""
    lack, slack, gain, shift = framed.terms.T[:, :, None]
    if frame.metric == "inner_product":
        scores -= shift
        if metric == "cosine":  # Of unit rows.
            return np.clip(1 + scores / frame.scale, 0, 2, out=scores)
        return np.divide(scores, np.where(gain > 0, gain, np.inf), out=scores)
    scores += lack
    scores /= gain
    # The frame has pulled these queries in: from so far, all rows are at one distance.
    is_far = np.isinf(slack[:, 0])
    if is_far.any():
        scores[is_far] = row_norms(Q[is_far] - frame.offset)[:, None] ** 2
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

"""Out-of-distribution queries, made from the rows, for calibration to measure.

No row is a copy of one, so they are as new to an index as a user's queries, however many
copies the rows have among themselves.
"""

import numpy as np
import scipy.sparse as sp

from .._core.distances.brute_force import BruteForce
from .._core.distances.metrics import Metric
from .._core.utils.arrays import Matrix, unit_rows
from .._core.utils.threads import Workers

_N_SOURCES = 1024


def synthetic_queries(
    X: Matrix, metric: str, n: int, keeps_values: bool, rng: np.random.Generator
) -> list[Matrix]:
    """A few kinds of n queries each, ever less like the rows.

    With ``keeps_values``, a dense query has only values that its features have in X.
    """
    rows = X[np.sort(rng.choice(X.shape[0], min(_N_SOURCES, X.shape[0]), replace=False))]
    if sp.issparse(rows):
        return _sparse_kinds(rows, n, rng)
    m, d = rows.shape
    features, workers = np.arange(d), Workers()
    if keeps_values or metric in ("hamming", "jaccard"):
        parents = np.take_along_axis(
            rng.integers(m, size=(n, 4)), rng.integers(4, size=(n, d)), axis=1
        )
        return [rows[parents, features], rows[rng.integers(m, size=(n, d)), features]]
    rows = unit_rows(rows.astype(float)) if metric == "cosine" else rows.astype(float)
    center = np.sort(rows, axis=0)[m // 100 : m - m // 100].mean(axis=0)

    def mixed(vectors: np.ndarray) -> np.ndarray:
        return center + sum(vectors[rng.integers(m, size=n)] for _ in range(8)) / np.sqrt(8)

    # The rows' covariance without their clusters; only what sets a row apart from its
    # neighbours; and far out, in any direction.
    nearby = BruteForce.build(rows, Metric("euclidean"), workers).search(
        rows, min(9, m), workers
    )[1]
    residuals = rows - sum(rows[others] for others in nearby.T[1:]) / max(min(8, m - 1), 1)
    shuffled = rows[rng.integers(m, size=(n, d)), features] - center
    return [mixed(rows - center), mixed(residuals), center + 3 * shuffled]


def _sparse_kinds(rows: Matrix, n: int, rng: np.random.Generator) -> list[Matrix]:
    """Random halves of two rows; and as many entries as a row has, from all over."""
    mixed = rows[rng.integers(rows.shape[0], size=2 * n)]
    mixed.data = mixed.data * rng.integers(2, size=mixed.nnz).astype(mixed.dtype)
    scattered = rows[rng.integers(rows.shape[0], size=n)]
    entries = rng.integers(max(rows.nnz, 1), size=scattered.nnz)
    parts = rows.data[entries], rows.indices[entries], scattered.indptr
    kinds = [mixed[:n] + mixed[n:], sp.csr_array(parts, shape=scattered.shape)]
    for kind in kinds:
        kind.sum_duplicates()
    return kinds

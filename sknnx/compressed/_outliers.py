"""Rows that codes describe badly: far outliers, and late rows unlike the first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._core.transforms.normalizer import Normalizer
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ..quantization._engine import CHUNK_ENTRIES
from ._residual_encoder import ResidualEncoder

_MOST_OUTLIERS = 32
_N_SAMPLES = 256


@stored("outlier_tracker")
@dataclass(frozen=True)
class OutlierTracker:
    rows: np.ndarray  # The rows so far out that a query always measures them.
    threshold: float  # The squared norm from which a row is one.
    tolerance: float  # The squared error from which a late row counts.
    n_late: float = 0.0  # About how many of those there are.

    @classmethod
    def find(
        cls, encoder: ResidualEncoder, X: np.ndarray, labels: np.ndarray, workers: Workers
    ) -> OutlierTracker:
        rows = np.arange(len(X))
        squares = _squares(encoder.normalizer, X, rows, workers)
        threshold = 64 * float(np.quantile(squares, 0.9))
        tolerance = 4 * float(
            np.quantile(_sample_errors(encoder, X, labels, workers), 0.95)
        )
        return cls(_farthest(rows, squares, threshold), threshold, tolerance)

    def updated(
        self,
        encoder: ResidualEncoder,
        X: np.ndarray,
        kept: np.ndarray,
        new: np.ndarray,
        labels: np.ndarray,
        workers: Workers,
    ) -> OutlierTracker:
        n_kept, n_late = int(np.count_nonzero(kept)), self.n_late * float(kept.mean())
        if len(new):
            errors = _sample_errors(encoder, new, labels, workers)
            n_late += len(new) * float(np.mean(errors > self.tolerance))
        old = (kept.cumsum() - 1)[self.rows[kept[self.rows]]]
        rows = np.r_[old, n_kept + np.arange(len(new))]
        if len(X) and len(rows):
            rows = _farthest(
                rows, _squares(encoder.normalizer, X, rows, workers), self.threshold
            )
        # With the rows dropped, none can be measured.
        return replace(self, rows=rows if len(X) else rows[:0].copy(), n_late=n_late)


def _squares(
    normalizer: Normalizer, X: np.ndarray, rows: np.ndarray, workers: Workers
) -> np.ndarray:
    def measure(part: slice) -> np.ndarray:
        vectors = normalizer.rows(X, rows[part])
        return np.einsum("ij,ij->i", vectors, vectors)

    most = CHUNK_ENTRIES // normalizer.width + 1
    return np.concatenate(workers.map(measure, len(rows), normalizer.width, most=most))


def _farthest(rows: np.ndarray, squares: np.ndarray, threshold: float) -> np.ndarray:
    (far,) = (squares > threshold).nonzero()
    return rows[far[np.argsort(-squares[far], kind="stable")[:_MOST_OUTLIERS]]]


def _sample_errors(
    encoder: ResidualEncoder, X: np.ndarray, labels: np.ndarray, workers: Workers
) -> np.ndarray:
    rows = np.arange(0, len(X), len(X) // _N_SAMPLES + 1)
    rows = rows[np.argsort(labels[rows, 0], kind="stable")]

    def measure(part: slice) -> np.ndarray:
        return encoder.errors(X[rows[part]], labels[rows[part], 0])

    most = _N_SAMPLES if len(encoder.quantizers) == 1 else 8
    return np.concatenate(workers.map(measure, len(rows), encoder.cost, most=most))

"""Recall against effort, for several numbers of neighbours."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

# The target is met with this many standard errors to spare.
_DEVIATIONS = 1.25


@dataclass(frozen=True)
class RecallCurve:
    """Both tables have a row for each of ``ks`` and a column for each of ``efforts``."""

    ks: np.ndarray
    efforts: np.ndarray
    recalls: np.ndarray
    assured: np.ndarray  # The recalls less their margins of error.

    @classmethod
    def from_samples(
        cls, ks: np.ndarray, efforts: np.ndarray, samples: Iterable[np.ndarray]
    ) -> RecallCurve:
        """Summarise, for each k, every sample query's recall (rows) at every effort."""
        recalls, assured = [], []
        for sample in samples:
            # The extra variance keeps a few lucky queries from looking certain.
            variance = sample.var(axis=0) + 0.25 / len(sample)
            recalls.append(sample.mean(axis=0))
            assured.append(recalls[-1] - _DEVIATIONS * np.sqrt(variance / len(sample)))
        rising = np.maximum.accumulate(assured, axis=1)
        return cls(ks, efforts.astype(float), np.array(recalls), rising)

    @classmethod
    def from_needs(
        cls,
        ks: np.ndarray,
        efforts: np.ndarray,
        needed: np.ndarray | Callable[[int], np.ndarray],
        distances: np.ndarray,
    ) -> RecallCurve:
        """Summarise the least effort that finds each true neighbour of each query.

        If that depends on k, ``needed`` is a function of it.
        """
        shape = (len(distances), len(efforts))

        def recalls(k: int) -> np.ndarray:
            is_hit = distances <= distances[:, k - 1 : k]  # Ties count too.
            needs = (needed(k) if callable(needed) else needed)[is_hit]
            cells = np.searchsorted(efforts, needs) + shape[1] * is_hit.nonzero()[0]
            counts = np.bincount(cells, minlength=shape[0] * shape[1])
            return np.minimum(counts.reshape(shape).cumsum(axis=1), k) / k

        return cls.from_samples(ks, efforts, map(recalls, ks))

    def least_effort(self, target: float, k: int) -> float:
        """The effort at which k neighbours meet the target, or else the greatest."""
        above = int(np.searchsorted(self.ks, k))
        if above == len(self.ks):
            # Effort grows no faster than k, so this errs on the side of recall.
            return self._row_effort(target, -1) * k / self.ks[-1]
        high = self._row_effort(target, above)
        if self.ks[above] == k:
            return high
        low, (k_low, k_high) = self._row_effort(target, above - 1), self.ks[above - 1 :][:2]
        # Effort is concave in k: against log k, a straight line stays above it.
        return low + (high - low) * np.log(k / k_low) / np.log(k_high / k_low)

    def _row_effort(self, target: float, row: int) -> float:
        column = int(np.searchsorted(self.assured[row], target))
        if column in (0, len(self.efforts)):
            return float(self.efforts[-bool(column)])
        span = slice(column - 1, column + 1)
        return float(np.interp(target, self.assured[row, span], self.efforts[span]))

    def recall_at(self, effort: float, k: int) -> float:
        effort *= min(self.ks[-1] / k, 1) if effort < self.efforts[-1] else 1
        by_k = [np.interp(effort, self.efforts, row) for row in self.recalls]
        return float(np.interp(np.log(k), np.log(self.ks), by_k))

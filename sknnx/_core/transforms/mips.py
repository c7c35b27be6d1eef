"""Coordinates in which search is Euclidean, for methods that split space by hyperplanes.

Cosine needs only unit rows. Maximum inner product search (MIPS) is reduced to Euclidean
search: rows are centred, which keeps their ranking, and then lifted by one coordinate onto
the sphere that holds the longest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..utils.arrays import row_norms
from ..utils.threads import Workers
from ..versioning import stored
from .normalizer import Normalizer


@stored("mips_transform")
@dataclass(frozen=True)
class MIPSTransform:
    normalizer: Normalizer
    sphere: float | None = None  # The radius that rows are lifted to, if they are.

    @classmethod
    def fit(cls, X: np.ndarray, metric: str, workers: Workers) -> MIPSTransform:
        normalizer = Normalizer.fit(X, metric, workers)
        if metric != "inner_product":
            return cls(normalizer)
        max_norms = workers.map(
            lambda part: row_norms(normalizer.rows(X[part], np.arange(len(X[part])))).max(),
            len(X),
            2 * normalizer.width,
            most=4096,
        )
        return cls(normalizer, float(max(max_norms)))

    def rows(self, X: np.ndarray) -> np.ndarray:
        vectors = self.normalizer.rows(X, np.arange(len(X)))
        if self.sphere is None:
            return vectors
        lifted = np.pad(vectors, ((0, 0), (0, 8)))
        lifted[:, -1] = np.sqrt(np.maximum(self.sphere**2 - row_norms(vectors) ** 2, 0))
        return lifted

    def queries(self, Q: np.ndarray) -> np.ndarray:
        vectors = self.normalizer.queries(Q).vectors
        if self.sphere is None:
            return vectors
        return np.pad(vectors * np.float32(self.sphere), ((0, 0), (0, 8)))

"""Rows under any encoder, scanned through its ``estimate_distances`` in blocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.direct import measure_bounded, measure_listed
from .._core.metrics import Metric
from .._core.ruler import make_ruler
from .._core.threads import Workers, stop_flag
from .._core.vectors import Matrix, Neighbors, empty_neighbors

_BLOCK_ROWS = 2**13


def keep_best(
    found: Neighbors, distances: np.ndarray, rows: np.ndarray, k: int
) -> Neighbors:
    """Merge a block of distances to later rows into the k best so far."""
    distances = np.hstack([found[0], distances])
    rows = np.hstack([found[1], np.broadcast_to(rows, (len(distances), rows.shape[-1]))])
    best, places = empty_neighbors(len(distances), min(k, distances.shape[1]))
    measure_bounded(None, np.ascontiguousarray(distances), best, places)
    return best, np.take_along_axis(rows, places, axis=1)


@dataclass(frozen=True)
class EncodedRows:
    encoder: Any
    codes: Matrix
    metric: str

    @classmethod
    def build(cls, X: Matrix, encoder: Any, metric: str, workers: Workers) -> EncodedRows:
        n, parts = X.shape[0], []
        progress = workers.stage("encoding", n).progress
        for first in range(0, n, _BLOCK_ROWS):
            part = encoder.transform(X[first : first + _BLOCK_ROWS])
            parts.append(part if sp.issparse(part) else np.asarray(part))
            if progress:
                progress.advance(part.shape[0])
        codes = sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.vstack(parts)
        return cls(encoder, codes, metric)

    @property
    def cost(self) -> float:
        """Rough nanoseconds to scan for one query."""
        return 10 * self.codes.shape[0] + self.codes.size / 4

    def batch_size(self, count: int) -> int:
        """The most queries to scan for at once."""
        return 2**21 // (_BLOCK_ROWS + count) + 1

    def ranking(self, Q: Matrix, count: int) -> np.ndarray:
        return self._least(Q, count)[1]

    def measure(self, X: Matrix, Q: Matrix, k: int, count: int) -> Neighbors:
        """The k nearest of the ``count`` rows with the least estimates."""
        found = empty_neighbors(Q.shape[0], k)
        measure_listed(
            make_ruler(Metric(self.metric), X, Q), self.ranking(Q, count), *found
        )
        return found

    def estimate(self, Q: Matrix, k: int) -> Neighbors:
        """The k least estimates of each query, and their rows."""
        distances, rows = self._least(Q, k)
        if self.metric != "inner_product":
            distances = distances.clip(0)
        if self.metric == "euclidean":
            distances = np.sqrt(distances)
        return distances, np.take_along_axis(rows, np.lexsort((rows, distances)), axis=1)

    def _least(self, Q: Matrix, k: int) -> Neighbors:
        # A squared estimate may be negative, which its root would turn into a tie.
        metric = "sqeuclidean" if self.metric == "euclidean" else self.metric
        n, found = self.codes.shape[0], empty_neighbors(Q.shape[0], 0)
        step = max(_BLOCK_ROWS, k)
        for first in range(0, n, step):
            rows = np.arange(first, min(first + step, n))
            codes = self.codes if n <= step else self.codes[first : first + step]
            block = self.encoder.estimate_distances(Q, codes, metric=metric)
            if np.shape(block) != (Q.shape[0], len(rows)) or not np.isfinite(block).all():
                raise ValueError(
                    f"{type(self.encoder).__name__}.estimate_distances must give one "
                    "finite number for each query and code. If the data's values are "
                    "very large, rescale it."
                )
            found = keep_best(found, block, rows, k)
            if stop_flag()[0]:
                break
        return found

"""Choosing the lists that a query scans: the book's routing function.

A query deep inside one cluster needs fewer lists than one on a border. So each list
gets a key, its score's gap to the nearest list's times a power of its rank, and is
scanned if the key is under a bar. The bar is set so that typical queries scan
``n_probes`` lists on average. That takes 10 to 25% fewer rows than a fixed count for
the same recall, and makes the effort continuous.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil

import numpy as np
from sklearn.base import clone

from .._core.kmeans import Centroids
from .._core.threads import Workers
from ..base import NeighborsSearcher
from ..base._approximate import effort_ladder

_RANK_POWER = 0.55
_STRETCH = 2.5  # No query scans more than this many times the average.


def longest_route(n_probes: float, n_clusters: int) -> int:
    return min(int(_STRETCH * n_probes) if n_probes > 1 else 1, n_clusters)


@dataclass(frozen=True)
class Router(Centroids):
    """Centroids that a searcher may search in place of the scan."""

    searcher: NeighborsSearcher | None = None

    @classmethod
    def fit(
        cls, vectors: np.ndarray, metric: str, searcher: NeighborsSearcher | None
    ) -> Router:
        if searcher is not None:
            searcher = clone(searcher).set_params(metric=metric).fit(vectors)
        return cls(vectors, Centroids.of(vectors, metric).table, searcher)

    @property
    def is_product(self) -> bool:
        return self.table.frame.metric == "inner_product"

    def nearest(
        self, vectors: np.ndarray, k: int, workers: Workers
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.searcher is None:
            return super().nearest(vectors, k, workers)
        scores, labels = self.searcher._neighbors(vectors, k, workers)
        return scores if self.is_product else scores**2, labels.astype(np.int32)

    def keys(
        self, vectors: np.ndarray, k: int, workers: Workers
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ascending keys and the labels of each query's k nearest lists."""
        scores, labels = self.nearest(vectors, k, workers)
        keys = scores - scores[:, :1]
        if not self.is_product:
            keys /= np.maximum(scores, np.finfo(np.float32).tiny)
        keys *= np.arange(1, k + 1, dtype=np.float32) ** _RANK_POWER
        return keys, labels


@dataclass(frozen=True)
class Bars:
    """The bar on keys for each average number of lists."""

    n_probes: np.ndarray
    bars: np.ndarray

    @classmethod
    def fit(cls, keys: np.ndarray) -> Bars:
        """Learn from the keys of all lists for some typical queries."""
        n_queries, n_clusters = keys.shape
        n_probes = effort_ladder(8 * n_clusters, 1.05) / 8
        n_probes = np.union1d(n_probes[n_probes >= 1], [1])
        positions = (n_probes * n_queries).astype(int) - 1
        return cls(n_probes, np.sort(keys, axis=None)[positions])

    def trim(self, routes: np.ndarray, keys: np.ndarray, n_probes: float) -> None:
        """Strike from the routes the lists that the effort does not cover."""
        shortest = ceil(n_probes / _STRETCH)
        is_over = keys[:, shortest:] > np.interp(n_probes, self.n_probes, self.bars)
        routes[:, shortest:][is_over] = -1

    def least_probes(self, keys: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """The effort from which `trim` keeps lists of these keys and ranks (from 0)."""
        by_key = np.interp(keys, self.bars, self.n_probes, right=np.inf)
        earliest = np.maximum((ranks + 1) / _STRETCH, 1 + 1e-6)
        return np.where(ranks > 0, np.clip(by_key, earliest, ranks * _STRETCH + 1e-6), 1)

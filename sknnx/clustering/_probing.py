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

from .._core.lists.kmeans import Centroids
from .._core.lists.pca import PCAProjection
from .._core.utils.threads import Workers
from .._core.versioning import stored
from .._legacy import NeighborsSearcher
from .._legacy._approximate import effort_ladder

_RANK_POWER = 0.55
_STRETCH = 2.5  # No query scans more than this many times the average.


@stored("coarse_quantizer")
@dataclass(frozen=True)
class CoarseQuantizer(Centroids):
    """Centroids that a searcher may search in place of the scan."""

    searcher: NeighborsSearcher | None = None

    @classmethod
    def fit(
        cls, vectors: np.ndarray, metric: str, searcher: NeighborsSearcher | None
    ) -> CoarseQuantizer:
        if searcher is not None:
            searcher = clone(searcher).set_params(metric=metric).fit(vectors)
        return cls(vectors, Centroids.of(vectors, metric).table, searcher)

    @property
    def is_product(self) -> bool:
        return self.table.normalizer.metric == "inner_product"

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


@stored("probe_thresholds")
@dataclass(frozen=True)
class ProbeThresholds:
    """The bar on keys for each average number of lists."""

    n_probes: np.ndarray
    bars: np.ndarray

    @classmethod
    def fit(cls, keys: np.ndarray) -> ProbeThresholds:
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


@stored("probe_selector")
@dataclass(frozen=True)
class ProbeSelector:
    pca: PCAProjection  # Where the centroids are.
    router: CoarseQuantizer
    bars: ProbeThresholds

    @classmethod
    def fit(
        cls,
        pca: PCAProjection,
        router: CoarseQuantizer,
        typical: np.ndarray,
        workers: Workers,
    ) -> ProbeSelector:
        keys = router.keys(pca(typical), len(router.vectors), workers)[0]
        return cls(pca, router, ProbeThresholds.fit(keys))

    @property
    def n_lists(self) -> int:
        return len(self.router.vectors)

    def longest(self, effort: float) -> int:
        return min(int(_STRETCH * effort) if effort > 1 else 1, self.n_lists)

    def cost(self, effort: float) -> float:
        return self.router.cost(self.longest(effort))

    def write(self, images: np.ndarray, effort: float, routes: np.ndarray) -> None:
        """Fill in the routes of queries in the subspace. A short one ends with -1."""
        if effort >= self.n_lists:
            routes[:] = np.arange(self.n_lists)
            return
        keys, routes[:] = self.router.keys(images, routes.shape[1], Workers())
        self.bars.trim(routes, keys, effort)

    def order(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each query, the keys and the labels of all lists, the nearest first."""
        return self.router.keys(self.pca(vectors), self.n_lists, Workers())

    def ranks(
        self, vectors: np.ndarray, labels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each query, the key and the rank of the first of each set of its labels."""
        keys, routes = self.order(vectors)
        ranks, rows = np.empty_like(routes), np.arange(len(routes))[:, None]
        ranks[rows, routes] = np.arange(self.n_lists)
        first = ranks[rows[..., None], labels].min(axis=2)
        return keys[rows, first], first

    def needed(self, vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The least effort at which each query meets each set of its labels."""
        return np.minimum(
            self.bars.least_probes(*self.ranks(vectors, labels)), self.n_lists
        )

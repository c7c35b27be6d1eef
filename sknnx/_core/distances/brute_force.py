"""Exact search over all rows, by the quickest method that the metric allows.

`BruteSearcher` is built on it, and it gives the ground truth for measuring recall.

================================  =====================================================
dense; Euclidean, cosine, inner   scan 8-bit codes, re-rank within their error bound
sparse; the same metrics          a sparse product, re-ranked within its rounding error
other compiled metrics            every distance, tile by tile
callables, SciPy's, precomputed   blocks of the distance matrix
================================  =====================================================
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..lists.sq_lists import SQLists, scan_cost
from ..lists.sq_scan import scan_within
from ..ranking.collectors import (
    Collector,
    NearestCollector,
    RadiusCollector,
    offer_all,
    offer_bounded,
    offer_stored,
)
from ..ranking.radius import Radii, RadiusNeighbors
from ..ranking.row_filter import RowFilter
from ..transforms.normalizer import DOT_PRODUCT_METRICS, Normalizer
from ..utils.arrays import Matrix, Neighbors, empty_neighbors, merge_neighbors
from ..utils.threads import Workers, stop_flag
from ..versioning import stored
from .computer import add_count, make_computer
from .metrics import Metric
from .postings import Postings

_BLOCK_ENTRIES = 2**20
_CHUNK_ENTRIES = 2**24
_QUERIES_TO_ENCODE = 300  # Copying and encoding a row costs as much as this many scans.


@stored("brute_force")
@dataclass(frozen=True)
class BruteForce:
    X: Matrix
    metric: Metric
    codes: SQLists | Postings | None = None

    @classmethod
    def build(cls, X: Matrix, metric: Metric, workers: Workers) -> BruteForce:
        if not _has_codes(metric):
            return cls(X, metric)
        if sp.issparse(X):
            return cls(X, metric, Postings.build(X))
        normalizer = Normalizer.fit(X, metric.name, workers.quiet)
        return cls(X, metric, SQLists.flat(X, normalizer, workers))

    def search(
        self, Q: Matrix, k: int, workers: Workers, allowed: np.ndarray | None = None
    ) -> Neighbors:
        if allowed is not None and not self._filters_in_scan(Q.shape[0], allowed):
            return self._search_among(np.flatnonzero(allowed), Q, k, workers)
        if isinstance(self.codes, SQLists):
            normalized = self.codes.normalizer.queries(Q)
            probes = np.zeros((len(Q), 1), np.int32)  # There is one list.
            row_filter = None if allowed is None else RowFilter(allowed, len(allowed))
            return self.codes.search(
                self.X, Q, normalized, probes, k, workers, True, row_filter
            )

        distances, indices = empty_neighbors(Q.shape[0], k)
        has_floor = self.metric.name not in ("inner_product", "callable")

        def search_part(part: slice) -> None:
            collector = NearestCollector(part.stop - part.start, k, has_floor, None)
            self._scan(Q[part], collector)
            collector.write(distances[part], indices[part])

        self._map(search_part, Q, k, workers)
        return distances, indices

    def search_radius(self, Q: Matrix, radii: Radii, workers: Workers) -> RadiusNeighbors:
        def search_part(part: slice) -> RadiusNeighbors:
            self._scan(Q[part], collector := RadiusCollector(radii[part]))
            return collector.found()

        return RadiusNeighbors.stack(self._map(search_part, Q, 256, workers))

    def _scan(self, Q: Matrix, collector: Collector) -> None:
        if self.metric.name == "precomputed" and sp.issparse(Q):
            starts, rows = Q.indptr.astype(np.int64), Q.indices.astype(np.int64)
            offer_stored(starts, rows, Q.data.astype(float), collector)
            return
        if not self.metric.is_compiled:
            offer_bounded(None, self._distances(Q), collector)
            return
        computer = make_computer(self.metric, self.X, Q)
        if isinstance(self.codes, Postings):
            offer_bounded(computer, self.codes.bounds(Q, self.metric.name), collector)
        elif isinstance(self.codes, SQLists):
            scan_within(
                self.codes, computer, self.codes.normalizer.queries(Q), collector, 1
            )
        else:
            offer_all(computer, collector)

    def _map(self, task, Q: Matrix, k: int, workers: Workers):
        n = self.X.shape[0]
        if self.metric.name == "precomputed" and sp.issparse(Q):
            n = int(np.diff(Q.indptr).max()) + 1
        makes_block = isinstance(self.codes, Postings) or not self.metric.is_compiled
        most = _BLOCK_ENTRIES // (n if makes_block else k) + 1
        return workers.map(task, Q.shape[0], n * self._pair_cost(), least=16, most=most)

    def row_cost(self) -> float:
        """Rough nanoseconds for each row and query, given the index that `build` makes."""
        if not _has_codes(self.metric):
            return self._pair_cost()
        return 10 if sp.issparse(self.X) else scan_cost(1, self.X.shape[1])

    def _filters_in_scan(self, n_queries: int, allowed: np.ndarray) -> bool:
        """Whether scanning past the other rows beats encoding the allowed ones afresh."""
        if not isinstance(self.codes, SQLists):
            return False
        fraction = int(np.count_nonzero(allowed)) / len(allowed)
        copy_cost = min(_QUERIES_TO_ENCODE, 60 * n_queries)
        return (1 - fraction) * (n_queries + 4) < fraction * copy_cost

    def _search_among(
        self, rows: np.ndarray, Q: Matrix, k: int, workers: Workers
    ) -> Neighbors:
        """Search a copy of some rows, a chunk at a time."""
        if self.metric.name == "precomputed":
            distances, positions = self.search(Q[:, rows], k, workers)
            return distances, np.where(positions < 0, -1, rows[positions])
        found: list[Neighbors] = []
        n_chunks = len(rows) * (self.X.size // self.X.shape[0]) // _CHUNK_ENTRIES + 1
        for chunk in np.array_split(rows, min(n_chunks, len(rows))):
            is_run = chunk[-1] - chunk[0] < len(chunk)  # Consecutive rows need no copy.
            part = slice(chunk[0], chunk[-1] + 1) if is_run else chunk
            among = BruteForce(self.X[part], self.metric)
            if Q.shape[0] > 4:
                among = self.build(among.X, self.metric, workers.quiet)
            distances, positions = among.search(Q, min(k, len(chunk)), workers.quiet)
            found = [merge_neighbors([*found, (distances, chunk[positions])], k)]
        return found[0]

    def _pair_cost(self) -> float:
        if self.metric.function is not None:
            return 1e5
        if self.codes is not None or self.metric.name == "precomputed":
            return 10
        return 10 + self.X.size / self.X.shape[0] * (8 if sp.issparse(self.X) else 0.5)

    def _distances(self, Q: Matrix) -> np.ndarray:
        if self.metric.name == "precomputed":
            return np.ascontiguousarray(Q, float)
        block = np.empty((Q.shape[0], self.X.shape[0]))
        step = int(2e7 / (self._pair_cost() * len(block))) + 1
        for first in range(0, block.shape[1], step):
            if not stop_flag()[0]:
                rows = slice(first, first + step)
                block[:, rows] = self.metric.pairwise(Q, self.X[rows])
        add_count([block.size])
        return block


def _has_codes(metric: Metric) -> bool:
    return metric.is_compiled and metric.name in DOT_PRODUCT_METRICS

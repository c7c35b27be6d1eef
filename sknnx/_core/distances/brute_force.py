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
from ..ranking.rerank import measure_all, measure_bounded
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

        n, n_queries = self.X.shape[0], Q.shape[0]
        distances, indices = empty_neighbors(n_queries, k)

        def search_part(part: slice) -> None:
            queries, out = Q[part], (distances[part], indices[part])
            if self.metric.name == "precomputed" and sp.issparse(queries):
                _select_stored(queries, *out)
                return
            if not self.metric.is_compiled:
                measure_bounded(None, self._distances(queries), *out)
                return
            computer = make_computer(self.metric, self.X, queries)
            if isinstance(self.codes, Postings):
                bounds = self.codes.bounds(queries, self.metric.name)
                measure_bounded(computer, bounds, *out)
            else:
                measure_all(computer, *out)

        if self.metric.name == "precomputed" and sp.issparse(Q):
            n = int(np.diff(Q.indptr).max()) + 1
        makes_block = self.codes is not None or not self.metric.is_compiled
        most = _BLOCK_ENTRIES // (n if makes_block else k) + 1
        workers.map(search_part, n_queries, n * self._pair_cost(), least=16, most=most)
        return distances, indices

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


def _select_stored(graph: Matrix, distances: np.ndarray, indices: np.ndarray) -> None:
    """Top-k among the distances that a sparse graph stores."""
    lengths = np.diff(graph.indptr)
    stored = np.arange(lengths.max() + 1) < lengths[:, None]
    block, columns = np.full(stored.shape, np.inf), np.full(stored.shape, -1)
    block[stored], columns[stored] = graph.data, graph.indices
    measure_bounded(None, block, distances, indices)
    indices[:] = np.take_along_axis(columns, indices, axis=1)

"""Searching among the rows that a mask allows.

A query first looks among as many of its nearest rows as usually hold k allowed ones. If
they do not, as when the mask follows classes and the query is of another, it looks
farther. Once that would cost more than a share of an exact scan of the allowed rows, it
gets that scan. So the recall holds for any mask, and no mask costs much more than the scan.
"""

from __future__ import annotations

from collections.abc import Callable
from math import ceil, sqrt
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.distances.brute_force import BruteForce
from .._core.ranking.row_filter import RowFilter
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ._engine import Engine

_WAGER = 0.3  # The share of the exact scan's cost that a query may spend to avoid it.
_WIDENING = 4
_BATCH_ENTRIES = 2**22


class Sifting(Engine):
    def _sift(
        self, Q: Matrix, k: int, row_filter: RowFilter, workers: Workers
    ) -> Neighbors:
        """Find up to k neighbours that pass the sieve, with the effort for its reach."""
        effort = next(self._efforts(row_filter.n_fetched))
        return row_filter.keep(self._search(Q, row_filter.n_fetched, effort, workers), k)

    def _search_cost(self, k: int) -> float:
        """Rough nanoseconds for one query's k neighbours."""
        return self._scan_cost(self._n_rows)

    def _scan_cost(self, n_rows: int) -> float:
        """Rough nanoseconds for one query in an exact scan of that many rows."""
        return n_rows * BruteForce(self._X, self._metric).row_cost()

    def _scan_allowed(
        self, Q: Matrix, k: int, allowed: np.ndarray, workers: Workers
    ) -> Neighbors:
        return BruteForce(self._X, self._metric).search(Q, k, workers, allowed)

    def _allowed_neighbors(
        self, Q: Matrix, k: int, allowed: np.ndarray, workers: Workers, must_try: bool
    ) -> Neighbors:
        """The k nearest allowed rows. ``must_try`` asks the index, whatever it costs."""
        n_allowed, n = int(np.count_nonzero(allowed)), len(allowed)
        # Two standard deviations more than a random mask needs on average.
        reach = ceil((k + 2 * sqrt((k + 1) * (1 - n_allowed / n))) * n / n_allowed)
        budget = _WAGER * self._scan_cost(n_allowed)
        distances, indices = empty_neighbors(Q.shape[0], k)
        short = np.arange(Q.shape[0])
        workers = workers.stage("searching", len(short))
        while len(short) and reach < n:
            budget -= self._search_cost(reach)
            if budget < 0 and not must_try:
                break
            n_entries = len(short) * (reach + Q.size // Q.shape[0])
            for part in np.array_split(
                short, min(n_entries // _BATCH_ENTRIES + 1, len(short))
            ):
                queries = Q if len(part) == Q.shape[0] else Q[part]
                found = self._sift(queries, k, RowFilter(allowed, reach), workers)
                distances[part], indices[part] = found
            short, reach = short[indices[short, -1] < 0], _WIDENING * reach
            workers, must_try = workers.quiet, False
        if len(short):
            queries = Q if len(short) == Q.shape[0] else Q[short]
            distances[short], indices[short] = self._scan_allowed(
                queries, k, allowed, workers
            )
        return distances, indices


def check_mask(allowed: Any, n_queries: int, n_indices: int) -> np.ndarray:
    mask = allowed.toarray() if sp.issparse(allowed) else np.asarray(allowed)
    if mask.dtype != bool:
        raise ValueError(
            f"allowed must be a boolean mask, got {mask.dtype}. For a list of indices, "
            "pass numpy.isin(numpy.arange(n_samples_fit_), indices)."
        )
    if mask.shape not in ((n_indices,), (n_queries, n_indices)):
        raise ValueError(
            f"allowed has shape {mask.shape}. Expected ({n_indices},), with an entry for "
            f"every index given out, or ({n_queries}, {n_indices}), with a row a query."
        )
    return np.ascontiguousarray(mask)


def by_mask(
    search: Callable[[np.ndarray, np.ndarray, Workers], Neighbors],
    masks: np.ndarray,
    k: int,
    workers: Workers,
) -> Neighbors:
    """Call ``search(queries, mask, workers)`` once for each distinct row of the masks."""
    groups: dict[bytes, list[int]] = {}
    for query, mask in enumerate(masks):
        groups.setdefault(np.packbits(mask).tobytes(), []).append(query)
    batches, (distances, indices) = list(groups.values()), empty_neighbors(len(masks), k)

    def solve(part: slice) -> None:
        for queries in map(np.array, batches[part]):
            distances[queries], indices[queries] = search(
                queries, masks[queries[0]], workers.quiet
            )

    if len(batches) < 4 * workers.n_threads:  # Threads had better split each batch.
        solve(slice(None))
    else:
        workers.stage("searching", len(batches)).map(solve, len(batches), 1e7)
    return distances, indices

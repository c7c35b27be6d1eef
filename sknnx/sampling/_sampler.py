"""What the sampling searchers share: re-ranking, and a calibration that spares it."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from .._core.direct import measure_listed
from .._core.frame import FRAME_METRICS
from .._core.ruler import make_ruler
from .._core.threads import Workers
from .._core.vectors import Matrix, Neighbors, empty_neighbors
from ..base import ApproximateSearcher
from ..base._approximate import Trial, effort_ladder
from ..base._curve import RecallCurve

_N_QUERIES = 800


class _Sampler(ApproximateSearcher):
    """A subclass's ``_candidates`` are distinct rows, whose true distances decide."""

    _metrics = FRAME_METRICS
    _uses_blas = False
    _holds_out = True

    @abstractmethod
    def _query_cost(self, k: int, effort: float) -> float:
        """Rough nanoseconds for one query."""

    def _search(self, Q: Matrix, k: int, effort: float, workers: Workers) -> Neighbors:
        distances, indices = empty_neighbors(Q.shape[0], k)

        def solve(part: slice) -> None:
            queries = Q[part]
            ruler = make_ruler(self._metric, self._X, queries)
            candidates = self._candidates(queries, k, effort)
            measure_listed(ruler, candidates, distances[part], indices[part])

        workers.map(solve, Q.shape[0], self._query_cost(k, effort))
        return distances, indices

    def _held_out(self) -> np.ndarray:
        rows = super()._held_out()
        return rows[:: len(rows) // _N_QUERIES + 1]

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Climb once, with the queries that still miss a neighbour."""
        (distances, neighbors), is_own = trial.truth, trial.own_rows is not None
        n_queries, largest_k = neighbors.shape
        ks = np.unique(np.minimum([1, 4, 16, self.n_neighbors, largest_k], largest_k))
        efforts = effort_ladder(self._max_effort(), 1.5)
        recalls = np.ones((len(ks), n_queries, len(efforts)))
        pending = np.arange(n_queries)
        for column, effort in enumerate(efforts.tolist()):
            hits = self._hits(trial, pending, ks + is_own, effort, workers)
            for row, k in enumerate(ks):
                is_near = distances[pending] <= distances[pending, k - 1 : k]  # Ties too.
                n_hits = (hits[row] & is_near).sum(axis=1)
                recalls[row, pending, column] = np.minimum(n_hits, k) / k
            pending = pending[recalls[:, pending, column].min(axis=0) < 1]
            if recalls[:, :, column].mean(axis=1).min() >= max(0.995, self.target_recall):
                recalls[:, :, column:-1] = recalls[:, :, column, None]
                break
        return RecallCurve.from_samples(ks, efforts, recalls)

    def _hits(
        self, trial: Trial, chosen: np.ndarray, ks: np.ndarray, effort: int, workers: Workers
    ) -> np.ndarray:
        """Whether each true neighbour of the chosen queries is a candidate, for each k."""
        n, neighbors = self._X.shape[0], trial.truth[1][chosen]
        hits = np.empty((len(ks), *neighbors.shape), bool)

        def find(part: slice) -> None:
            queries, size = trial.queries[chosen[part]], None
            offsets = n * np.arange(queries.shape[0])[:, None]
            for row, k in enumerate(ks.tolist()):
                if size == (size := self._n_kept(k, effort)):
                    hits[row, part] = hits[row - 1, part]
                    continue
                is_candidate = np.zeros(n * len(offsets), bool)
                is_candidate[self._candidates(queries, k, effort) + offsets] = True
                hits[row, part] = is_candidate[neighbors[part] + offsets]

        cost = len(ks) * self._query_cost(ks[-1], effort)
        workers.map(find, len(chosen), cost, most=2**24 // n + 1)
        return hits

    @abstractmethod
    def _n_kept(self, k: int, effort: float) -> int:
        """How many candidates a query gets. They depend on k only through this."""

"""What the sampling searchers share: re-ranking, and a calibration that spares it."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from .._core.distances.computer import make_computer
from .._core.ranking.rerank import measure_listed
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from .._legacy import ApproximateSearcher
from .._legacy._approximate import Trial, effort_ladder
from .._legacy._recall_curve import RecallCurve

_LADDER_RATIO = 1.5
_N_QUERIES = 1000
_N_SCOUTS = 16


class _Sampler(ApproximateSearcher):
    """A subclass's ``_candidates`` are distinct rows, whose true distances decide."""

    _uses_blas = False
    _holds_out = True

    @abstractmethod
    def _query_cost(self, k: int, effort: float) -> float:
        """Rough nanoseconds for one query."""

    def _search(self, Q: Matrix, k: int, effort: float, workers: Workers) -> Neighbors:
        distances, indices = empty_neighbors(Q.shape[0], k)

        def solve(part: slice) -> None:
            queries = Q[part]
            computer = make_computer(self._metric, self._X, queries)
            candidates = self._candidates(queries, k, effort)
            measure_listed(computer, candidates, distances[part], indices[part])

        workers.map(solve, Q.shape[0], self._query_cost(k, effort))
        return distances, indices

    def _search_cost(self, k: int) -> float:
        return self._query_cost(k, self._effort(k))

    def _held_out(self) -> np.ndarray:
        rows = super()._held_out()
        return rows[:: len(rows) // _N_QUERIES + 1]

    def _calibrated_effort(self, k: int) -> float:
        """Recall leaps where a weighty feature or row comes in: take a measured effort."""
        effort = super()._calibrated_effort(k)
        rungs = effort_ladder(self._max_effort(), _LADDER_RATIO)
        return float(rungs[rungs[:-1].searchsorted(effort)])

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        largest_k = trial.truth[0].shape[1]
        ks = np.unique(np.minimum([1, self.n_neighbors, largest_k], largest_k))
        efforts = effort_ladder(self._max_effort(), _LADDER_RATIO)
        samples = (self._climb(trial, int(k), efforts, workers) for k in ks)
        return RecallCurve.from_samples(ks, efforts, samples)

    def _climb(
        self, trial: Trial, k: int, efforts: np.ndarray, workers: Workers
    ) -> np.ndarray:
        """A few queries scout the low efforts, and one that twice finds all is done."""
        n = trial.queries.shape[0]
        chosen = np.arange(0, n, n // max(16_000 // k, 100) + 1)
        recalls, pending = np.ones((len(chosen), len(efforts))), np.arange(len(chosen))
        is_low = True
        for column, effort in enumerate(efforts.tolist()):
            if is_low:
                scouts = chosen[:: len(chosen) // _N_SCOUTS + 1]
                recalls[:, column] = self._recalls(trial, scouts, k, effort, workers).mean()
                is_low = recalls[0, column] < min(0.6, self.target_recall / 1.5)
            if not is_low:
                found = self._recalls(trial, chosen[pending], k, effort, workers)
                recalls[pending, column] = found
                if column:
                    pending = pending[(found < 1) | (recalls[pending, column - 1] < 1)]
                if recalls[:, column].mean() >= max(0.997, self.target_recall):
                    recalls[:, column:-1] = recalls[:, column, None]
                    break
        return recalls

    def _recalls(
        self, trial: Trial, chosen: np.ndarray, k: int, effort: int, workers: Workers
    ) -> np.ndarray:
        """The share of each chosen query's true neighbours that are candidates."""
        n, n_asked = self._X.shape[0], k + (trial.own_rows is not None)

        def find(part: slice) -> np.ndarray:
            queries = chosen[part]
            distances, neighbors = (array[queries] for array in trial.truth)
            is_candidate = np.zeros((len(queries), n), bool)
            candidates = self._candidates(trial.queries[queries], n_asked, effort)
            np.put_along_axis(is_candidate, candidates, True, axis=1)
            hits = np.take_along_axis(is_candidate, neighbors, axis=1)
            hits &= distances <= distances[:, k - 1 : k]  # Ties count too.
            return np.minimum(hits.sum(axis=1), k) / k

        cost = self._query_cost(n_asked, effort)
        return np.concatenate(workers.map(find, len(chosen), cost, most=2**22 // n + 1))

"""What the two sampling methods share: they propose candidates, and those are re-ranked."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from .._core.distances.computer import make_computer
from .._core.ranking.rerank import measure_listed
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ..base._calibration import CalibrationSample, effort_grid, sweep_efforts
from ..base._index import BuildContext, Index, SearchParams
from ..base._recall_curve import RecallCurve

_N_QUERIES = 1000


@dataclass(frozen=True, kw_only=True)
class SamplingIndex(Index):
    effort_step = None  # Recall leaps where a weighty feature or row comes in.

    @abstractmethod
    def candidates(self, Q: Matrix, k: int, params: SearchParams) -> np.ndarray:
        """At least k distinct rows for each query, found on the calling thread."""

    def search(
        self, Q: Matrix, k: int, params: SearchParams, workers: Workers
    ) -> Neighbors:
        distances, indices = empty_neighbors(Q.shape[0], k)

        def solve(part: slice) -> None:
            computer = make_computer(self.metric, self.X, queries := Q[part])
            candidates = self.candidates(queries, k, params)
            measure_listed(computer, candidates, distances[part], indices[part])

        workers.map(solve, Q.shape[0], self.cost(k, params))
        return distances, indices

    def measure(self, sample: CalibrationSample, context: BuildContext) -> RecallCurve:
        """Spare the re-ranking: a true neighbour is found if it is a candidate."""
        sample, most = sample.subset(slice(_N_QUERIES)), 2**22 // self.n_rows + 1
        truth, workers = sample.truth[0], context.workers.quiet

        def search(which: np.ndarray, k: int, effort: float) -> np.ndarray:
            k, params = k + sample.n_own, context.params.at(effort)

            def find(part: slice) -> np.ndarray:
                some = sample.subset(which[part])
                candidates = self.candidates(some.queries, k, params)
                is_candidate = np.zeros((len(candidates), self.n_rows), bool)
                np.put_along_axis(is_candidate, candidates, True, axis=1)
                is_found = np.take_along_axis(is_candidate, some.truth[1], axis=1)
                return np.sort(np.where(is_found, some.truth[0], np.inf))

            return np.vstack(workers.map(find, len(which), self.cost(k, params), most=most))

        ks = np.unique(np.minimum([1, context.n_neighbors, truth.shape[1]], truth.shape[1]))
        efforts = effort_grid(self.max_effort, 1.5)
        # Most of the grid is far too low. Calling it costly has a few queries find that.
        return sweep_efforts(search, lambda *_: np.inf, truth, efforts, context, ks=ks)

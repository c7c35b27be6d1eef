"""What the two sampling methods share: they propose candidates, and those are re-ranked."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._core.distances.computer import make_computer
from .._core.ranking.rerank import measure_listed
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from ..base._calibration import CalibrationSample, effort_grid, sweep_efforts
from ..base._index import Index
from ..base._params import BuildContext, SearchParams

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

    def calibrated(self, context: BuildContext) -> Self:
        """Spare the re-ranking: a true neighbour is found if it is a candidate."""
        held_out = context.held_out[:: len(context.held_out) // _N_QUERIES + 1]
        context, n = replace(context, held_out=held_out), self.n_rows
        sample = CalibrationSample.draw(self.X, context, self.search_exact)
        truth, workers = sample.truth[0], context.workers.quiet

        def cost(k: int, effort: float) -> float:
            return self.cost(k + sample.n_own, context.params.at(effort))

        def search(which: np.ndarray, k: int, effort: float) -> np.ndarray:
            def find(part: slice) -> np.ndarray:
                some, params = sample.subset(which[part]), context.params.at(effort)
                candidates = self.candidates(some.queries, k + sample.n_own, params)
                is_candidate = np.zeros((len(candidates), n), bool)
                np.put_along_axis(is_candidate, candidates, True, axis=1)
                is_found = np.take_along_axis(is_candidate, some.truth[1], axis=1)
                return np.sort(np.where(is_found, some.truth[0], np.inf))

            parts = workers.map(find, len(which), cost(k, effort), most=2**22 // n + 1)
            return np.vstack(parts)

        ks = np.unique(np.minimum([1, context.n_neighbors, truth.shape[1]], truth.shape[1]))
        efforts = effort_grid(self.max_effort, 1.5)
        curve = sweep_efforts(search, cost, truth, efforts, context, ks=ks)
        return replace(self, curve=curve)

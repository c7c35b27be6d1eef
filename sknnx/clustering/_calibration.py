"""An inverted file's recall curve, read off where the true neighbours lie.

A neighbour is found from the effort on at which its query's route takes in one of its
lists and, among heads, the window takes in its score. So one wide search gives the recall
at every effort and for every k.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from .._core.lists.sq_lists import SQLists
from .._core.utils.arrays import Matrix, Neighbors
from .._core.utils.threads import Workers
from .._legacy._approximate import Trial
from .._legacy._recall_curve import RecallCurve
from ..base._results import drop_self
from ..compressed._lossy import LossySearcher, trial_ks
from ..compressed._places import reranked_curve
from ._index import InvertedFile
from ._pca_lists import PCALists
from ._rerank_margin import POOL, RerankMargin

_N_PILOTS = 200


class CalibratedFile(InvertedFile):
    @property
    def _measures_all(self) -> bool:
        """Whether the lists themselves are the quickest way to the truth."""
        return isinstance(self._lists, SQLists | PCALists)

    def _fit_windows(self) -> bool:
        workers, lists = self._workers().quiet, self._lists
        rows = self._strangers[:: len(self._strangers) // _N_PILOTS + 1]
        Q = self._X[rows] if self._queries is None else self._queries[: 2 * _N_PILOTS]
        if len(Q) == 0:
            return False
        # With no window, these are the best heads, in the order of their true distances.
        self._lists, size = replace(lists, windows=None), min(POOL + 1, self._n_rows)
        efforts = [min(self.n_clusters_ / 8 + 8, self.n_clusters_), self.n_clusters_]
        pool = self._widening_search(Q, size, efforts, workers)
        neighbors = (drop_self(pool, rows) if self._queries is None else pool)[1]
        gaps = lists.gaps_to(self._route(Q, 1, workers)[0].vectors, neighbors, workers)
        needed = self._needed_probes(Q, neighbors[:, :10], workers)
        windows = RerankMargin.fit(gaps, needed, lists.margin, lists.row_price)
        self._lists = replace(lists, windows=windows)
        return windows.crowd < POOL / 2

    def _sample_neighbors(self, Q: np.ndarray, k: int, workers: Workers) -> Neighbors:
        """Search exactly for a few queries, and as widely as those needed for the rest.

        That misses under a thousandth of the neighbours, at a fraction of the cost.
        """
        if not self._measures_all:
            return super()._sample_neighbors(Q, k, workers)
        efforts = [self.n_clusters_]
        if (
            self.router_ is None
            and self.target_recall <= 0.995
            and Q.shape[0] >= 3 * _N_PILOTS
        ):
            pilots = Q[:: Q.shape[0] // _N_PILOTS]
            truth = self._search(pilots, k, self.n_clusters_, workers.quiet)
            needed = self._needed_probes(pilots, truth[1], workers.quiet)
            needed = self._with_windows(needed, Trial(pilots, truth), workers.quiet)(k)
            enough = np.quantile(needed, 0.999)
            effort = min(1.5 * enough, self.n_clusters_ - 1)
            # Heads are so much quicker than exact search that they may scan all twice.
            n_passes = 2 if isinstance(self._lists, PCALists) else 1
            is_quicker = effort * self.n_assignments_ < n_passes * self.n_clusters_
            if enough <= effort and is_quicker:
                efforts.insert(0, effort)
        return self._widening_search(
            Q, k, efforts, workers.stage("calibrating", Q.shape[0])
        )

    def _needed_probes(
        self, Q: Matrix, neighbors: np.ndarray, workers: Workers
    ) -> np.ndarray:
        """The least effort at which each query's route reaches each of its neighbours."""
        labels, routing = self._lists.lists_of(neighbors), self._routing

        def rank(part: slice) -> np.ndarray:
            return routing.needed(
                self._lists.normalizer.queries(Q[part]).vectors, labels[part]
            )

        most, cost = min(2**20 // self.n_clusters_ + 1, 128), routing.cost(self.n_clusters_)
        return np.vstack(workers.map(rank, Q.shape[0], cost, most=most))

    def _with_windows(
        self, needed: np.ndarray, trial: Trial, workers: Workers
    ) -> Callable[[int], np.ndarray]:
        """For a search for k, the efforts at which the neighbours are in fact found."""
        if not isinstance(lists := self._lists, PCALists) or lists.windows is None:
            return lambda k: needed
        windows, n_own = lists.windows, int(trial.own_rows is not None)
        normalized, routes = self._route(trial.queries, np.quantile(needed, 0.95), workers)
        least = lists.least_gaps(
            normalized.vectors, routes, needed.shape[1] + n_own, workers
        )
        gaps = lists.gaps_to(normalized.vectors, trial.truth[1], workers)

        def needs(k: int) -> np.ndarray:
            efforts = windows.least_effort(k, gaps, least[:, k + n_own - 1, None])
            return efforts.clip(needed, self.n_clusters_)

        return needs

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Read the whole curve off the places of the true neighbours' lists."""
        # Not so if a router's order depends on how many it is asked for.
        if self._has_vectors and self.router_ is not None:
            twin = copy(self)
            twin._n_own = int(trial.own_rows is not None)
            return LossySearcher._measure_curve(twin, trial, workers)
        needed = self._needed_probes(trial.queries, trial.truth[1], workers)
        ks = trial_ks(self.n_neighbors, needed.shape[1])
        efforts = self._routing.bars.n_probes
        if self._has_vectors and self.quantizer_ is not None:
            return reranked_curve(
                self._lists_for,
                lambda Q, effort: self._route(Q, effort, workers)[1],
                trial,
                needed,
                (ks, efforts),
                self.target_recall,
                workers,
            )
        needs = self._with_windows(needed, trial, workers)
        curve = RecallCurve.from_needs(ks, efforts, needs, trial.truth[0])
        if self._has_vectors:
            return curve
        return self._discount(curve, trial, np.quantile(needed, 0.99), workers)

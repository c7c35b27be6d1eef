"""The searchers whose buckets vote for rows: forests and hash tables."""

from __future__ import annotations

from abc import abstractmethod
from math import ceil

import numpy as np

from .._core.ballot import Ballot
from .._core.exhaustive import Exhaustive
from .._core.params import check_share, is_auto
from .._core.ruler import Ruler, make_ruler
from .._core.threads import Workers
from .._core.vectors import Matrix, Neighbors, empty_neighbors
from ._approximate import ApproximateSearcher, Trial, effort_ladder
from ._curve import RecallCurve
from ._results import drop_self

# Calibration climbs until it finds this share; a higher target then opens every bucket.
_ENOUGH = 0.997


class _VotingSearcher(ApproximateSearcher):
    """The effort is the number of buckets that a query opens."""

    _uses_blas = False
    _holds_out = True

    candidate_share: float | str
    candidate_share_: float

    @abstractmethod
    def _ballot(self, ruler: Ruler, Q: Matrix, n_buckets: int) -> Ballot:
        """What gathers that many buckets for each of the queries."""

    def _choose_share(self, n_voters: int) -> float:
        """Spend about as long on distances as on votes, unless voters are too few."""
        if not is_auto(self.candidate_share):
            return check_share("candidate_share", self.candidate_share)
        row_length = self._X.size / self._X.shape[0]
        return max(14 / (800 + row_length), n_voters**-1.5)

    def _calibrated_effort(self, k: int) -> float:
        effort = super()._calibrated_effort(k)
        if self._curve is None or k <= self._curve.ks[-1]:
            return effort
        # Later buckets yield ever fewer neighbours, so effort outgrows k.
        return ceil(effort * k / self._curve.ks[-1])

    def _held_out(self) -> np.ndarray:
        # Each sample query is searched at every effort, which is dear among many rows.
        return super()._held_out()[:: min(1 + self._X.shape[0] // 50_000, 4)]

    def _search(self, Q: Matrix, k: int, effort: float, workers: Workers) -> Neighbors:
        if effort >= self._max_effort():  # All the buckets hold all the rows.
            return Exhaustive(self._X, self._metric).search(Q, k, workers)
        distances, indices = empty_neighbors(Q.shape[0], k)

        def solve(part: slice) -> None:
            queries = Q[part]
            ruler = make_ruler(self._metric, self._X, queries)
            ballot = self._ballot(ruler, queries, int(effort))
            ballot.nearest(self.candidate_share_, distances[part], indices[part])

        workers.map(solve, Q.shape[0], 2e4 + 500 * effort, least=16, most=256)
        return distances, indices

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Climb once for all k, with the queries that still miss a neighbour.

        Which rows are measured does not depend on k, up to the usual largest.
        """
        truth, greatest = trial.truth[0], self._max_effort()
        n_queries, k = truth.shape
        ks = np.union1d(effort_ladder(k, 2), min(self.n_neighbors, k))
        enough = max(_ENOUGH, (1 + self.target_recall) / 2)
        pending, recalls = np.arange(n_queries), np.zeros((len(ks), n_queries))
        efforts, columns = [], []
        for effort in effort_ladder(greatest, 1.4)[:-1].tolist():
            found = self._search(trial.queries[pending], k + 1, effort, workers)
            if trial.own_rows is not None:
                found = drop_self(found, trial.own_rows[pending])
            for row, n in enumerate(ks):
                hits = found[0][:, :n] <= truth[pending, n - 1 : n]
                recalls[row, pending] = hits.mean(axis=1)
            efforts.append(effort)
            columns.append(recalls.copy())
            # A query is climbed for as long as it can help a k that is still short.
            is_short = recalls.mean(axis=1) < enough
            pending = pending[(recalls[is_short][:, pending] < 1).any(axis=0)]
            if not len(pending):
                break
        # Promise nothing between the last effort that was tried and the greatest.
        if efforts and efforts[-1] < greatest - 1:
            efforts.append(greatest - 1)
            columns.append(recalls)
        samples = np.stack([*columns, np.ones_like(recalls)], axis=2)
        return RecallCurve.from_samples(ks, np.array([*efforts, greatest]), samples)

"""The searchers whose buckets vote for rows: forests and hash tables."""

from __future__ import annotations

from abc import abstractmethod
from math import ceil

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.distances.computer import DistanceComputer, make_computer
from .._core.ranking.sq4_codes import SQ4Scorer
from .._core.ranking.sq4_filter import SQ4Filter
from .._core.ranking.vote_counter import VoteCounter
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.param_checks import check_share, is_auto
from .._core.utils.threads import Workers
from ..base._results import drop_self
from ._approximate import ApproximateSearcher, Trial, effort_ladder
from ._recall_curve import RecallCurve

# Calibration climbs until it finds this share; a higher target then opens every bucket.
_ENOUGH = 0.997
# It halves its sample after an effort that took this long, or a quarter of it once the
# target is met. Costs are rough nanoseconds, worked out from sizes.
_DEAR = 2e9
_LEAST_SAMPLE = 64
_WATCHED, _SETBACK = 8, 0.005
_BUCKET_COST, _VOTE_COST = 60, 2


class _VotingSearcher(ApproximateSearcher):
    """The effort is the number of buckets that a query opens."""

    _uses_blas = False
    _holds_out = True

    candidate_share: float | str
    candidate_share_: float
    _bucket_size: float  # The rows in a usual bucket that a query opens.

    @abstractmethod
    def _vote_counter(
        self, computer: DistanceComputer, Q: Matrix, n_buckets: int
    ) -> VoteCounter:
        """What gathers that many buckets for each of the queries."""

    def _prepare_voting(self, n_voters: int) -> None:
        """Make the screen, and choose the share of the votes that elects rows."""
        if not is_auto(self.candidate_share):
            self.candidate_share_ = check_share("candidate_share", self.candidate_share)
        workers = self._workers().quiet
        self._sq4_filter = SQ4Filter.build(
            self._X, self._metric.name, self._rng(2), workers
        )
        if is_auto(self.candidate_share):
            # Spend about as long on candidates as on votes, unless voters are too few.
            self.candidate_share_ = max(_VOTE_COST / self._candidate_cost(), n_voters**-1.5)

    def _candidate_cost(self) -> float:
        row_length = self._X.size / self._X.shape[0]
        return 115 + row_length / 7 if self._sq4_filter is None else 16 + row_length / 12

    def _effort_cost(self, effort: float) -> float:
        """Rough nanoseconds for a query that opens this many buckets."""
        n_votes = effort * self._bucket_size
        n_elected = min(self.candidate_share_ * n_votes, self._n_rows)
        counting = _BUCKET_COST * effort + _VOTE_COST * n_votes
        return 1e4 + counting + n_elected * self._candidate_cost()

    def _search_cost(self, k: int) -> float:
        return self._effort_cost(self._effort(k)) + k * (200 + self._candidate_cost())

    def _calibrated_effort(self, k: int) -> float:
        effort = super()._calibrated_effort(k)
        if self._curve is None or k <= self._curve.ks[-1]:
            return effort
        # Later buckets yield ever fewer neighbours, so effort outgrows k.
        return ceil(effort * k / self._curve.ks[-1])

    def _held_out(self) -> np.ndarray:
        # Each sample query is searched at every effort, which is dear among many rows.
        return super()._held_out()[:: 1 + (self._X.shape[0] >= 50_000)]

    def _search(self, Q: Matrix, k: int, effort: float, workers: Workers) -> Neighbors:
        if effort >= self._max_effort():  # All the buckets hold all the rows.
            return BruteForce(self._X, self._metric).search(Q, k, workers)
        distances, indices = empty_neighbors(Q.shape[0], k)

        def solve(part: slice) -> None:
            queries = Q[part]
            computer = make_computer(self._metric, self._X, queries)
            counter = self._vote_counter(computer, queries, int(effort))
            scorer = SQ4Scorer(self._sq4_filter, queries) if self._sq4_filter else None
            counter.nearest(self.candidate_share_, scorer, distances[part], indices[part])

        workers.map(solve, Q.shape[0], self._effort_cost(effort), least=16, most=256)
        return distances, indices

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Climb once for all k, with the queries that still miss a neighbour.

        Which rows are measured does not depend on k, up to the usual largest.
        """
        truth, greatest = trial.truth[0], self._max_effort()
        n_queries, k = truth.shape
        ks = np.union1d(effort_ladder(k, 2), min(self.n_neighbors, k))
        enough = max(_ENOUGH, (1 + self.target_recall) / 2)
        sample = pending = np.arange(n_queries)
        recalls = np.zeros((len(ks), n_queries))
        rungs: list[RecallCurve] = []

        def record(effort: int) -> None:
            samples = recalls[:, sample, None]
            rungs.append(RecallCurve.from_samples(ks, np.array([effort]), samples))

        def search(queries: np.ndarray, effort: int) -> float:
            """Note the queries' recalls; return the most that their mean fell for any k."""
            if not len(queries):
                return 0
            before = recalls[:, queries].mean(axis=1)
            found = self._search(trial.queries[queries], k + 1, effort, workers)
            if trial.own_rows is not None:
                found = drop_self(found, trial.own_rows[queries])
            for row, n in enumerate(ks):
                hits = found[0][:, :n] <= truth[queries, n - 1 : n]
                recalls[row, queries] = hits.mean(axis=1)
            return float(np.max(before - recalls[:, queries].mean(axis=1)))

        for effort in effort_ladder(greatest, 1.4)[:-1].tolist():
            search(pending, effort)
            # More votes can unseat a neighbour, so a few of the others keep watch.
            others = np.setdiff1d(sample, pending)
            if search(others[::_WATCHED], effort) > _SETBACK:
                search(np.delete(others, slice(None, None, _WATCHED)), effort)
            record(effort)
            is_met = rungs[-1].assured[ks <= self.n_neighbors].min() >= self.target_recall
            is_dear = len(pending) * self._effort_cost(effort) > _DEAR / (1 + 3 * is_met)
            if is_dear and len(sample) >= 2 * _LEAST_SAMPLE:
                sample = sample[::2]
            # A query is climbed for as long as it can help a k that is still short.
            is_short = recalls[:, sample].mean(axis=1) < enough
            pending = sample[(recalls[is_short][:, sample] < 1).any(axis=0)]
            if not len(pending):
                break
        # Promise nothing between the last effort that was tried and the greatest.
        if rungs and rungs[-1].efforts[0] < greatest - 1:
            record(greatest - 1)
        sample, recalls[:] = np.arange(n_queries), 1
        record(greatest)
        return RecallCurve(
            ks,
            np.hstack([rung.efforts for rung in rungs]),
            np.hstack([rung.recalls for rung in rungs]),
            np.maximum.accumulate(np.hstack([rung.assured for rung in rungs]), axis=1),
        )

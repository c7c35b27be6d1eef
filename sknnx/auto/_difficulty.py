"""Measuring difficulty on a miniature of the data.

A few thousand rows are filed in a few lists, and the rows that a query must scan to meet
the target are counted. In so thin a sample neighbours lie farther apart than in the whole,
which overstates the difficulty. Where it matters, the queries' true neighbours are found
among all the rows and added to the miniature, which then shows what an index would need.
"""

from __future__ import annotations

from functools import cached_property
from math import ceil, sqrt

import numpy as np

from .._core.lists.sq_lists import scan_cost
from .._core.transforms.normalizer import Normalizer
from .._core.utils.arrays import Matrix
from .._legacy import NeighborsSearcher
from ..clustering import IVFSearcher
from ..diagnostics import local_dimension
from ._cost_model import Workload

_LEAST_ROWS, _MOST_ROWS = 2048, 4096
_N_ENTRIES = 2**20  # Wide rows are dear, so fewer are taken.
_ROWS_A_LIST, _LEAST_LISTS = 64, 16
_N_QUERIES = 128
_LEAST_K, _MOST_K = 3, 10
_N_HALVINGS = 5
_N_CENTERS, _BALL = 32, 16


class _Miniature(IVFSearcher):
    def _choose_grid(self, X: Matrix, normalizer: Normalizer) -> None:
        """No heads: finding their axes would take longer than the rest of the trial."""


class DifficultyEstimator:
    """Its seed is fixed, so that the same data always gets the same choice."""

    def __init__(self, job: Workload, queries: np.ndarray | None, n_jobs: int | None):
        self.job, self.queries, self.n_jobs = job, queries, n_jobs
        self.n_rows = min(max(_N_ENTRIES // job.width, _LEAST_ROWS), _MOST_ROWS)

    @property
    def work(self) -> float:
        """Roughly that of `exponent` or `dimension`."""
        return 3e7 + self.n_rows * 20 * self.job.width

    @property
    def closer_work(self) -> float:
        """That of `closer_exponent`, given the exact searcher."""
        return self.work + _N_QUERIES * scan_cost(self.job.X.shape[0], self.job.width)

    @cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that may serve as queries, and those of the miniature."""
        n = self.job.X.shape[0]
        rows = np.random.default_rng(0).choice(n, min(n, _N_QUERIES + self.n_rows), False)
        n_queries = min(_N_QUERIES, n // 4)
        return rows[:n_queries], rows[n_queries:]

    @cached_property
    def _Q(self) -> np.ndarray:
        if self.queries is None:
            return self.job.X[self._split[0]]
        return self.queries[:: -(-len(self.queries) // _N_QUERIES)]

    @cached_property
    def _miniature(self) -> IVFSearcher:
        # Euclidean lists stand in for a graph under a metric that lists cannot take.
        metric = self.job.metric.name if self.job.has_codes else "euclidean"
        return _Miniature(
            n_clusters=max(len(self._split[1]) // _ROWS_A_LIST, _LEAST_LISTS),
            n_probes=1,
            n_assignments=1,
            metric=metric,
            random_state=0,
            n_jobs=self.n_jobs,
        )._fit_checked(self.job.X[self._split[1]], None)

    def dimension(self) -> float:
        X, metric = self.job.X, self.job.metric
        found = local_dimension(
            X[self._split[1][:_LEAST_ROWS]],
            n_neighbors=_BALL,
            metric=metric.name,
            metric_params={"p": metric.p} if metric.name == "minkowski" else None,
            n_queries=_N_CENTERS,
            random_state=0,
            n_jobs=self.n_jobs,
        )
        return float(np.fmin(found, X.shape[1]))

    def exponent(self) -> float:
        n_rows = len(self._split[1])
        k = ceil(self.job.k * n_rows / self.job.X.shape[0])
        return self._least_exponent(min(max(k, _LEAST_K), n_rows))

    def closer_exponent(self, exact: NeighborsSearcher) -> float:
        """Given a searcher of all the rows."""
        k = min(self.job.k, self.job.X.shape[0] - 1)
        is_own = self.queries is None
        _, rows = exact._exact_neighbors(self._Q, k + is_own, exact._workers().quiet)
        rows = rows[:, is_own :: ceil(k / _MOST_K)]  # Evenly spread ranks stand for all.
        if len(new := np.setdiff1d(rows, np.concatenate(self._split))):
            self._miniature.partial_fit(self.job.X[new])
        return self._least_exponent(min(rows.shape[1], self._miniature.n_samples_fit_))

    def share(self, exponent: float) -> float:
        """Of the miniature's rows, that an exponent stands for."""
        return self._miniature.n_clusters_ ** (exponent - 1)

    def _least_exponent(self, k: int) -> float:
        """Bisect for the fewest probes that will do, and weigh them by their rows."""
        ivf, n_lists = self._miniature, self._miniature.n_clusters_

        def distances(n_probes: float) -> np.ndarray:
            ivf.n_probes = n_probes
            return ivf.kneighbors(self._Q, k)[0]

        low, high, kth = 1.0, float(n_lists), distances(n_lists)[:, -1:]
        for _ in range(_N_HALVINGS):
            middle = sqrt(low * high)
            is_enough = np.mean(distances(middle) <= kth) >= self.job.target_recall
            low, high = (low, middle) if is_enough else (middle, high)
        # Without clusters, a few lists near the middle hold most rows and get most probes.
        vectors = ivf._lists.normalizer.queries(self._Q).vectors
        sizes = ivf._lists.sizes[ivf._routing.order(vectors)[1]]
        shares = sizes.mean(axis=0).cumsum() / ivf._lists.sizes.sum()
        share = np.interp(sqrt(low * high), np.arange(1, n_lists + 1), shares)
        return float(np.clip(1 + np.log(max(share, 1 / n_lists)) / np.log(n_lists), 0, 1))

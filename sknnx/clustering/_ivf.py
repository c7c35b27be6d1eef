"""The inverted file: cluster the rows, and search only the clusters nearest a query."""

from __future__ import annotations

from math import sqrt
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.frame import FRAME_METRICS, Frame, FramedQueries
from .._core.lists import CodeLists
from .._core.machine import require_memory
from .._core.params import ParameterError, check_count, is_auto, keep_parameters
from .._core.threads import Workers
from .._core.vectors import Neighbors
from ..base import ApproximateSearcher, NeighborsSearcher
from ..base._approximate import Trial, effort_ladder
from ..base._curve import RecallCurve
from ..base._docs import fill_docstring
from ._all_points import all_points
from ._partition import Partition
from ._routing import Bars, longest_route

_N_PILOTS = 200


@fill_docstring
class IVFSearcher(ApproximateSearcher):
    """Inverted-file search: the fastest for batches of dense queries.

    Rows are clustered by k-means (spherical for cosine and inner product) and filed
    in their nearest lists, one byte a feature. A query scans the lists of its nearest
    centroids, and its best rows are re-ranked by their true distances.

    Parameters
    ----------
    {n_neighbors}
    n_clusters : int or "auto", default="auto"
        The number of lists, at most that of the rows. "auto" is a few times the
        square root of the number of rows.
    n_probes : float or "auto", default="auto"
        The lists that a query scans, on average: one near a border gets more, one deep
        inside a cluster fewer. "auto" is the least that meets ``target_recall``.
        Probing every list is exact. It can be changed after `fit`.
    n_assignments : int or "auto", default="auto"
        The lists that each row is filed in. "auto" is 2, or 1 for rows of few features.
    router : NeighborsSearcher, default=None
        Finds a query's nearest centroids; a clone is fitted on them, with the metric
        that routing needs. None scans them all.
    {metric}
    {output}
    {target_recall}
    {random_state}
    {running}

    Attributes
    ----------
    n_clusters_ : int
        The number of lists.
    n_probes_ : int or float
        The lists that a query for ``n_neighbors`` scans.
    n_assignments_ : int
        The lists that each row is filed in.
    cluster_centers_ : ndarray of shape (n_clusters_, n_features_in_)
        The lists' centres; among unit vectors for cosine.
    router_ : NeighborsSearcher or None
        The fitted clone of ``router``.
    {estimated_recall}
    {fitted}

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sknnx import IVFSearcher
    >>> X = load_digits().data
    >>> searcher = IVFSearcher(10, target_recall=0.95, random_state=0).fit(X[1::2])
    >>> searcher.score(X[::2]) > 0.94
    True
    """

    _metrics = FRAME_METRICS
    _uses_blas = False
    _effort_name = "n_probes"
    _effort_step = 1 / 16
    _holds_out = True
    _unreachable_remedy = "Use a more exact router"

    n_clusters: int | str
    n_assignments: int | str
    router: NeighborsSearcher | None

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        n_clusters: int | str = "auto",
        n_probes: float | str = "auto",
        n_assignments: int | str = "auto",
        router: NeighborsSearcher | None = None,
        metric: Any = "euclidean",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        radius: float = 1.0,
        target_recall: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    @property
    def n_probes_(self) -> float:
        return self._effort(self.n_neighbors)

    @property
    def cluster_centers_(self) -> np.ndarray:
        self._check_queries(None)
        return self._lists.frame.restore(self._lists.centers[:-1])

    def _max_effort(self) -> int:
        return self.n_clusters_

    def _fit(self, X: np.ndarray, queries: np.ndarray | None) -> None:
        if not isinstance(self.router, NeighborsSearcher | None):
            raise ParameterError(
                f"router must be a sknnx searcher or None, got {self.router!r}."
            )
        self.n_clusters_, self.n_assignments_ = self._choose_shape(*X.shape)
        super()._fit(X, queries)

    def _choose_shape(self, n: int, d: int) -> tuple[int, int]:
        if is_auto(self.n_clusters):
            n_clusters = max(min(round(4 * sqrt(n)), n // 64), round(sqrt(n) / 2), 1)
        else:
            n_clusters = min(check_count("n_clusters", self.n_clusters, or_auto=True), n)
        if is_auto(self.n_assignments):
            n_assignments = 2 if d >= 24 else 1
        else:
            n_assignments = check_count("n_assignments", self.n_assignments, or_auto=True)
        n_assignments = min(n_assignments, n_clusters)
        require_memory(
            (n * n_assignments + 24 * n_clusters) * (d + 32),
            f"n_clusters={n_clusters} with n_assignments={n_assignments}",
            "Lower either.",
        )
        return n_clusters, n_assignments

    def _build(self, X: np.ndarray) -> None:
        workers = self._workers()
        frame = Frame.fit(X, self._metric.name, workers.quiet)
        shape = (self.n_clusters_, self.n_assignments_)
        held_out, searcher = self._held_out(), self._seeded_router()
        partition = Partition.learn(
            X, frame, shape, held_out, searcher, self._rng(), workers
        )
        self._lists = CodeLists.build(
            X, frame, partition.centers, partition.labels, workers
        )
        self._subspace, self._router = partition.subspace, partition.router
        self.router_ = self._router.searcher
        typical = self._rng(2).permutation(held_out if len(held_out) else len(X))
        vectors = frame.queries(X[typical[: 2**20 // self.n_clusters_ + 32]]).vectors
        self._bars = Bars.fit(self._rank_lists(vectors, self.n_clusters_, workers.quiet)[0])

    def _seeded_router(self) -> NeighborsSearcher | None:
        if self.router is None:
            return None
        router = clone(self.router).set_params(n_jobs=self.n_jobs)
        if router.get_params().get("random_state", 0) is None:
            router.set_params(random_state=self._seed)
        return router

    def _rank_lists(
        self, vectors: np.ndarray, n_lists: int, workers: Workers
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._router.keys(self._subspace(vectors), n_lists, workers)

    def _search(self, Q: np.ndarray, k: int, effort: float, workers: Workers) -> Neighbors:
        frame, n_lists = self._lists.frame, longest_route(effort, self.n_clusters_)
        framed, routes = frame.empty_queries(len(Q)), np.empty((len(Q), n_lists), np.int32)
        is_exact = effort == self.n_clusters_

        def route(part: slice) -> None:
            vectors, _ = frame.queries(Q[part], FramedQueries(*(a[part] for a in framed)))
            if is_exact:
                routes[part] = np.arange(n_lists)
            else:
                keys, routes[part] = self._rank_lists(vectors, n_lists, Workers())
                self._bars.trim(routes[part], keys, effort)

        cost = self._router.cost(n_lists) + 2 * frame.width
        workers.quiet.map(route, len(Q), cost, most=2**19 // (frame.width + n_lists) + 1)
        return self._lists.search(self._X, Q, framed, routes, k, workers, is_exact)

    def _own_neighbors(self, k: int, workers: Workers) -> Neighbors:
        return all_points(self, k, workers)

    def _sample_neighbors(self, Q: np.ndarray, k: int, workers: Workers) -> Neighbors:
        """Search exactly for a few queries, and as widely as those needed for the rest.

        That misses under a thousandth of the neighbours, at a fraction of the cost.
        """
        if self.router_ is not None or self.target_recall > 0.995 or len(Q) < 3 * _N_PILOTS:
            return super()._sample_neighbors(Q, k, workers)
        pilots, everything = Q[:: len(Q) // _N_PILOTS], self.n_clusters_
        _, neighbors = self._search(pilots, k, everything, workers.quiet)
        effort = 1.5 * np.quantile(
            self._needed_probes(pilots, neighbors, workers.quiet), 0.999
        )
        if not effort * self.n_assignments_ < everything:
            return super()._sample_neighbors(Q, k, workers)
        workers = workers.stage("calibrating", len(Q))
        return self._widening_search(Q, k, [effort, everything], workers)

    def _needed_probes(
        self, Q: np.ndarray, neighbors: np.ndarray, workers: Workers
    ) -> np.ndarray:
        """The least effort at which each query meets each of its neighbours."""
        labels, n_lists = self._lists.lists_of(neighbors), self.n_clusters_

        def rank(part: slice) -> np.ndarray:
            vectors = self._lists.frame.queries(Q[part]).vectors
            keys, routes = self._rank_lists(vectors, n_lists, Workers())
            ranks, rows = np.empty_like(routes), np.arange(len(routes))[:, None]
            ranks[rows, routes] = np.arange(n_lists)
            first = ranks[rows[..., None], labels[part]].min(axis=2)
            return self._bars.least_probes(keys[rows, first], first)

        needed = workers.map(rank, len(Q), self._router.cost(n_lists), most=128)
        return np.minimum(np.vstack(needed), n_lists)

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Read the whole curve off the places of the true neighbours' lists."""
        if self.router_ is not None:  # Its order depends on how many it is asked for.
            return super()._measure_curve(trial, workers)
        needed = self._needed_probes(trial.queries, trial.truth[1], workers)
        largest_k = needed.shape[1]
        own_ks = np.minimum([self.n_neighbors, self.n_neighbors + 1], largest_k)
        ks = np.union1d(effort_ladder(largest_k, 1.6), own_ks)
        return RecallCurve.from_needs(ks, self._bars.n_probes, needed, trial.truth[0])

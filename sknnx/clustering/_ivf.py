"""The inverted file: cluster the rows, and search only the clusters nearest a query."""

from __future__ import annotations

from math import ceil, sqrt
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.frame import FRAME_METRICS, Frame, FramedQueries
from .._core.kmeans import Centroids
from .._core.lists import CodeLists
from .._core.machine import require_memory
from .._core.params import ParameterError, check_count, is_auto
from .._core.threads import Workers
from .._core.vectors import Neighbors
from ..base import ApproximateSearcher, NeighborsSearcher
from ..base._approximate import Trial, effort_ladder
from ..base._curve import RecallCurve
from ..base._docs import fill_docstring
from ._partition import Partition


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
        The lists that a query scans; 2.5 is two lists and half of the third. "auto" is
        the least that meets ``target_recall``. Probing every list is exact. It can be
        changed after `fit`.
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
        The centroids that queries are routed by.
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
    _effort_step = 1 / 8
    _holds_out = True
    _unreachable_remedy = "Use a more exact router"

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
        super().__init__(
            n_neighbors,
            metric=metric,
            p=p,
            metric_params=metric_params,
            mode=mode,
            radius=radius,
            target_recall=target_recall,
            random_state=random_state,
            n_jobs=n_jobs,
            verbose=verbose,
        )
        self.n_clusters = n_clusters
        self.n_probes = n_probes
        self.n_assignments = n_assignments
        self.router = router

    @property
    def n_probes_(self) -> float:
        return self._effort(self.n_neighbors)

    @property
    def cluster_centers_(self) -> np.ndarray:
        self._check_queries(None)
        return self._lists.frame.restore(self._signposts.vectors)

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
        partition = Partition.learn(X, frame, shape, self._held_out(), self._rng(), workers)
        self._lists = CodeLists.build(X, frame, partition.centers, partition.labels, workers)
        metric = "inner_product" if frame.metric == "inner_product" else "euclidean"
        self._signposts = Centroids.of(partition.signposts, metric)
        self.router_ = None if self.router is None else self._fit_router(metric)

    def _fit_router(self, metric: str) -> NeighborsSearcher:
        router = clone(self.router).set_params(metric=metric, n_jobs=self.n_jobs)
        if router.get_params().get("random_state", 0) is None:
            router.set_params(random_state=self._seed)
        return router.fit(self._signposts.vectors)

    def _route(
        self, Q: np.ndarray, n_lists: int, workers: Workers
    ) -> tuple[FramedQueries, np.ndarray]:
        """Take the queries into the frame, and find each one's nearest lists in order."""
        frame = self._lists.frame
        framed = frame.empty_queries(len(Q))
        routes = np.empty((len(Q), n_lists), np.int32)

        def route(part: slice) -> None:
            vectors, _ = frame.queries(Q[part], FramedQueries(*(a[part] for a in framed)))
            if self.router_ is None:
                routes[part] = self._signposts.nearest(vectors, n_lists, Workers())

        workers.map(route, len(Q), self._signposts.cost(n_lists))
        if self.router_ is not None:
            routes[:] = self.router_._neighbors(framed.vectors, n_lists, workers)[1]
        return framed, routes

    def _search(self, Q: np.ndarray, k: int, effort: float, workers: Workers) -> Neighbors:
        n_lists, is_exact = ceil(effort), effort == self.n_clusters_
        framed, routes = self._route(Q, n_lists, workers.quiet)
        last_share = effort - (n_lists - 1)
        return self._lists.search(self._X, Q, framed, routes, k, workers, last_share, is_exact)

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Read the whole curve off the ranks of the true neighbours' lists."""
        if self.router_ is not None:  # Its order depends on how many it is asked for.
            return super()._measure_curve(trial, workers)
        distances, neighbors = trial.truth
        labels = self._lists.lists_of(neighbors)
        needed = np.empty(neighbors.shape, np.int32)

        def rank(part: slice) -> None:
            _, routes = self._route(trial.queries[part], self.n_clusters_, Workers())
            ranks, rows = np.empty_like(routes), np.arange(len(routes))[:, None]
            ranks[rows, routes] = np.arange(1, self.n_clusters_ + 1)
            needed[part] = ranks[rows[..., None], labels[part]].min(axis=2)

        workers.map(rank, len(needed), self._signposts.cost(self.n_clusters_), most=64)
        efforts = effort_ladder(self.n_clusters_, 1.08)
        columns = np.searchsorted(efforts, needed)
        columns += len(efforts) * np.arange(len(needed))[:, None]

        def recalls(k: int) -> np.ndarray:
            counts = np.bincount(
                columns[distances <= distances[:, k - 1 : k]],  # Ties are hits too.
                minlength=len(needed) * len(efforts),
            )
            return np.minimum(counts.reshape(len(needed), -1).cumsum(axis=1) / k, 1)

        largest_k = needed.shape[1]
        own_ks = np.minimum([self.n_neighbors, self.n_neighbors + 1], largest_k)
        ks = np.union1d(effort_ladder(largest_k, 1.6), own_ks)
        return RecallCurve.from_samples(ks, efforts, map(recalls, ks))

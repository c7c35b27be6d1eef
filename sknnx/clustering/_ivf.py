"""The inverted file: cluster the rows, and search only the clusters nearest a query."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from math import isqrt, sqrt
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from .._core.frame import FRAME_METRICS, Frame, FramedQueries
from .._core.lists import CodeLists
from .._core.machine import require_memory
from .._core.params import (
    ParameterError,
    check_choice,
    check_count,
    is_auto,
    keep_parameters,
)
from .._core.sieve import Sieve
from .._core.threads import Workers
from .._core.vectors import Neighbors
from ..base import NeighborsSearcher
from ..base._approximate import Trial
from ..base._curve import RecallCurve
from ..base._docs import fill_docstring
from ..compressed._filing import check_scannable, file_residuals
from ..compressed._lists import QuantizedLists
from ..compressed._lossy import LossySearcher, trial_ks
from ..compressed._places import reranked_curve
from ..sparse._tiles import TiledLists
from ._all_points import all_points
from ._partition import ROWS_PER_LIST, Partition, imbalance
from ._routing import Bars, longest_route
from ._sparse_lists import SKETCH_WIDTH, SparseLists, sketch_rows

_N_PILOTS = 200


class Lists(Protocol):
    """A way to store the rows of each list, and to search them."""

    @property
    def frame(self) -> Frame: ...

    @property
    def centers(self) -> np.ndarray:
        """In the frame: one a list, and then the origin."""

    @property
    def sizes(self) -> np.ndarray: ...

    def lists_of(self, rows: np.ndarray) -> np.ndarray:
        """The lists that hold each of the rows, along a new last axis."""

    def search(
        self,
        X: Any,
        Q: Any,
        framed: FramedQueries,
        routes: np.ndarray,
        k: int,
        workers: Workers,
        exact: bool = False,
        sieve: Sieve | None = None,
    ) -> Neighbors:
        """Find each query's k nearest rows in the lists on its route."""

    def updated(
        self, X: Any, kept: np.ndarray, new: Any, labels: np.ndarray, workers: Workers
    ) -> Lists:
        """Close up the kept rows, and file the new ones. X has both."""


@fill_docstring
class IVFSearcher(LossySearcher):
    """Inverted-file search: the fastest for batches of dense queries.

    Rows are clustered by k-means (spherical for cosine and inner product) and filed
    in their nearest lists, one byte a feature or as a quantizer's codes. A query scans the
    lists of its nearest centroids, and its best rows are re-ranked by their true distances.

    Parameters
    ----------
    {n_neighbors}
    n_clusters : int or "auto", default="auto"
        The number of lists, at most that of the rows. "auto" is a few times the
        square root of the number of rows; with a quantizer, that root itself.
    n_probes : float or "auto", default="auto"
        The lists that a query scans, on average: one near a border gets more, one deep
        inside a cluster fewer. "auto" is the least that meets ``target_recall``.
        Probing every list is exact. It can be changed after `fit`.
    n_assignments : int or "auto", default="auto"
        The lists that each row is filed in. "auto" is 2, or 1 with a quantizer or for
        rows of few features.
    router : NeighborsSearcher, default=None
        Finds a query's nearest centroids; a clone is fitted on them, with the metric
        that routing needs. None scans them all.
    partition : {"kmeans", "multi-index"}, default="kmeans"
        "multi-index" clusters each half of the features, and makes a list of each pair
        of clusters. It rounds ``n_clusters`` down to a square, and takes no ``router``.
    quantizer : quantizer, default=None
        Encodes each row's residual from its list's centre; a clone is fitted. None
        stores one byte a feature. The next three parameters go with a quantizer.
    codebooks : {"shared", "per-cluster"}, default="shared"
        Whether one clone serves all lists, or each has its own.
    n_candidates : int or "auto", default="auto"
        The rows whose true distance a query measures. "auto" grows with ``n_probes``,
        up to all rows. It can be changed after `fit`, but calibration does not follow.
    keep_vectors : bool, default=True
        False drops the rows after `fit`. Distances are then estimates, recall is at most
        what the codes give, and `score` and ``X=None`` are refused.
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
        The lists' centres; among unit vectors for cosine. Sparse rows are clustered by
        their sketches, so their centres have 128 columns.
    router_ : NeighborsSearcher or None
        The fitted clone of ``router``.
    quantizer_ : quantizer, list of quantizers or None
        The clone of ``quantizer`` that was fitted to residuals, or one for each list.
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
    _n_own = 0  # Of the k asked for, how many are the query itself, in calibration.
    _unreachable_remedy = "Use a more exact router or more candidates"

    n_clusters: int | str
    n_assignments: int | str
    router: NeighborsSearcher | None
    partition: str
    quantizer: Any
    codebooks: str
    n_candidates: int | str
    quantizer_: Any
    _lists: Any  # Of the form `Lists`.

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        n_clusters: int | str = "auto",
        n_probes: float | str = "auto",
        n_assignments: int | str = "auto",
        router: NeighborsSearcher | None = None,
        partition: str = "kmeans",
        quantizer: Any = None,
        codebooks: str = "shared",
        n_candidates: int | str = "auto",
        keep_vectors: bool = True,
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
    def _takes_sparse(self) -> bool:
        return self.quantizer is None

    @property
    def n_probes_(self) -> float:
        return self._effort(self.n_neighbors)

    @property
    def cluster_centers_(self) -> np.ndarray:
        check_is_fitted(self, "n_samples_fit_")
        return self._lists.frame.restore(self._lists.centers[:-1])

    @property
    def _lossy_codes(self) -> QuantizedLists | None:
        return None if self.quantizer_ is None else self._lists

    def _max_effort(self) -> int:
        return self.n_clusters_

    def _fit(self, X: np.ndarray, queries: np.ndarray | None) -> None:
        if not isinstance(self.router, NeighborsSearcher | None):
            raise ParameterError(
                f"router must be a sknnx searcher or None, got {self.router!r}."
            )
        check_choice("partition", self.partition, ("kmeans", "multi-index"))
        if self.partition == "multi-index" and self.router is not None:
            raise ValueError(
                'partition="multi-index" does its own routing: set router=None.'
            )
        self._check_quantizer()
        width = SKETCH_WIDTH if sp.issparse(X) else X.shape[1]
        self.n_clusters_, self.n_assignments_ = self._choose_shape(X.shape[0], width)
        super()._fit(X, queries)

    def _check_quantizer(self) -> None:
        check_choice("codebooks", self.codebooks, ("shared", "per-cluster"))
        if not is_auto(self.n_candidates):
            check_count("n_candidates", self.n_candidates, or_auto=True)
        if self.quantizer is not None:
            check_scannable(self.quantizer)
        elif self.keep_vectors is not None and not self.keep_vectors:
            raise ValueError(
                "keep_vectors=False needs a quantizer, such as quantizer=ScalarQuantizer()."
            )

    def _choose_shape(self, n: int, d: int) -> tuple[int, int]:
        is_quantized = self.quantizer is not None
        if is_auto(self.n_clusters):
            most = round(sqrt(n) * (1 if is_quantized else 4))
            n_clusters = max(min(most, n // 64), round(sqrt(n) / 2), 1)
        else:
            n_clusters = min(check_count("n_clusters", self.n_clusters, or_auto=True), n)
        if self.partition == "multi-index":
            n_clusters = isqrt(n_clusters) ** 2
        if is_auto(self.n_assignments):
            n_assignments = 2 if d >= 24 and not is_quantized else 1
        else:
            n_assignments = check_count("n_assignments", self.n_assignments, or_auto=True)
        n_assignments = min(n_assignments, n_clusters)
        require_memory(
            n * n_assignments * (32 if is_quantized else d + 32)
            + 24 * n_clusters * (d + 32),
            f"n_clusters={n_clusters} with n_assignments={n_assignments}",
            "Lower either.",
        )
        return n_clusters, n_assignments

    def _build(self, X: np.ndarray) -> None:
        workers = self._workers()
        sketch, dense = sketch_rows(X, self._seed, workers) if sp.issparse(X) else (None, X)
        frame = Frame.fit(dense, self._metric.name, workers.quiet)
        shape = (self.n_clusters_, self.n_assignments_)
        held_out, is_grid = self._held_out(), self.partition == "multi-index"
        searcher = None if self.router is None else self._nested(self.router)
        # A quantizer has fewer lists, and its error grows with the centres'.
        n_rows = ROWS_PER_LIST * (1 if self.quantizer is None else 4)
        partition = Partition.learn(
            dense, frame, shape, held_out, searcher, self._rng(), workers, is_grid, n_rows
        )
        self._filer, self._router = partition.filer, partition.router
        self._imbalance = imbalance(partition.sizes)
        self.router_ = self._router.searcher
        self._fit_bars(dense, frame, held_out, workers.quiet)
        # The lists come last, so that the scratch space above is gone by then.
        if sketch is None:
            self._lists = self._store(X, frame, partition, workers)
        else:
            filing = (X, frame, partition.centers, partition.labels)
            self._lists, self.quantizer_ = SparseLists.build(*filing, sketch), None

    def _fit_bars(self, X: Any, frame: Frame, rows: np.ndarray, workers: Workers) -> None:
        typical = self._rng(2).permutation(rows if len(rows) else X.shape[0])
        vectors = frame.queries(X[typical[: 2**20 // self.n_clusters_ + 32]]).vectors
        self._bars = Bars.fit(self._rank_lists(vectors, self.n_clusters_, workers)[0])

    def _update(self, kept: np.ndarray, new: Any) -> bool:
        frame, workers, dense = self._lists.frame, self._workers(), new
        if sp.issparse(new):
            dense = (
                frame.sketch._encode(new) if new.shape[0] else np.empty((0, SKETCH_WIDTH))
            )
        if not frame.holds(dense):
            return False
        labels = self._filer.assign(dense, self.n_assignments_, workers)
        self._lists = self._lists.updated(self._X, kept, new, labels, workers)
        sizes = self._lists.sizes
        return not self._can_rebuild or imbalance(sizes) < 2 * self._imbalance

    def _recalibrate(self) -> None:
        self._fit_bars(self._X, self._lists.frame, self._strangers, self._workers().quiet)
        super()._recalibrate()

    def _store(self, X: Any, frame: Frame, partition: Partition, workers: Workers) -> Lists:
        """Choose how the lists hold their rows."""
        self.quantizer_, filing = None, (X, frame, partition.centers, partition.labels)
        if self.quantizer is None:
            return CodeLists.build(*filing, workers)
        quantizer, per_cluster = self._nested(self.quantizer), self.codebooks != "shared"
        lists, fitted = file_residuals(
            *filing,
            quantizer,
            per_cluster,
            self._typical_queries,
            self._held_out(),
            workers,
        )
        self.quantizer_ = fitted if per_cluster else fitted[0]
        return lists

    def _lists_for(self, k: int, effort: float) -> Any:
        """The lists; quantized ones are told how many candidates to measure."""
        if not isinstance(self._lists, QuantizedLists) or not self._has_vectors:
            return self._lists
        n, share = self._n_rows, effort / self.n_clusters_
        if is_auto(self.n_candidates):
            # Measuring takes about as long as scanning, until at the top it covers all.
            rate = min(self._lists.row_cost / 100, 0.01) + share**2
            count = int(k + (k - self._n_own) * sqrt(effort) + n * share * rate)
        else:
            count = check_count("n_candidates", self.n_candidates, or_auto=True)
        return replace(self._lists, n_candidates=min(count, n))

    def _rank_lists(
        self, vectors: np.ndarray, n_lists: int, workers: Workers
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._router.keys(self._filer.subspace(vectors), n_lists, workers)

    def _search_cost(self, k: int) -> float:
        effort = self._effort(k)
        lists = self._lists_for(k, effort)
        route = self._router.cost(longest_route(effort, self.n_clusters_))
        if not isinstance(lists, CodeLists):
            return route + lists.search_cost(k, effort * self._imbalance)
        n_points = effort * (self._imbalance * lists.sizes.sum() / self.n_clusters_ + 64)
        return route + self._scan_cost(n_points) + k * (150 + lists.frame.width / 3)

    def _sift(self, Q: Any, k: int, sieve: Sieve, workers: Workers) -> Neighbors:
        return self._search(Q, k, self._effort(sieve.reach), workers, sieve)

    def _search(
        self, Q: Any, k: int, effort: float, workers: Workers, sieve: Sieve | None = None
    ) -> Neighbors:
        framed, routes = self._route(Q, effort, workers.quiet)
        lists = self._lists_for(k if sieve is None else sieve.reach, effort)
        is_exact = effort == self.n_clusters_
        return lists.search(self._X, Q, framed, routes, k, workers, is_exact, sieve)

    def _route(
        self, Q: Any, effort: float, workers: Workers
    ) -> tuple[FramedQueries, np.ndarray]:
        frame, n_lists = self._lists.frame, longest_route(effort, self.n_clusters_)
        framed = frame.empty_queries(Q.shape[0])
        routes = np.empty((Q.shape[0], n_lists), np.int32)

        def route(part: slice) -> None:
            vectors, _ = frame.queries(Q[part], FramedQueries(*(a[part] for a in framed)))
            if effort == self.n_clusters_:
                routes[part] = np.arange(n_lists)
            else:
                keys, routes[part] = self._rank_lists(vectors, n_lists, Workers())
                self._bars.trim(routes[part], keys, effort)

        cost = self._router.cost(n_lists) + 2 * frame.width
        workers.map(route, Q.shape[0], cost, most=2**19 // (frame.width + n_lists) + 1)
        return framed, routes

    def _own_neighbors(self, k: int, workers: Workers) -> Neighbors:
        if not isinstance(self._lists, CodeLists):
            return super()._own_neighbors(k, workers)
        return all_points(self, k, workers)

    def _exact_neighbors(self, Q: np.ndarray, k: int, workers: Workers) -> Neighbors:
        if self.quantizer_ is not None:
            return self._exact_by_slabs(Q, k, workers)
        if sp.issparse(Q):
            lists = TiledLists.build(self._X, self._metric.name, workers.quiet)
            return lists.search(self._X, Q, k, workers)
        return super()._exact_neighbors(Q, k, workers)

    def _sample_neighbors(self, Q: np.ndarray, k: int, workers: Workers) -> Neighbors:
        """Search exactly for a few queries, and as widely as those needed for the rest.

        That misses under a thousandth of the neighbours, at a fraction of the cost.
        """
        if not isinstance(self._lists, CodeLists):
            return super()._sample_neighbors(Q, k, workers)
        efforts = [self.n_clusters_]
        if (
            self.router_ is None
            and self.target_recall <= 0.995
            and Q.shape[0] >= 3 * _N_PILOTS
        ):
            pilots = Q[:: Q.shape[0] // _N_PILOTS]
            _, neighbors = self._search(pilots, k, self.n_clusters_, workers.quiet)
            needed = self._needed_probes(pilots, neighbors, workers.quiet)
            effort = 1.5 * np.quantile(needed, 0.999)
            if effort * self.n_assignments_ < self.n_clusters_:
                efforts.insert(0, effort)
        return self._widening_search(
            Q, k, efforts, workers.stage("calibrating", Q.shape[0])
        )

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

        most = min(2**20 // n_lists + 1, 128)
        needed = workers.map(rank, Q.shape[0], self._router.cost(n_lists), most=most)
        return np.minimum(np.vstack(needed), n_lists)

    def _measure_curve(self, trial: Trial, workers: Workers) -> RecallCurve:
        """Read the whole curve off the places of the true neighbours' lists."""
        # Not so if a router's order depends on how many it is asked for.
        if self._has_vectors and self.router_ is not None:
            twin = copy(self)
            twin._n_own = int(trial.own_rows is not None)
            return LossySearcher._measure_curve(twin, trial, workers)
        needed = self._needed_probes(trial.queries, trial.truth[1], workers)
        ks = trial_ks(self.n_neighbors, needed.shape[1])
        if self._has_vectors and self.quantizer_ is not None:
            return reranked_curve(
                self._lists_for,
                lambda Q, effort: self._route(Q, effort, workers)[1],
                trial,
                needed,
                (ks, self._bars.n_probes),
                self.target_recall,
                workers,
            )
        curve = RecallCurve.from_needs(ks, self._bars.n_probes, needed, trial.truth[0])
        if self._has_vectors:
            return curve
        return self._discount(curve, trial, np.quantile(needed, 0.99), workers)

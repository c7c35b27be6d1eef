"""The workings of an inverted file: a routing, lists of one of four kinds, and a search.

================  ==================================================================
`PCALists`       dense rows whose leading components tell near ones apart
`SQLists`       all other dense rows, and inner product
`QuantizedLists`  with a quantizer
`SparseLists`     sparse rows
================  ==================================================================
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from math import sqrt
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .._core.lists.pca import PCAProjection
from .._core.lists.sq_lists import SQLists
from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import NormalizedQueries, Normalizer
from .._core.utils.arrays import Matrix, Neighbors
from .._core.utils.memory import aligned_empty
from .._core.utils.param_checks import check_count, is_auto
from .._core.utils.threads import Workers
from .._legacy import NeighborsSearcher
from ..compressed._lossy import LossySearcher
from ..compressed._quantized_lists import QuantizedLists
from ..compressed._training import file_residuals
from ..sparse._block_max import BlockMaxLists
from ._pca_lists import PCALists
from ._pca_quantizer import PCAQuantizer, fit_grid
from ._probing import CoarseQuantizer, ProbeSelector
from ._sparse_lists import SKETCH_WIDTH, SparseLists, sketch_rows
from ._training import ROWS_PER_LIST, Partition, imbalance

_LEAST_FOR_HEADS = 300


class Lists(Protocol):
    """A way to store the rows of each list, and to search them."""

    @property
    def normalizer(self) -> Normalizer: ...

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
        normalized: NormalizedQueries,
        routes: np.ndarray,
        k: int,
        workers: Workers,
        exact: bool = False,
        row_filter: RowFilter | None = None,
    ) -> Neighbors:
        """Find each query's k nearest rows in the lists on its route."""

    def search_cost(self, k: int, n_lists: float) -> float:
        """Rough nanoseconds for one query that scans that many lists."""

    def updated(
        self, X: Any, kept: np.ndarray, new: Any, labels: np.ndarray, workers: Workers
    ) -> Lists:
        """Close up the kept rows, and file the new ones. X has both."""


class InvertedFile(LossySearcher):
    n_clusters_: int
    n_assignments: int | str
    n_assignments_: int
    router: NeighborsSearcher | None
    partition: str
    quantizer: Any
    codebooks: str
    n_candidates: int | str
    quantizer_: Any
    _lists: Any  # Of the form `Lists`.
    _n_own = 0  # Of the k asked for, how many are the query itself, in calibration.

    @abstractmethod
    def _fit_windows(self) -> bool:
        """Measure how far heads mislead; return whether they are worth keeping."""

    @property
    def _lossy_codes(self) -> QuantizedLists | None:
        return None if self.quantizer_ is None else self._lists

    def _max_effort(self) -> int:
        return self.n_clusters_

    def _build(self, X: Matrix) -> None:
        workers = self._workers()
        sketch, dense = sketch_rows(X, self._seed, workers) if sp.issparse(X) else (None, X)
        normalizer = Normalizer.fit(dense, self._metric.name, workers.quiet)
        self.quantizer_ = self._lists = None
        if (grid := self._choose_grid(X, normalizer)) is not None:
            n_copies = self.n_assignments_
            if grid.has_room and is_auto(self.n_assignments):
                self.n_assignments_ = min(3, self.n_clusters_)
            layout = self._divide(X, normalizer, grid)
            self._lists = PCALists.build(X, *layout, grid, workers)
            del grid, layout
            self._lists = self._lists.with_fines(X, workers)
            if self._fit_windows():
                return
            self._lists, self.n_assignments_ = None, n_copies
        # The lists come last, so that the partition's scratch space is gone by then.
        layout = self._divide(dense, normalizer, None)
        if sketch is not None:
            self._lists = SparseLists.build(X, *layout, sketch)
        elif self.quantizer is None:
            self._lists = SQLists.build(X, *layout, workers)
        else:
            per_cluster = self.codebooks != "shared"
            training = self._typical_queries, self._held_out()
            self._lists, fitted = file_residuals(
                X, *layout, self._nested(self.quantizer), per_cluster, *training, workers
            )
            self.quantizer_ = fitted if per_cluster else fitted[0]

    def _choose_grid(self, X: Matrix, normalizer: Normalizer) -> PCAQuantizer | None:
        is_plain = self.quantizer is None and self.router is None and not sp.issparse(X)
        if (
            not is_plain
            or self.partition != "kmeans"
            or normalizer.metric == "inner_product"
        ):
            return None
        if len(X) < _LEAST_FOR_HEADS:
            return None
        rows = np.delete(np.arange(len(X)), self._held_out())
        return fit_grid(X, normalizer, rows, self._rng(6), self._workers())

    def _divide(
        self, X: np.ndarray, normalizer: Normalizer, grid: PCAQuantizer | None
    ) -> tuple[Normalizer, np.ndarray, np.ndarray]:
        """Learn the routing; return the frame, the lists' centres and each row's lists."""
        held_out = self._held_out()
        partition = Partition.learn(
            X,
            normalizer,
            (self.n_clusters_, self.n_assignments_),
            held_out,
            None if self.router is None else self._nested(self.router),
            self._rng(),
            self._workers(),
            self.partition == "multi-index",
            # A quantizer has fewer lists, and its error grows with the centres'.
            ROWS_PER_LIST * (1 if self.quantizer is None else 4),
            grid,
        )
        self._filer, self._imbalance = partition.filer, imbalance(partition.sizes)
        self.router_ = partition.router.searcher
        self._fit_routing(partition.router, X, normalizer, held_out)
        return normalizer, partition.centers, partition.labels

    def _fit_routing(
        self, router: CoarseQuantizer, X: Matrix, normalizer: Normalizer, rows: np.ndarray
    ) -> None:
        typical = self._rng(2).permutation(rows if len(rows) else X.shape[0])
        vectors = normalizer.queries(X[typical[: 2**20 // self.n_clusters_ + 32]]).vectors
        self._routing = ProbeSelector.fit(
            self._filer.pca, router, vectors, self._workers().quiet
        )

    def _update(self, kept: np.ndarray, new: Any) -> bool:
        normalizer, workers, dense = self._lists.normalizer, self._workers(), new
        if sp.issparse(new):
            dense = (
                normalizer.sketch._encode(new)
                if new.shape[0]
                else np.empty((0, SKETCH_WIDTH))
            )
        if not normalizer.holds(dense):
            return False
        labels = self._filer.assign(dense, self.n_assignments_, workers)
        self._lists = self._lists.updated(self._X, kept, new, labels, workers)
        if self._can_rebuild and imbalance(self._lists.sizes) >= 2 * self._imbalance:
            return False
        has_windows = isinstance(self._lists, PCALists)
        return not (has_windows and self._has_changed_much) or self._fit_windows()

    def _recalibrate(self) -> None:
        self._fit_routing(
            self._routing.router, self._X, self._lists.normalizer, self._strangers
        )
        super()._recalibrate()

    def _lists_for(self, k: int, effort: float) -> Any:
        """The lists, told how far past their k best scores to look."""
        if isinstance(self._lists, PCALists):
            return self._lists.opened(k, effort)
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

    def _search_cost(self, k: int) -> float:
        effort = self._effort(k)
        scanning = self._lists_for(k, effort).search_cost(k, effort * self._imbalance)
        return self._routing.cost(effort) + scanning

    def _sift(self, Q: Any, k: int, row_filter: RowFilter, workers: Workers) -> Neighbors:
        return self._search(Q, k, self._effort(row_filter.n_fetched), workers, row_filter)

    def _search(
        self,
        Q: Any,
        k: int,
        effort: float,
        workers: Workers,
        row_filter: RowFilter | None = None,
    ) -> Neighbors:
        normalized, routes = self._route(Q, effort, workers.quiet)
        lists = self._lists_for(k if row_filter is None else row_filter.n_fetched, effort)
        is_exact = effort == self.n_clusters_
        return lists.search(
            self._X, Q, normalized, routes, k, workers, is_exact, row_filter
        )

    def _route(
        self, Q: Matrix, effort: float, workers: Workers
    ) -> tuple[NormalizedQueries, np.ndarray]:
        """The queries as the lists take them, and the lists that each is to scan."""
        normalizer, routing, n = self._lists.normalizer, self._routing, Q.shape[0]
        heads = self._lists.heads if isinstance(self._lists, PCALists) else PCAProjection()
        vectors = aligned_empty((n, heads.width(normalizer)), np.float32)
        terms = np.empty((n, 4))
        routes = np.empty((n, routing.longest(effort)), np.int32)
        # Lists of heads are routed on the first part of those, or on whole vectors.
        is_shared = heads.axes is not None and routing.pca.axes is not None
        n_routed = routing.pca.width(normalizer)

        def route(part: slice) -> None:
            whole, terms[part] = normalizer.queries(Q[part])
            vectors[part] = own = heads(whole)
            images = own[:, :n_routed].copy() if is_shared else routing.pca(whole)
            routing.write(images, effort, routes[part])

        cost = routing.cost(effort) + normalizer.width * (2 + vectors.shape[1] / 100)
        most = 2**20 // (normalizer.width + routes.shape[1]) + 64
        workers.map(route, n, cost, most=most)
        return NormalizedQueries(vectors, terms), routes

    def _exact_neighbors(self, Q: np.ndarray, k: int, workers: Workers) -> Neighbors:
        if self.quantizer_ is not None:
            return self._exact_by_slabs(Q, k, workers)
        if sp.issparse(Q):
            lists = BlockMaxLists.build(self._X, self._metric.name, workers.quiet)
            return lists.search(self._X, Q, k, workers)
        return super()._exact_neighbors(Q, k, workers)

"""The workings of an inverted file: a routing, lists of one of four kinds, and a search.

================  ==================================================================
`HeadLists`       dense rows whose leading components tell near ones apart
`CodeLists`       all other dense rows, and inner product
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

from .._core.frame import Frame, FramedQueries
from .._core.lists import CodeLists
from .._core.memory import aligned_empty
from .._core.params import (
    check_count,
    is_auto,
)
from .._core.sieve import Sieve
from .._core.subspace import Subspace
from .._core.threads import Workers
from .._core.vectors import Matrix, Neighbors
from ..base import NeighborsSearcher
from ..compressed._filing import file_residuals
from ..compressed._lists import QuantizedLists
from ..compressed._lossy import LossySearcher
from ..sparse._tiles import TiledLists
from ._grid import Grid, fit_grid
from ._head_lists import HeadLists
from ._partition import ROWS_PER_LIST, Partition, imbalance
from ._routing import Router, Routing
from ._sparse_lists import SKETCH_WIDTH, SparseLists, sketch_rows

_LEAST_FOR_HEADS = 300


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
        frame = Frame.fit(dense, self._metric.name, workers.quiet)
        self.quantizer_ = self._lists = None
        if (grid := self._choose_grid(X, frame)) is not None:
            n_copies = self.n_assignments_
            if grid.has_room and is_auto(self.n_assignments):
                self.n_assignments_ = min(3, self.n_clusters_)
            filing = self._divide(X, frame, grid)
            self._lists = HeadLists.build(X, *filing, grid, workers)
            del grid, filing
            self._lists = self._lists.with_fines(X, workers)
            if self._fit_windows():
                return
            self._lists, self.n_assignments_ = None, n_copies
        # The lists come last, so that the partition's scratch space is gone by then.
        filing = self._divide(dense, frame, None)
        if sketch is not None:
            self._lists = SparseLists.build(X, *filing, sketch)
        elif self.quantizer is None:
            self._lists = CodeLists.build(X, *filing, workers)
        else:
            per_cluster = self.codebooks != "shared"
            training = self._typical_queries, self._held_out()
            self._lists, fitted = file_residuals(
                X, *filing, self._nested(self.quantizer), per_cluster, *training, workers
            )
            self.quantizer_ = fitted if per_cluster else fitted[0]

    def _choose_grid(self, X: Matrix, frame: Frame) -> Grid | None:
        is_plain = self.quantizer is None and self.router is None and not sp.issparse(X)
        if not is_plain or self.partition != "kmeans" or frame.metric == "inner_product":
            return None
        if len(X) < _LEAST_FOR_HEADS:
            return None
        rows = np.delete(np.arange(len(X)), self._held_out())
        return fit_grid(X, frame, rows, self._rng(6), self._workers())

    def _divide(
        self, X: np.ndarray, frame: Frame, grid: Grid | None
    ) -> tuple[Frame, np.ndarray, np.ndarray]:
        """Learn the routing; return the frame, the lists' centres and each row's lists."""
        held_out = self._held_out()
        partition = Partition.learn(
            X,
            frame,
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
        self._fit_routing(partition.router, X, frame, held_out)
        return frame, partition.centers, partition.labels

    def _fit_routing(
        self, router: Router, X: Matrix, frame: Frame, rows: np.ndarray
    ) -> None:
        typical = self._rng(2).permutation(rows if len(rows) else X.shape[0])
        vectors = frame.queries(X[typical[: 2**20 // self.n_clusters_ + 32]]).vectors
        self._routing = Routing.fit(
            self._filer.subspace, router, vectors, self._workers().quiet
        )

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
        if self._can_rebuild and imbalance(self._lists.sizes) >= 2 * self._imbalance:
            return False
        has_windows = isinstance(self._lists, HeadLists)
        return not (has_windows and self._has_changed_much) or self._fit_windows()

    def _recalibrate(self) -> None:
        self._fit_routing(self._routing.router, self._X, self._lists.frame, self._strangers)
        super()._recalibrate()

    def _lists_for(self, k: int, effort: float) -> Any:
        """The lists, told how far past their k best scores to look."""
        if isinstance(self._lists, HeadLists):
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
        self, Q: Matrix, effort: float, workers: Workers
    ) -> tuple[FramedQueries, np.ndarray]:
        """The queries as the lists take them, and the lists that each is to scan."""
        frame, routing, n = self._lists.frame, self._routing, Q.shape[0]
        heads = self._lists.heads if isinstance(self._lists, HeadLists) else Subspace()
        vectors = aligned_empty((n, heads.width(frame)), np.float32)
        terms = np.empty((n, 4))
        routes = np.empty((n, routing.longest(effort)), np.int32)
        # Lists of heads are routed on the first part of those, or on whole vectors.
        is_shared = heads.axes is not None and routing.subspace.axes is not None
        n_routed = routing.subspace.width(frame)

        def route(part: slice) -> None:
            whole, terms[part] = frame.queries(Q[part])
            vectors[part] = own = heads(whole)
            images = own[:, :n_routed].copy() if is_shared else routing.subspace(whole)
            routing.write(images, effort, routes[part])

        cost = routing.cost(effort) + frame.width * (2 + vectors.shape[1] / 100)
        most = 2**20 // (frame.width + routes.shape[1]) + 64
        workers.map(route, n, cost, most=most)
        return FramedQueries(vectors, terms), routes

    def _exact_neighbors(self, Q: np.ndarray, k: int, workers: Workers) -> Neighbors:
        if self.quantizer_ is not None:
            return self._exact_by_slabs(Q, k, workers)
        if sp.issparse(Q):
            lists = TiledLists.build(self._X, self._metric.name, workers.quiet)
            return lists.search(self._X, Q, k, workers)
        return super()._exact_neighbors(Q, k, workers)

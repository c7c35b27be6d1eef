"""What the four exact trees share: threads, epsilon, masks and radius search."""

from __future__ import annotations

from itertools import pairwise
from typing import ClassVar

import numpy as np

from .._core.ranking.row_filter import RowFilter
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors
from .._core.utils.param_checks import check_count, check_real
from .._core.utils.resources import require_memory
from .._core.utils.threads import Workers
from .._legacy import NeighborsSearcher
from ._branch_and_bound import TreeSearch
from ._metric_space import MetricSpace
from ._tree import Tree

_QUERIES_TO_PRUNE = 8  # Finding the nodes that a mask empties takes a pass over all rows.


class _TreeSearcher(NeighborsSearcher):
    _uses_blas = False
    _walk: ClassVar[type[TreeSearch]]
    _lifts: ClassVar[bool] = True  # Whether inner product is reduced to a distance.

    leaf_size: int
    epsilon: float
    _tree: Tree

    def _check_parameters(self) -> Workers:
        check_count("leaf_size", self.leaf_size)
        check_real("epsilon", self.epsilon, 0)
        return super()._check_parameters()

    def _space(self, X: np.ndarray) -> MetricSpace:
        return MetricSpace.fit(X, self._metric, self._lifts)

    def _start_walk(self, tree: Tree, Q: np.ndarray, images: np.ndarray) -> TreeSearch:
        epsilon = check_real("epsilon", self.epsilon, 0)
        return self._walk(tree, self._X, Q, images, epsilon)

    def _query_order(
        self, Q: np.ndarray, images: np.ndarray, workers: Workers
    ) -> np.ndarray:
        """An order in which successive queries need the same parts of the tree."""
        return np.arange(len(Q), dtype=np.int32)

    def _search_cost(self, k: int) -> float:
        """Rough nanoseconds: each feature doubles the rows met, until they all are."""
        n, width = self._tree.images.shape
        pair_cost = 4 + width / 2 if self._tree.space.geometry.is_compiled else 1e4
        return min((k + 8) << min(width, 32), n) * pair_cost + 50 * k

    def _search(self, Q: np.ndarray, k: int, effort: None, workers: Workers) -> Neighbors:
        return self._nearest(Q, k, None, self._search_cost(k), workers)

    def _sift(
        self, Q: Matrix, k: int, row_filter: RowFilter, workers: Workers
    ) -> Neighbors:
        return self._nearest(
            Q, k, row_filter.allowed, self._search_cost(row_filter.n_fetched), workers
        )

    def _nearest(
        self, Q: Matrix, k: int, allowed: np.ndarray | None, cost: float, workers: Workers
    ) -> Neighbors:
        tree, images = self._tree, self._tree.space.queries(Q)
        if allowed is not None and len(Q) >= _QUERIES_TO_PRUNE:
            tree = tree.pruned(allowed)
        order = tree.rows if Q is self._X else self._query_order(Q, images, workers)
        found = empty_neighbors(len(Q), k)

        def solve(part: slice) -> None:
            self._start_walk(tree, Q, images).nearest(order[part], allowed, *found)

        # A walk takes the norms of all queries under inner product, so few are started.
        workers.map(solve, len(Q), cost, least=len(Q) // 64, most=len(Q) // 16 + 4096)
        return found

    def _radius_neighbors(
        self, Q: np.ndarray, radius: float, skip_self: bool, workers: Workers
    ) -> Neighbors:
        images = self._tree.space.queries(Q)
        distances, indices = np.empty(len(Q), object), np.empty(len(Q), object)
        n_found = 0

        def gather(part: slice) -> None:
            nonlocal n_found
            walk, query = self._walk(self._tree, self._X, Q, images, 0), part.start
            for ends, gaps, rows in walk.within(part, radius, skip_self):
                n_found += len(rows)
                require_memory(
                    32 * n_found,
                    f"The neighbours within radius {radius}",
                    "Lower the radius, or pass fewer queries.",
                )
                for first, last in pairwise([0, *ends.tolist()]):
                    distances[query], indices[query] = gaps[first:last], rows[first:last]
                    query += 1

        # The radius may take in every row, so only a tiny search runs inline.
        cost = self._search_cost(1) + self._n_rows
        workers.stage("searching", len(Q)).map(gather, len(Q), cost, len(Q) // 64)
        return distances, indices

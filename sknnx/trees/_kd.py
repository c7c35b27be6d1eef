"""The k-d tree: boxes, halved along one axis at a time."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._core.ranking.row_filter import RowFilter
from .._core.utils.arrays import Matrix, Neighbors, stable_order
from .._core.utils.param_checks import check_choice, check_count, draw_seed, keep_parameters
from .._core.utils.threads import Workers
from ..base._docs import fill_docstring
from ._bounds import BoxSearch, DefeatistSearch
from ._branch_and_bound import TreeSearch
from ._exact import _TreeSearcher
from ._metric_space import NORMED_METRICS
from ._splits import split_boxes
from ._tree import Tree, halve


@fill_docstring
class KDTreeSearcher(_TreeSearcher):
    """Exact search in a tree of boxes: the fastest for rows of few features.

    It takes the Minkowski metrics, and cosine, inner product and haversine by reduction.

    Parameters
    ----------
    {n_neighbors}
    leaf_size : int, default=24
        The most rows in a leaf.
    split : {"spread", "round_robin"}, default="spread"
        Whether a node is halved along its widest axis, or the axes take turns.
    epsilon : float, default=0
        Each neighbour is at most ``1 + epsilon`` times as far as the true one of its
        rank. 0 is exact. It can be changed after `fit`; radius search ignores it.
    search : {"backtracking", "defeatist"}, default="backtracking"
        "defeatist" looks only in the query's own cell, and guarantees nothing. It can
        be changed after `fit`; radius search ignores it.
    n_perturbations : int, default=0
        Defeatist search also looks in the cells of this many copies of the query, each
        moved at random by about the distance to its farthest neighbour so far.
    {metric}
    {output}
    {random_state}
    {running}

    Attributes
    ----------
    {fitted}

    Examples
    --------
    >>> from sknnx.trees import KDTreeSearcher
    >>> KDTreeSearcher(2).fit([[0, 0], [3, 4], [9, 9]]).kneighbors([[0, 0]])
    (array([[0., 5.]]), array([[0, 1]]))
    """

    _metrics = NORMED_METRICS
    _walk = BoxSearch

    split: str
    search: str
    n_perturbations: int
    random_state: Any

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        leaf_size: int = 24,
        split: str = "spread",
        epsilon: float = 0.0,
        search: str = "backtracking",
        n_perturbations: int = 0,
        metric: Any = "euclidean",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        radius: float = 1.0,
        random_state: Any = None,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    def _is_defeatist(self) -> bool:
        check_count("n_perturbations", self.n_perturbations, 0)
        check_choice("search", self.search, ("backtracking", "defeatist"))
        return self.search == "defeatist"

    def _build(self, X: np.ndarray) -> None:
        self._is_defeatist()
        self._seed = draw_seed(self.random_state)
        check_choice("split", self.split, ("spread", "round_robin"))
        split = partial(split_boxes, takes_turns=self.split == "round_robin")
        self._tree = halve(
            self._space(X), X, self.leaf_size, lambda w: 2 * w + 2, split, self._workers()
        )

    def _start_walk(self, tree: Tree, Q: np.ndarray, images: np.ndarray) -> TreeSearch:
        if not self._is_defeatist():
            return super()._start_walk(tree, Q, images)
        # All queries get the same noise, so that none depends on its batch.
        rng = np.random.default_rng(self._seed)
        noise = rng.normal(size=(self.n_perturbations, images.shape[1]))
        geometry = tree.space.geometry
        power = {"manhattan": 1, "chebyshev": np.inf}.get(geometry.name, geometry.p)
        noise /= np.linalg.norm(noise, power, axis=1, keepdims=True)
        return DefeatistSearch(tree, self._X, Q, images, noise)

    def _sift(
        self, Q: Matrix, k: int, row_filter: RowFilter, workers: Workers
    ) -> Neighbors:
        if self._is_defeatist():  # Its cell must be one that holds the whole reach.
            return row_filter.keep(self._search(Q, row_filter.n_fetched, None, workers), k)
        return super()._sift(Q, k, row_filter, workers)

    def _query_order(
        self, Q: np.ndarray, images: np.ndarray, workers: Workers
    ) -> np.ndarray:
        if len(Q) < 1000:
            return super()._query_order(Q, images, workers)
        cells = np.empty(len(Q), np.int32)
        workers.quiet.map(
            lambda part: BoxSearch(self._tree, self._X, Q, images, 0).cells(part, cells),
            len(Q),
            100 + images.shape[1],
        )
        coarseness = max(len(self._tree.nodes).bit_length() - 15, 0)
        return stable_order(cells >> coarseness, 2**15).astype(np.int32)

"""The ball tree: each node is a ball around the mean of its rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.utils.param_checks import keep_parameters
from ..base._docs import fill_docstring
from ._bounds import BallSearch
from ._exact import _TreeSearcher
from ._metric_space import NORMED_METRICS
from ._splits import split_balls
from ._tree import halve


@fill_docstring
class BallTreeSearcher(_TreeSearcher):
    """Exact search in a tree of balls, maximum inner product included.

    No row in a ball has a greater inner product than ``<q, centre> + |q| radius``, so
    that needs no reduction. It also takes the Minkowski metrics, cosine and haversine.

    Parameters
    ----------
    {n_neighbors}
    leaf_size : int, default=32
        The most rows in a leaf.
    epsilon : float, default=0
        Each neighbour is at most ``1 + epsilon`` times as far as the true one of its
        rank. 0 is exact. It can be changed after `fit`; radius search ignores it.
    {metric}
    {output}
    {running}

    Attributes
    ----------
    {fitted}

    Examples
    --------
    >>> from sknnx.trees import BallTreeSearcher
    >>> searcher = BallTreeSearcher(1, metric="inner_product").fit([[1, 0], [3, 4]])
    >>> searcher.kneighbors([[1, 0]])
    (array([[-3.]]), array([[1]]))
    """

    _metrics = NORMED_METRICS
    _walk = BallSearch
    _lifts = False

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        leaf_size: int = 32,
        epsilon: float = 0.0,
        metric: Any = "euclidean",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        radius: float = 1.0,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    def _build(self, X: np.ndarray) -> None:
        self._tree = halve(
            self._space(X), X, self.leaf_size, lambda w: w + 1, split_balls, self._workers()
        )

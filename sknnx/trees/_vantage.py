"""The vantage-point tree: rows halved by their distance from one of them."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._core.utils.param_checks import draw_seed, keep_parameters
from ..base._docs import fill_docstring
from ._bounds import ShellSearch
from ._exact import _TreeSearcher
from ._metric_space import TRUE_METRICS
from ._splits import split_shells
from ._tree import halve


@fill_docstring
class VPTreeSearcher(_TreeSearcher):
    """Exact search under any true metric, in a tree of shells around vantage points.

    A callable must be symmetric and obey the triangle inequality. Cosine, inner product
    and squared Euclidean distance are taken by reduction.

    Parameters
    ----------
    {n_neighbors}
    leaf_size : int, default=16
        The most rows in a leaf. A dear metric is called least at about 4.
    epsilon : float, default=0
        Each neighbour is at most ``1 + epsilon`` times as far as the true one of its
        rank. 0 is exact. It can be changed after `fit`; radius search ignores it.
    {metric}
    {output}
    {random_state}
    {running}

    Attributes
    ----------
    {fitted}

    Examples
    --------
    >>> from sknnx.trees import VPTreeSearcher
    >>> searcher = VPTreeSearcher(1, metric=lambda a, b: abs(a - b).sum() ** 0.5)
    >>> searcher.fit([[0, 0], [3, 4], [9, 9]]).kneighbors([[5, 6]])
    (array([[2.]]), array([[1]]))
    """

    _metrics = TRUE_METRICS
    _walk = ShellSearch

    random_state: Any

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        leaf_size: int = 16,
        epsilon: float = 0.0,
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

    def _build(self, X: np.ndarray) -> None:
        split = partial(split_shells, seed=draw_seed(self.random_state))
        tree = halve(self._space(X), X, self.leaf_size, lambda _: 5, split, self._workers())
        # The splits name vantage points by row, as slots are not final until the end.
        slots = np.empty_like(tree.rows)
        slots[tree.rows] = np.arange(len(slots))
        tree.regions[:, 0] = slots[tree.regions[:, 0].astype(int)]
        self._tree = tree

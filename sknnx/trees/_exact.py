"""The parameters that the searchers of the four exact trees share."""

from __future__ import annotations

from typing import Any

from .._core.distances.metrics import Metric
from .._core.utils.docs import DocstringFiller
from .._core.utils.param_checks import check_count, check_real, keep_parameters
from ..base import NeighborsSearcher, _docs
from ._exact_index import TreeOptions

_EPSILON = """
    epsilon : float, default=0
        Each neighbour is at most ``1 + epsilon`` times as far as the true one of its
        rank. 0 is exact. It can be changed after `fit`; radius search ignores it."""
fill_docstring = DocstringFiller({**_docs.fill_docstring.entries, "epsilon": _EPSILON})


class _TreeSearcher(NeighborsSearcher):
    leaf_size: int
    epsilon: float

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

    def _check_parameters(self) -> Metric:
        check_count("leaf_size", self.leaf_size)
        return super()._check_parameters()

    def _search_options(self) -> TreeOptions:
        return TreeOptions(check_real("epsilon", self.epsilon, 0))

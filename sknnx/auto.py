"""The searcher that chooses a searcher."""

from __future__ import annotations

from dataclasses import replace
from math import isqrt
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from ._core.frame import FRAME_METRICS
from ._core.metrics import ALL_METRICS
from ._core.params import check_share, draw_seed, keep_parameters, shallow_copy
from ._core.threads import Workers
from ._core.vectors import Matrix, Neighbors
from .base import NeighborsSearcher
from .base._docs import fill_docstring
from .base._ledger import Ledger
from .clustering import IVFSearcher
from .exact import BruteSearcher
from .sparse import InvertedIndexSearcher

__all__ = ["AutoSearcher"]

# An exact query of this many products takes about a tenth of a millisecond.
_CHEAP_SCAN = 2**24
# So does one through the lists of this many sparse entries, of which it reads few.
_CHEAP_LISTS = 2**23


@fill_docstring
class AutoSearcher(NeighborsSearcher):
    """Exact search wherever that is cheap, and an inverted file elsewhere.

    Sparse rows get an `InvertedIndexSearcher`, which is exact unless they are very many.
    The choice depends on the data's shape and the parameters, never on a clock.

    Parameters
    ----------
    {n_neighbors}
    {metric}
    {output}
    {target_recall}
    {random_state}
    {running}

    Attributes
    ----------
    searcher_ : NeighborsSearcher
        The chosen searcher, fitted.
    {estimated_recall}
    {fitted}

    Examples
    --------
    >>> from sknnx import AutoSearcher
    >>> AutoSearcher(1).fit([[0.0], [1.0]]).searcher_
    BruteSearcher(n_neighbors=1)
    """

    _metrics = ALL_METRICS
    _takes_sparse = True
    _uses_blas = False

    target_recall: float
    random_state: Any

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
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
    def estimated_recall_(self) -> float:
        check_is_fitted(self)
        return getattr(self.searcher_, "estimated_recall_", 1.0)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those read at query time reach the fitted searcher too.

        Parameters
        ----------
        **params : dict
            The new values.

        Returns
        -------
        self : object
            This searcher.
        """
        super().set_params(**params)
        if hasattr(self, "searcher_"):
            self._share_parameters(self.searcher_)
        return self

    def _share_parameters(self, searcher: NeighborsSearcher) -> None:
        shared = self.get_params().keys() & searcher.get_params().keys()
        searcher.set_params(**{name: getattr(self, name) for name in shared})

    def _choose(self, X: Matrix) -> NeighborsSearcher:
        (n, d), target = X.shape, check_share("target_recall", self.target_recall)
        has_index = self._metric.is_compiled and self._metric.name in FRAME_METRICS
        if has_index and sp.issparse(X):
            is_cheap = X.nnz <= _CHEAP_LISTS
            return InvertedIndexSearcher(bound_percent=100 if is_cheap else "auto")
        if (
            target == 1
            or not has_index
            or n * (d + 32) <= _CHEAP_SCAN
            or n < 200 * max(self.n_neighbors, 25)  # Too few rows to skip most of them.
        ):
            draw_seed(self.random_state)  # A bad one is refused whatever the choice.
            return BruteSearcher()
        # Fewer lists than for the fastest queries, because the fit counts too.
        return IVFSearcher(n_clusters=isqrt(n))

    def _fit(self, X: Matrix, queries: Matrix | None) -> None:
        self._build(X, queries)

    def _build(self, X: Matrix, queries: Matrix | None = None) -> None:
        searcher = self._choose(X)
        self._share_parameters(searcher)
        self.searcher_ = searcher._fit_checked(X, queries)
        self.searcher_._open(self._ledger)
        self._queries = self.searcher_._queries

    def _commit(self, ledger: Ledger) -> None:
        """The chosen searcher follows changes, until the size calls for a new choice."""
        is_alike = 1 / 3 < ledger.n_live / ledger.n_built < 3
        if is_alike or not ledger.n_live or self._metric.name == "precomputed":
            self.searcher_ = shallow_copy(self.searcher_)
            self.searcher_._commit(ledger)
            self._X = self.searcher_._X
            self._open(self.searcher_._ledger)
        else:
            self._X = ledger.rows(self._X)
            self._open(replace(ledger.settled(), n_built=ledger.n_live))
            self._fit(self._X, self._queries)

    def _allowed_neighbors(
        self, Q: Matrix, k: int, allowed: np.ndarray, workers: Workers, must_try: bool
    ) -> Neighbors:
        return self.searcher_._allowed_neighbors(Q, k, allowed, workers, must_try)

    def _neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        return self.searcher_._neighbors(Q, k, workers)

    def _own_neighbors(self, k: int, workers: Workers) -> Neighbors:
        return self.searcher_._own_neighbors(k, workers)

    def _exact_neighbors(self, Q: Matrix, k: int, workers: Workers) -> Neighbors:
        return self.searcher_._exact_neighbors(Q, k, workers)

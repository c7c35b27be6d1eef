"""A searcher that hands all its work to the one that it chose."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import Any, Self

import numpy as np

from .._core.distances.metrics import ALL_METRICS
from .._core.utils.arrays import Matrix, Neighbors
from .._core.utils.atomic import atomic, shallow_copy
from .._core.utils.param_checks import (
    check_choice,
    check_count,
    check_real,
    check_share,
    draw_seed,
    is_auto,
    keep_parameters,
)
from .._core.utils.threads import Workers
from .._legacy import NeighborsSearcher
from .._legacy._id_map import IdMap
from ..base._docs import fill_docstring
from ._cost_model import Workload
from ._difficulty import DifficultyEstimator
from ._selection import Selector, fits

# Whoever asks one query at a time is taken to care for latency more than for the fit.
_EXPECTED_QUERIES = {"batch": 10_000, "single": 10_000_000}
_GREATEST_GROWTH = 3
_KEPT_QUERIES = 5000


@fill_docstring
class AutoSearcher(NeighborsSearcher):
    """The searcher that meets a recall with the least work, fit and queries together.

    It weighs a scan, trees, inverted files, a graph and an inverted index by the data's
    size, sparsity and metric, and by a small trial of its difficulty. It counts work and
    reads no clock, so the same data and parameters always get the same choice.

    Parameters
    ----------
    {n_neighbors}
    query_mode : {"batch", "single"}, default="batch"
        Whether queries will come many in a call, or one at a time. Either kind works
        afterwards, whatever the hint.
    expected_queries : int or "auto", default="auto"
        How many queries the fit has to pay off in. "auto" is 10,000 in batches and
        ten million singly; in `fit_transform`, at least one for each row.
    max_index_bytes : float, default=None
        The most memory that the index may keep beside X. `fit` may need more while it
        runs. Any budget can be met, but a tight one slows queries.
    {metric}
    {output}
    target_recall : float, default=0.95
        The share of the true neighbours to find, on average over new queries; 1 is
        exact. It can be changed after `fit`, which keeps the choice.
    {random_state}
    {running}

    Attributes
    ----------
    searcher_ : NeighborsSearcher
        The chosen searcher, fitted.
    reason_ : str
        Why it was chosen, in a sentence.
    estimated_recall_ : float
        1 for an exact searcher, or else the recall that calibration measured.
    {fitted}

    Examples
    --------
    >>> import numpy as np
    >>> from sknnx import AutoSearcher
    >>> X = np.random.default_rng(0).random((50_000, 3))
    >>> AutoSearcher(1).fit(X).searcher_
    KDTreeSearcher(n_neighbors=1)
    >>> AutoSearcher(1).fit(X[:100]).searcher_
    BruteSearcher(n_neighbors=1)
    """

    _metrics = ALL_METRICS
    _takes_sparse = True
    _uses_blas = False
    _queries_itself = False  # True during `fit_transform`.

    query_mode: str
    expected_queries: int | str
    max_index_bytes: float | None
    target_recall: float
    random_state: Any
    searcher_: NeighborsSearcher

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        query_mode: str = "batch",
        expected_queries: int | str = "auto",
        max_index_bytes: float | None = None,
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
        self._require_fit()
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
            # Shallow copies of this searcher, and running queries, keep the old one.
            self.searcher_ = self._configured(shallow_copy(self.searcher_))
        return self

    @atomic
    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        self._queries_itself = True
        graph = super().fit_transform(X, y, **fit_params)
        del self._queries_itself
        return graph

    def _configured(self, searcher: NeighborsSearcher) -> NeighborsSearcher:
        shared = self.get_params(deep=False).keys() & searcher.get_params(deep=False).keys()
        return searcher.set_params(**{name: getattr(self, name) for name in shared})

    def _max_bytes(self) -> float:
        budget = self.max_index_bytes
        return inf if budget is None else check_real("max_index_bytes", budget, 0)

    def _job(self, X: Matrix) -> Workload:
        mode, n = check_choice("query_mode", self.query_mode, _EXPECTED_QUERIES), X.shape[0]
        if is_auto(self.expected_queries):
            n_queries = max(_EXPECTED_QUERIES[mode], n * self._queries_itself)
        else:
            n_queries = check_count("expected_queries", self.expected_queries, or_auto=True)
        k = min(int(self.n_neighbors), n)
        target = check_share("target_recall", self.target_recall)
        return Workload(X, self._metric, k, target, n_queries, mode == "single")

    def _fit(self, X: Matrix, queries: Matrix | None) -> None:
        self._build(X, queries)

    def _build(self, X: Matrix, queries: Matrix | None = None) -> None:
        def fit(searcher: NeighborsSearcher) -> NeighborsSearcher:
            return self._configured(searcher)._fit_checked(X, queries)

        draw_seed(self.random_state)  # A bad one is refused whatever the choice.
        job = self._job(X)
        choice = Selector(
            job, DifficultyEstimator(job, queries, self.n_jobs), self._max_bytes(), fit
        )
        self.searcher_, self.reason_ = choice.make()
        self.searcher_._open(self._id_map)
        # An exact searcher drops them, but a later choice may need them.
        kept = self.searcher_._queries
        if kept is None and queries is not None:
            kept = queries[:: -(-queries.shape[0] // _KEPT_QUERIES)].copy()
        self._queries = kept

    def _commit(self, id_map: IdMap) -> None:
        """The chosen searcher follows changes, until the size calls for a new choice."""
        is_alike = 1 / _GREATEST_GROWTH < id_map.n_live / id_map.n_built < _GREATEST_GROWTH
        is_fixed = not id_map.n_live or self._metric.name == "precomputed"
        if is_alike or is_fixed:
            follower = shallow_copy(self.searcher_)
            follower._commit(id_map)
            # Changes that wait to be settled are no part of the index yet.
            is_waiting = not follower._id_map.is_settled
            if is_fixed or is_waiting or fits(follower, self._max_bytes()):
                self.searcher_, self._X = follower, follower._X
                self._open(follower._id_map)
                return
        self._X = id_map.rows(self._X)
        self._open(replace(id_map.settled(), n_built=id_map.n_live))
        self._fit(self._X, self._queries)

    def _shortcut(self, X: Any, k: Any) -> Neighbors | None:
        state = vars(self)
        # The chosen searcher cannot check names.
        if "searcher_" not in state or "feature_names_in_" in state:
            return None
        return state["searcher_"]._shortcut(X, self.n_neighbors if k is None else k)

    def _radius_neighbors(
        self, Q: Matrix, radius: float, skip_self: bool, workers: Workers
    ) -> Neighbors | None:
        return self.searcher_._radius_neighbors(Q, radius, skip_self, workers)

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

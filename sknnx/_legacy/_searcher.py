"""The side of a searcher that a user sees."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags

from .._core.utils.arrays import Matrix, Neighbors
from .._core.utils.atomic import atomic, atomic_partial_fit, atomic_update, on_snapshot
from .._core.utils.input_checks import MAX_ROWS
from .._core.utils.param_checks import check_choice, check_count, keep_parameters
from .._core.utils.threads import Workers
from ..base._docs import fill_docstring
from ..base._results import drop_self, put_self_first
from ._answering import Answering
from ._id_map import IdMap

_MODES = ("distance", "connectivity")


@fill_docstring
class NeighborsSearcher(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Answering):
    """Base class of all searchers.

    It owns validation, metrics, self-exclusion, threads, masks, updates, graph output and
    the repair of short results. A subclass supplies ``_build`` and either ``_candidates``
    or ``_search``. One whose recall depends on an effort derives from
    `ApproximateSearcher`, which adds ``target_recall``.

    Parameters
    ----------
    {n_neighbors}
    {metric}
    {output}
    {running}

    Attributes
    ----------
    {fitted}
    """

    mode: str

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        metric: Any = "euclidean",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        radius: float = 1.0,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    @atomic
    def fit(self, X: Any, y: Any = None, *, queries: Any = None) -> Self:
        """Index the rows of X.

        X is never written to. It is kept by reference where its layout allows, so
        do not change it afterwards.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to search among.
        y : None
            Ignored.
        queries : array-like of shape (n_queries, n_features), default=None
            Typical queries to calibrate ``target_recall`` on, where they differ from
            the data. Exact searchers have no use for them.

        Returns
        -------
        self : object
            The fitted searcher.
        """
        workers = self._check_parameters()
        self._X = self._check_rows(X, workers, reset=True)
        if queries is not None:
            queries = self._check_rows(queries, workers)
        return self._fit_checked(self._X, queries)

    def _check_parameters(self) -> Workers:
        check_count("n_neighbors", self.n_neighbors)
        check_choice("mode", self.mode, _MODES)
        self._metric = self._check_metric()
        self._check_radius(None)
        return self._workers()

    def _fit_checked(self, X: Matrix, queries: Matrix | None) -> Self:
        """Fit on rows that a searcher has validated already."""
        workers, self._X = self._check_parameters(), X
        self._open(IdMap.of(X, self._metric))
        self.n_features_in_ = X.shape[1]
        self.effective_metric_ = self._metric.function or self._metric.name
        with self._blas_limit(workers.n_threads):
            self._fit(X, queries)
        return self

    @atomic_partial_fit
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add rows, which get the next indices. The first call is a `fit`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The new rows. If any is refused, none is added.
        y : None
            Ignored.

        Returns
        -------
        self : object
            This searcher.
        """
        if "n_samples_fit_" not in vars(self):
            return self.fit(X)
        rows = self._check_rows(X, self._workers())
        if (n := self._id_map.n_slots + rows.shape[0]) > MAX_ROWS:
            raise ValueError(f"That would make {n:,} rows, but the limit is {MAX_ROWS:,}.")
        self._commit(self._id_map.with_rows(rows, self._metric))
        return self

    @atomic_update
    def remove(self, indices: Any) -> Self:
        """Remove rows. The others keep their indices, and no index is used again.

        Parameters
        ----------
        indices : int or array-like of int
            The rows. If any is unknown or removed already, none is removed.

        Returns
        -------
        self : object
            This searcher.
        """
        self._require_fit()
        self._commit(self._id_map.without(indices))
        return self

    @property
    def live_indices_(self) -> np.ndarray:
        self._require_fit()
        return self._id_map.live_indices()

    def kneighbors(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        allowed: Any = None,
    ) -> Any:
        """Find the nearest fitted rows, in ascending order of (distance, index).

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features), default=None
            The queries. None queries the fitted rows, each without itself.
        n_neighbors : int, default=None
            How many to find. None takes the searcher's parameter.
        return_distance : bool, default=True
            Whether to return the distances too.
        allowed : bool array-like of shape (n_samples_fit_,) or (n_queries, n_samples_fit_)
            The rows that may be returned: one mask for all queries, or one for each.
            By default, all.

        Returns
        -------
        distances : float64 ndarray of shape (n_queries, n_neighbors)
            The true distances. Only if ``return_distance`` is true.
        indices : int64 ndarray of shape (n_queries, n_neighbors)
            The neighbours' positions among the fitted rows.
        """
        found = self._shortcut(X, n_neighbors) if allowed is None else None
        if found is None:
            found = self._checked_neighbors(X, n_neighbors, allowed)
        return found if return_distance else found[1]

    @on_snapshot
    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """Find the nearest fitted rows, as a graph whose rows ascend by distance.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features), default=None
            The queries. None queries the fitted rows, each without itself.
        n_neighbors : int, default=None
            How many to find. None takes the searcher's parameter.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether to store ones or distances.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit_)
            Zero distances are stored. Inner products are stored as
            ``|q| max|u| - <q, u>``, which is never negative.
        """
        Q, workers = self._check_queries(X)
        check_choice("mode", mode, _MODES)
        return self._graph(Q, self._kneighbors(Q, n_neighbors, X is None, workers), mode)

    @on_snapshot
    def radius_neighbors(
        self,
        X: Any = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """Find the fitted rows at or within a distance.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features), default=None
            The queries. None queries the fitted rows, each without itself.
        radius : float, default=None
            The largest distance. None takes the searcher's parameter.
        return_distance : bool, default=True
            Whether to return the distances too.
        sort_results : bool, default=False
            Accepted as in scikit-learn. Results are sorted either way.

        Returns
        -------
        distances : ndarray of shape (n_queries,) of arrays
            The true distances. Only if ``return_distance`` is true.
        indices : ndarray of shape (n_queries,) of arrays
            The neighbours' positions among the fitted rows.
        """
        Q, workers = self._check_queries(X)
        found = self._within(Q, self._check_radius(radius), X is None, workers)
        return found if return_distance else found[1]

    @on_snapshot
    def radius_neighbors_graph(
        self,
        X: Any = None,
        radius: float | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
    ) -> Any:
        """Find the fitted rows at or within a distance, as a graph.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features), default=None
            The queries. None queries the fitted rows, each without itself.
        radius : float, default=None
            The largest distance. None takes the searcher's parameter.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether to store ones or distances.
        sort_results : bool, default=False
            Accepted as in scikit-learn. Results are sorted either way.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit_)
            As that of `kneighbors_graph`.
        """
        Q, workers = self._check_queries(X)
        check_choice("mode", mode, _MODES)
        found = self._within(Q, self._check_radius(radius), X is None, workers)
        return self._graph(Q, found, mode)

    def transform(self, X: Any) -> Any:
        """Make the graph that estimators with ``metric="precomputed"`` take.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            The queries.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit_)
            ``n_neighbors + 1`` distances a row, or ``n_neighbors`` ones.
        """
        if X is None:
            raise ValueError(
                "transform needs X. For the fitted rows, use kneighbors_graph()."
            )
        return self.kneighbors_graph(X, self._row_length(), self.mode)

    @atomic
    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and make the graph of the rows, with each row first among its neighbours.

        Under inner product a row need not be its own neighbour, and is not made one.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows.
        y : None
            Ignored.
        **fit_params : dict
            Passed to `fit`.

        Returns
        -------
        graph : CSR matrix of shape (n_samples, n_samples)
            As that of `transform`.
        """
        self.fit(X, y, **fit_params)
        Q, workers = self._X, self._workers()
        found = self._kneighbors(Q, self._row_length(), True, workers, keep_self=True)
        return self._own_graph(Q, found)

    @on_snapshot
    def score(self, X: Any, y: Any = None) -> float:
        """Measure recall at ``n_neighbors`` against exact search.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features) or None
            The queries. None queries the fitted rows, each without itself.
        y : None
            Ignored.

        Returns
        -------
        recall : float
            The share of the results that are no farther than the true last neighbour.
        """
        Q, workers = self._check_queries(X)
        distances, _ = self._kneighbors(Q, None, X is None, workers)
        k = distances.shape[1] + (X is None)
        truth = self._live_neighbors(Q, k, None, workers.quiet, exact=True)
        if X is None:
            truth = drop_self(truth, self._id_map.live_indices())
        return float(np.mean(distances <= truth[0][:, -1:]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_precomputed = isinstance(self.metric, str) and self.metric == "precomputed"
        tags.input_tags.sparse = self._takes_sparse
        tags.input_tags.pairwise = tags.input_tags.positive_only = is_precomputed
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _own_graph(self, X: Matrix, found: Neighbors) -> Any:
        """The result of `fit_transform`, given the neighbours of the fitted rows."""
        if self._metric.name != "inner_product":
            found = put_self_first(found)
        return self._graph(X, found, self.mode)

    def _row_length(self) -> int:
        is_distance = check_choice("mode", self.mode, _MODES) == "distance"
        return check_count("n_neighbors", self.n_neighbors) + is_distance

"""The side of a searcher that a user sees."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.machine import require_memory
from .._core.params import atomic, check_choice, check_count, check_real, keep_parameters
from .._core.threads import Workers
from .._core.vectors import Matrix, Neighbors, row_norms
from ._docs import fill_docstring
from ._engine import Engine
from ._results import drop_self, put_self_first, to_graph, within_radius

_MODES = ("distance", "connectivity")


@fill_docstring
class NeighborsSearcher(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Engine):
    """Base class of all searchers.

    It owns validation, metrics, self-exclusion, threads, graph output and the repair
    of short results. A subclass supplies ``_build`` and either ``_candidates`` or
    ``_search``. One whose recall depends on an effort derives from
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

    n_neighbors: int
    mode: str
    radius: float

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
        self.n_samples_fit_, self.n_features_in_ = X.shape
        self._n_features_out = self.n_samples_fit_
        self.effective_metric_ = self._metric.function or self._metric.name
        if self._metric.name == "inner_product":
            self._largest_norm = row_norms(X).max()
        with self._blas_limit(workers.n_threads):
            self._fit(X, queries)
        return self

    def _fit(self, X: Matrix, queries: Matrix | None) -> None:
        self._build(X)

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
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

        Returns
        -------
        distances : float64 ndarray of shape (n_queries, n_neighbors)
            The true distances. Only if ``return_distance`` is true.
        indices : int64 ndarray of shape (n_queries, n_neighbors)
            The neighbours' positions among the fitted rows.
        """
        found = self._shortcut(X, n_neighbors)
        if found is None:
            Q, workers = self._check_queries(X)
            found = self._kneighbors(Q, n_neighbors, X is None, workers)
        return found if return_distance else found[1]

    def _shortcut(self, X: Any, k: Any) -> Neighbors | None:
        """Answer a call whose arguments are plainly valid, or leave it to the checks.

        Nothing has been validated yet, not even that the searcher is fitted.
        """
        return None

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
        found = self._radius_neighbors(Q, self._check_radius(radius), X is None, workers)
        return found if return_distance else found[1]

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
        found = self._radius_neighbors(Q, self._check_radius(radius), X is None, workers)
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
        found = self._kneighbors(
            self._X, self._row_length(), True, self._workers(), keep_self=True
        )
        if self._metric.name != "inner_product":
            found = put_self_first(found)
        return self._graph(self._X, found, self.mode)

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
        truth = self._exact_neighbors(Q, distances.shape[1] + (X is None), workers.quiet)
        if X is None:
            truth = drop_self(truth, np.arange(len(distances)))
        return float(np.mean(distances <= truth[0][:, -1:]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_precomputed = isinstance(self.metric, str) and self.metric == "precomputed"
        tags.input_tags.sparse = self._takes_sparse
        tags.input_tags.pairwise = tags.input_tags.positive_only = is_precomputed
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_queries(self, X: Any) -> tuple[Matrix, Workers]:
        if "n_samples_fit_" not in vars(self):
            check_is_fitted(self, "n_samples_fit_")
        workers = self._workers()
        return self._X if X is None else self._check_rows(X, workers), workers

    def _check_radius(self, radius: float | None) -> float:
        least = -np.inf if self._metric.name == "inner_product" else 0
        return check_real("radius", self.radius if radius is None else radius, least)

    def _row_length(self) -> int:
        is_distance = check_choice("mode", self.mode, _MODES) == "distance"
        return check_count("n_neighbors", self.n_neighbors) + is_distance

    def _kneighbors(
        self,
        Q: Matrix,
        k: int | None,
        are_own: bool,
        workers: Workers,
        keep_self: bool = False,
    ) -> Neighbors:
        skip_self = are_own and not keep_self
        k = check_count("n_neighbors", self.n_neighbors if k is None else k)
        n = self.n_samples_fit_
        if k + skip_self > n:
            hint = " (a row is not its own neighbour)" if skip_self else ""
            if k == self.n_neighbors + 1:
                hint = (
                    hint or f" (a distance graph stores n_neighbors={k - 1} and one more)"
                )
            raise ValueError(
                f"Expected n_neighbors {'<' if skip_self else '<='} n_samples_fit, but "
                f"n_neighbors = {k} and n_samples_fit = {n}{hint}. Lower n_neighbors."
            )
        require_memory(
            32 * Q.shape[0] * k,
            f"{k:,} neighbours for each of {Q.shape[0]:,} queries",
            "Lower n_neighbors, or pass fewer queries at a time.",
        )
        if are_own:
            found = self._own_neighbors(k + skip_self, workers)
        else:
            found = self._neighbors(Q, k, workers)
        if skip_self:
            found = drop_self(found, np.arange(n))
        if self._metric.name == "precomputed" and found[1].min() < 0:
            raise ValueError(
                f"{k} neighbors per sample are required, but a row of the precomputed "
                f"graph stores only {(found[1] >= 0).sum(axis=1).min()}."
            )
        return found

    def _radius_neighbors(
        self, Q: Matrix, radius: float, skip_self: bool, workers: Workers
    ) -> Neighbors:
        return within_radius(
            lambda rows, k: self._neighbors(Q[rows], k, workers),
            Q.shape[0],
            self.n_samples_fit_,
            radius,
            skip_self,
        )

    def _graph(self, Q: Matrix, found: Neighbors, mode: str) -> Any:
        if found[1].ndim == 2:
            lengths = np.full(len(found[1]), found[1].shape[1])
            values, indices = found[0].ravel(), found[1].ravel()
        else:
            lengths = np.array([len(row) for row in found[1]])
            values, indices = np.concatenate(found[0]), np.concatenate(found[1])
        if mode == "connectivity":
            values = np.ones_like(values)
        elif self._metric.name == "inner_product":
            ceilings = np.repeat(row_norms(Q) * self._largest_norm, lengths)
            values = np.maximum(values + ceilings, 0)
        dtype = np.float32 if Q.dtype == np.float32 else np.float64
        return to_graph(values, indices, lengths, self.n_samples_fit_, dtype)

"""Nearest-neighbour classification and regression over any searcher."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin, clone
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags, check_array, check_consistent_length, get_tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from ._core.inputs import check_rows
from ._core.lasting import LastingEstimator
from ._core.params import (
    ParameterError,
    atomic,
    check_choice,
    check_count,
    keep_parameters,
    make_workers,
)
from ._core.vectors import Matrix, Neighbors, row_norms
from .auto import AutoSearcher
from .base._docs import fill_docstring
from .exact import BruteSearcher

__all__ = ["KNeighborsClassifier", "KNeighborsRegressor"]

_ALGORITHMS = ("auto", "ball_tree", "kd_tree", "brute")
# A searcher keeps its own value of these unless the learner's differs from this one.
_PASSED_ON = {"metric": "minkowski", "p": 2, "metric_params": None, "n_jobs": None}


class _Learner(LastingEstimator):
    """Finds each query's voters and their weights; subclasses count the votes."""

    n_neighbors: int
    searcher: Any
    weights: Any
    algorithm: str
    leaf_size: int
    metric: Any
    n_jobs: int | None

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        searcher: Any = None,
        weights: Any = "uniform",
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float = 2,
        metric: Any = "minkowski",
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
    ):
        keep_parameters(self, locals())

    @atomic
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Index the rows, and keep their targets.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows; their distances to one another if the metric is "precomputed".
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Multiplies each row's vote. A row of weight 0 is passed over for the next.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._check_weights()
        searcher = self._make_searcher()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X = self._check_rows(X, reset=True)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self)
        check_consistent_length(X, y)
        self._keep_targets(y)
        self._sample_weight = _check_sample_weight(sample_weight, len(y))
        self.searcher_, self.n_samples_fit_ = searcher.fit(X), len(y)
        self.effective_metric_ = getattr(searcher, "effective_metric_", self.metric)
        self.effective_metric_params_ = dict(getattr(searcher, "metric_params", None) or {})
        if self.effective_metric_ == "minkowski":
            self.effective_metric_params_.setdefault("p", searcher.p)
        self._X = X
        if self.effective_metric_ == "inner_product":
            self._largest_norm = row_norms(X).max()
        return self

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """Find the nearest fitted rows, as `NeighborsSearcher.kneighbors` does."""
        X, k = self._check_queries(X, n_neighbors)
        return self.searcher_.kneighbors(X, k, return_distance)

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """Make their graph, as `NeighborsSearcher.kneighbors_graph` does."""
        X, k = self._check_queries(X, n_neighbors)
        return self.searcher_.kneighbors_graph(X, k, mode)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        try:
            inputs = get_tags(self._make_searcher()).input_tags
        except (ValueError, TypeError, AttributeError):
            return tags  # `fit` will say what is wrong.
        tags.input_tags.sparse, tags.input_tags.pairwise = inputs.sparse, inputs.pairwise
        tags.input_tags.positive_only = inputs.positive_only
        return tags

    def _keep_targets(self, y: np.ndarray) -> None:
        raise NotImplementedError

    def _make_searcher(self) -> Any:
        check_count("leaf_size", self.leaf_size)
        is_exact = check_choice("algorithm", self.algorithm, _ALGORITHMS) != "auto"
        if self.searcher is None:
            searcher = (
                BruteSearcher()
                if is_exact
                else AutoSearcher(target_recall=0.99, random_state=0)
            )
        elif hasattr(self.searcher, "kneighbors") and not isinstance(self.searcher, type):
            searcher = clone(self.searcher)
        else:
            raise ParameterError(
                "searcher must be an estimator with kneighbors, such as IVFSearcher(), "
                f"or None; got {self.searcher!r}."
            )
        params = {name: getattr(self, name) for name in _PASSED_ON}
        params = {
            name: value for name, value in params.items() if value != _PASSED_ON[name]
        }
        if params.keys() & {"p", "metric_params"} and searcher.metric == "euclidean":
            params.setdefault("metric", "minkowski")  # The metric that they are for.
        k = check_count("n_neighbors", self.n_neighbors)
        return searcher.set_params(n_neighbors=k, **params)

    def _check_weights(self) -> None:
        if self.weights is not None and not callable(self.weights):
            check_choice("weights", self.weights, ("uniform", "distance"))

    def _check_rows(self, X: Any, reset: bool) -> Matrix:
        n_jobs = (
            getattr(self.searcher, "n_jobs", -1) if self.n_jobs is None else self.n_jobs
        )
        return check_rows(self, X, reset=reset, workers=make_workers(n_jobs))

    def _check_queries(self, X: Any, k: int | None = None) -> tuple[Matrix | None, int]:
        check_is_fitted(self)
        k = check_count("n_neighbors", self.n_neighbors if k is None else k)
        return None if X is None else self._check_rows(X, reset=False), k

    def _voters(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """The rows that vote on each query, and the weights of their votes."""
        X, k = self._check_queries(X)
        self._check_weights()
        distances, indices = self._weighted_neighbors(X, k)
        if self.effective_metric_ == "inner_product":  # As its graphs store it.
            norms = row_norms(self._X if X is None else X)[:, None]
            distances = np.maximum(distances + norms * self._largest_norm, 0)
        if callable(self.weights):
            votes = np.asarray(self.weights(distances), float)
        elif self.weights == "distance":
            # Relative to the nearest, so that rows at distance 0 take the whole vote.
            nearest, votes = distances[:, :1], np.ones_like(distances)
            np.divide(nearest, distances, out=votes, where=distances > nearest)
        else:
            votes = np.ones_like(distances)
        if votes.shape != distances.shape or not np.isfinite(votes).all():
            raise ValueError("weights must return a finite number for each distance.")
        if self._sample_weight is not None:
            votes = votes * self._sample_weight[indices]
        if not votes.any(axis=1).all():
            raise ValueError(
                "All neighbors of some sample is getting zero weights. Change weights so "
                "that at least one counts."
            )
        return indices, votes

    def _weighted_neighbors(self, X: Matrix | None, k: int) -> Neighbors:
        """The k nearest rows whose sample weight is not zero."""
        distances, indices = self.searcher_.kneighbors(X, k)
        if self._sample_weight is None:
            return distances, indices
        counts = self._sample_weight > 0
        if counts.sum() < k + (X is None):
            raise ValueError(
                f"n_neighbors = {k}, but only {counts.sum()} rows have a sample_weight "
                "above 0. Lower n_neighbors."
            )
        pending, wider = np.flatnonzero(~counts[indices].all(axis=1)), k
        while len(pending):
            wider = min(2 * wider + 4, len(counts))
            far, rows = self.searcher_.kneighbors(
                (self._X if X is None else X)[pending], wider
            )
            keep = counts[rows] & ((rows != pending[:, None]) | (X is not None))
            keep &= keep.cumsum(axis=1) <= k
            is_done = keep.sum(axis=1) == k
            keep &= is_done[:, None]
            distances[pending[is_done]] = far[keep].reshape(-1, k)
            indices[pending[is_done]] = rows[keep].reshape(-1, k)
            pending = pending[~is_done]
        return distances, indices


def _check_sample_weight(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=float, copy=True, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected ({n},).")
    if weights.min() < 0:
        raise ValueError(
            "Negative values in sample_weight: a vote cannot weigh less than 0."
        )
    if not weights.any():
        raise ValueError("sample_weight is all zero: at least one weight must be above 0.")
    return weights


@fill_docstring
class KNeighborsClassifier(ClassifierMixin, _Learner):
    """A vote among the nearest neighbours; a drop-in for scikit-learn's.

    Parameters
    ----------
    {learner}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,), or a list of them
        The labels, for each output if there are several.
    outputs_2d_ : bool
        Whether there are several outputs.
    {fitted_learner}
    {fitted}

    Examples
    --------
    >>> from sknnx import KNeighborsClassifier
    >>> KNeighborsClassifier(1).fit([[0], [9]], ["low", "high"]).predict([[2]])
    array(['low'], dtype='<U4')
    """

    def predict(self, X: Any) -> np.ndarray:
        """Predict the class with most votes; a tie goes to the first in ``classes_``.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features) or None
            The queries. None predicts each fitted row from the others.

        Returns
        -------
        y : ndarray of shape (n_queries,) or (n_queries, n_outputs)
            The labels.
        """
        indices, votes = self._voters(X)
        winners = []
        for classes, labels in self._outputs():
            step = 2**22 // len(classes) + 1  # Many classes must not cost much memory.
            best = [
                _tally(
                    labels[indices[i : i + step]], votes[i : i + step], len(classes)
                ).argmax(1)
                for i in range(0, len(indices), step)
            ]
            winners.append(classes[np.concatenate(best)])
        return np.column_stack(winners) if self.outputs_2d_ else winners[0]

    def predict_proba(self, X: Any) -> Any:
        """Estimate each class's probability as its share of the votes.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features) or None
            The queries. None predicts each fitted row from the others.

        Returns
        -------
        p : ndarray of shape (n_queries, n_classes), or a list of them
            The shares, in the order of ``classes_``.
        """
        indices, votes = self._voters(X)
        totals = votes.sum(axis=1, keepdims=True)
        shares = [
            _tally(labels[indices], votes, len(classes)) / totals
            for classes, labels in self._outputs()
        ]
        return shares if self.outputs_2d_ else shares[0]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _keep_targets(self, y: np.ndarray) -> None:
        self.outputs_2d_ = y.ndim == 2 and y.shape[1] > 1
        if y.ndim == 2 and not self.outputs_2d_:
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. Ravel it.",
                DataConversionWarning,
                stacklevel=4,
            )
        check_classification_targets(y)
        outputs = [
            np.unique(column, return_inverse=True) for column in y.reshape(len(y), -1).T
        ]
        classes, self._labels = map(list, zip(*outputs, strict=True))
        self.classes_ = classes if self.outputs_2d_ else classes[0]

    def _outputs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        classes = self.classes_ if self.outputs_2d_ else [self.classes_]
        return list(zip(classes, self._labels, strict=True))


def _tally(labels: np.ndarray, votes: np.ndarray, n_classes: int) -> np.ndarray:
    cells = labels + n_classes * np.arange(len(labels))[:, None]
    totals = np.bincount(cells.ravel(), votes.ravel(), len(labels) * n_classes)
    return totals.reshape(len(labels), n_classes)


@fill_docstring
class KNeighborsRegressor(RegressorMixin, _Learner):
    """The mean target of the nearest neighbours; a drop-in for scikit-learn's.

    Parameters
    ----------
    {learner}

    Attributes
    ----------
    {fitted_learner}
    {fitted}

    Examples
    --------
    >>> from sknnx import KNeighborsRegressor
    >>> KNeighborsRegressor(2).fit([[0], [1], [9]], [1, 2, 7]).predict([[0]])
    array([1.5])
    """

    def predict(self, X: Any) -> np.ndarray:
        """Predict the weighted mean of the neighbours' targets.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features) or None
            The queries. None predicts each fitted row from the others.

        Returns
        -------
        y : ndarray of shape (n_queries,) or (n_queries, n_outputs)
            The predictions.
        """
        indices, votes = self._voters(X)
        sums = np.einsum("qk,qk...->q...", votes, self._y[indices])
        means = (sums.T / votes.sum(axis=1)).T
        is_uniform = self.weights in (None, "uniform") and self._sample_weight is None
        return means.astype(self._y.dtype) if is_uniform else means

    def _keep_targets(self, y: np.ndarray) -> None:
        self._y = check_array(
            y, ensure_2d=False, dtype=[np.float64, np.float32], copy=True, input_name="y"
        )

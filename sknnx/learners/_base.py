"""The base of the k-NN classifier and regressor: a searcher, and the votes' weights."""

from copy import copy
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags, check_array, check_consistent_length, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core.ranking.row_filter import RowFilter
from .._core.utils.arrays import Matrix, Neighbors, row_norms
from .._core.utils.atomic import atomic, atomic_partial_fit, on_snapshot
from .._core.utils.input_checks import check_rows, is_lazy
from .._core.utils.param_checks import (
    ParameterError,
    check_choice,
    check_count,
    keep_parameters,
    make_workers,
)
from .._core.versioning import VersionedEstimator
from ..auto import AutoSearcher
from ..base import NeighborsSearcher
from ..exact import BruteSearcher

_ALGORITHMS = ("auto", "ball_tree", "kd_tree", "brute")
# A searcher keeps its own value of these unless the learner's differs from this one.
_PASSED_ON = {"metric": "minkowski", "p": 2, "metric_params": None, "n_jobs": None}
_ALWAYS_EXACT = 10_000  # On so few rows, an approximate index hardly repays its fit.


class Learner(VersionedEstimator):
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
        X, y = self._check_batch(X, y, reset=True)
        searcher = self._make_searcher(len(y))
        self._keep_targets(y)
        self._sample_weight = _check_sample_weight(sample_weight, len(y))
        if self._sample_weight is not None and not self._sample_weight.any():
            raise ValueError("sample_weight is all zero: at least one must be above 0.")
        self.searcher_, self.n_samples_fit_ = searcher.fit(X), len(y)
        self.effective_metric_ = getattr(searcher, "effective_metric_", self.metric)
        self.effective_metric_params_ = dict(getattr(searcher, "metric_params", None) or {})
        if self.effective_metric_ == "minkowski":
            self.effective_metric_params_.setdefault("p", searcher.p)
        is_product = self.effective_metric_ == "inner_product"
        self._norms = self._row_norms(X) if is_product else None
        return self

    @atomic_partial_fit
    def partial_fit(self, X: Any, y: Any, *, sample_weight: Any = None) -> Self:
        """Add rows and their targets. The first call is a `fit`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The new rows. If any is refused, none is added.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Multiplies each row's vote.

        Returns
        -------
        self : object
            This estimator.
        """
        if "searcher_" not in vars(self):
            return self.fit(X, y, sample_weight)
        if not hasattr(self.searcher_, "partial_fit"):
            raise ValueError(
                f"{type(self.searcher_).__name__} has no partial_fit. Use a sknnx searcher."
            )
        X, y = self._check_batch(X, y, reset=False)
        self._add_targets(y)
        old, new = self._sample_weight, _check_sample_weight(sample_weight, len(y))
        if old is not None or new is not None:
            old = np.ones(self.n_samples_fit_) if old is None else old
            self._sample_weight = np.r_[old, np.ones(len(y)) if new is None else new]
        if self._norms is not None:
            self._norms = np.r_[self._norms, self._row_norms(X)]
        self.n_samples_fit_ += len(y)
        searcher = copy(self.searcher_)
        if self.searcher is None and isinstance(searcher, AutoSearcher):
            searcher.set_params(target_recall=self._recall_for(self.n_samples_fit_))
        self.searcher_ = searcher.partial_fit(X)
        return self

    @on_snapshot
    def kneighbors(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        allowed: Any = None,
    ) -> Any:
        """Find the nearest fitted rows, as `NeighborsSearcher.kneighbors` does."""
        X, k = self._check_queries(X, n_neighbors)
        masks = {} if allowed is None else {"allowed": allowed}
        return self.searcher_.kneighbors(X, k, return_distance, **masks)

    @on_snapshot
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

    def _add_targets(self, y: np.ndarray) -> None:
        raise NotImplementedError

    def _check_batch(self, X: Any, y: Any, reset: bool) -> tuple[Matrix, np.ndarray]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        if is_lazy(X) and hasattr(self.searcher, "_lazy_norms"):
            validate_data(self, X, reset=reset, skip_check_array=True)  # Not gathered.
        else:
            X = self._check_rows(X, reset)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self)
        check_consistent_length(X, y)
        return X, y

    def _row_norms(self, X: Any) -> np.ndarray:
        return self.searcher_._lazy_norms(X) if is_lazy(X) else row_norms(X)

    def _recall_for(self, n_rows: int) -> float:
        return 1.0 if self.algorithm != "auto" or n_rows <= _ALWAYS_EXACT else 0.99

    def _make_searcher(self, n_rows: int = 0) -> Any:
        check_count("leaf_size", self.leaf_size)
        is_scan = check_choice("algorithm", self.algorithm, _ALGORITHMS) == "brute"
        if self.searcher is None:
            searcher = (
                BruteSearcher()
                if is_scan
                else AutoSearcher(target_recall=self._recall_for(n_rows), random_state=0)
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
        if self._norms is not None:  # Inner products, as their graphs store them.
            norms = (self._norms if X is None else row_norms(X))[:, None]
            distances = np.maximum(distances + norms * self._norms.max(), 0)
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
        """The k nearest rows whose sample weight is not zero, or all that there are."""
        if self._sample_weight is None or (counts := self._sample_weight > 0).all():
            return self.searcher_.kneighbors(X, k)
        if np.count_nonzero(counts) < k + (X is None) <= len(counts):
            return self._all_weighted(X, counts)
        if isinstance(self.searcher_, NeighborsSearcher):
            return self.searcher_.kneighbors(X, k, allowed=counts)
        wider = min(k + int(np.count_nonzero(~counts)), len(counts) - (X is None))
        return RowFilter(counts, wider).keep(self.searcher_.kneighbors(X, wider), k)

    def _all_weighted(self, X: Matrix | None, counts: np.ndarray) -> Neighbors:
        """Every row with a weight; a fitted row gets a weightless one in its own place."""
        wider = len(counts) - (X is None)
        distances, indices = self.searcher_.kneighbors(X, wider)
        order = np.argsort(~counts[indices], axis=1, kind="stable")[:, : counts.sum()]
        distances = np.where(counts[indices], distances, distances[:, -1:])
        return np.take_along_axis(distances, order, 1), np.take_along_axis(
            indices, order, 1
        )


def check_outputs(n_given: int, n_fitted: int) -> None:
    if n_given != n_fitted:
        raise ValueError(f"Got {n_given} outputs, but the estimator has {n_fitted}.")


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
    return weights

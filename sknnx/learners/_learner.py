"""The bases of the classifiers and regressors: which rows vote on a query, and how much."""

from copy import copy
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.validation import validate_data

from .._core.ranking.row_filter import RowFilter
from .._core.utils.arrays import Matrix, Neighbors, row_norms
from .._core.utils.atomic import atomic, atomic_partial_fit
from .._core.utils.input_checks import is_lazy
from .._core.utils.param_checks import keep_parameters
from ..auto import AutoSearcher
from ..base import NeighborsSearcher
from ._base import KNeighborsEstimator, NeighborsEstimator, RadiusEstimator, rows_of
from ._votes import Votes, check_sample_weight, check_weights


class Learner(NeighborsEstimator):
    """Finds each query's voters and their weights; subclasses count the votes."""

    weights: Any
    _sample_weight: np.ndarray | None
    _norms: np.ndarray | None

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
        check_weights(self.weights)
        X, y = self._check_batch(X, y, reset=True)
        self._sample_weight = check_sample_weight(sample_weight, len(y))
        if self._sample_weight is not None and not self._sample_weight.any():
            raise ValueError("sample_weight is all zero: at least one must be above 0.")
        self._keep_targets(y)
        self._hold(self._searcher_to_fit(X).fit(X), len(y))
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
        old, new = self._sample_weight, check_sample_weight(sample_weight, len(y))
        if old is not None or new is not None:
            old = np.ones(self.n_samples_fit_) if old is None else old
            self._sample_weight = np.r_[old, np.ones(len(y)) if new is None else new]
        self._add_targets(y)
        if self._norms is not None:
            self._norms = np.r_[self._norms, self._row_norms(X)]
        self.n_samples_fit_ += len(y)
        searcher = copy(self.searcher_)
        if self.searcher is None and isinstance(searcher, AutoSearcher):
            searcher.set_params(target_recall=self._recall_for(self.n_samples_fit_))
        self.searcher_ = searcher.partial_fit(X)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _voters(self, X: Matrix | None) -> Neighbors:
        """Each query's neighbours: a row of a matrix, or an array in an array."""
        raise NotImplementedError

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

    def _weighting(self) -> Any:
        return self.weights

    def _votes(self, X: Any) -> Votes:
        X, weights = self._check_queries(X), check_weights(self._weighting())
        distances, indices = self._voters(X)
        if self._norms is not None:  # Inner products, as their graphs store them.
            shifts = (self._norms if X is None else row_norms(X)) * self._norms.max()
            if distances.ndim == 2:
                distances = np.maximum(distances + shifts[:, None], 0)
            else:
                for query, shift in enumerate(shifts):
                    distances[query] = np.maximum(distances[query] + shift, 0)
        votes = Votes.of((distances, indices), weights, self._sample_weight)
        if not votes.weights.all() and (votes.is_all_zero() & ~votes.is_empty).any():
            raise ValueError(
                "All neighbors of some sample is getting zero weights. Change weights so "
                "that at least one counts."
            )
        return votes


class KNeighborsLearner(KNeighborsEstimator, Learner):
    """The k nearest rows vote."""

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
        target_recall: float | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ):
        keep_parameters(self, locals())

    def _voters(self, X: Matrix | None) -> Neighbors:
        return self._nearest_with_weight(X, self._k())

    def _votes(self, X: Any) -> Votes:
        votes, k, weight = super()._votes(X), self._k(), self._sample_weight
        if weight is None or np.count_nonzero(weight) >= k:
            return votes
        # If all voted in full, every query would get the same answer. So weights count as
        # copies, which they are in bagging, and the nearest k copies vote.
        copies = weight[votes.rows].reshape(len(votes.indptr) - 1, -1)
        counted = (k - copies.cumsum(axis=1) + copies).clip(0, copies)
        shares = counted / np.where(copies > 0, copies, 1)
        return votes._replace(weights=votes.weights * shares.ravel())

    def _nearest_with_weight(self, X: Matrix | None, k: int) -> Neighbors:
        """The k nearest rows whose sample weight is not zero, or all that there are."""
        if self._sample_weight is None or (counts := self._sample_weight > 0).all():
            return self.searcher_.kneighbors(X, k)
        n_counted, n_others = int(np.count_nonzero(counts)), len(counts) - (X is None)
        k = min(k, n_counted)
        if not isinstance(self.searcher_, NeighborsSearcher):
            wider = min(k + len(counts) - n_counted, n_others)
            found = RowFilter(counts, wider).keep(self.searcher_.kneighbors(X, wider), k)
            return _without(found, found[1] < 0, counts)
        if X is None and k == n_counted:  # A row with a weight has one voter fewer.
            rows = rows_of(self.searcher_)
            found = self.searcher_.kneighbors(rows, k, allowed=counts)
            return _without(found, found[1] == np.arange(len(counts))[:, None], counts)
        return self.searcher_.kneighbors(X, k, allowed=counts)


class RadiusLearner(RadiusEstimator, Learner):
    """All rows within a distance vote."""

    def _voters(self, X: Matrix | None) -> Neighbors:
        distances, indices = self.searcher_.radius_neighbors(X, self._radius())
        if self._sample_weight is not None and not self._sample_weight.all():
            for query, rows in enumerate(indices):
                counts = self._sample_weight[rows] > 0
                distances[query], indices[query] = distances[query][counts], rows[counts]
        return distances, indices


def _without(found: Neighbors, is_dropped: np.ndarray, counts: np.ndarray) -> Neighbors:
    """Give some places to a row that has no weight, behind all the others."""
    order = np.argsort(is_dropped, axis=1, kind="stable")
    farthest = np.where(is_dropped, -np.inf, found[0]).max(axis=1, keepdims=True)
    distances = np.where(is_dropped, np.nan_to_num(farthest, neginf=0), found[0])
    indices = np.where(is_dropped, counts.argmin(), found[1])
    return np.take_along_axis(distances, order, 1), np.take_along_axis(indices, order, 1)


def check_outputs(n_given: int, n_fitted: int) -> None:
    if n_given != n_fitted:
        raise ValueError(f"Got {n_given} outputs, but the estimator has {n_fitted}.")

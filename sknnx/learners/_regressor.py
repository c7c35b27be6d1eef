"""Regression by the mean target of the nearest neighbours."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_array

from .._core.utils.atomic import on_snapshot
from ..base._docs import fill_docstring
from ._base import Learner, check_outputs


@fill_docstring
class KNeighborsRegressor(RegressorMixin, Learner):
    """The mean target of the nearest neighbours; a drop-in for scikit-learn's.

    Parameters
    ----------
    {learner}

    Attributes
    ----------
    {fitted_learner}
    {fitted_rows}

    Examples
    --------
    >>> from sknnx import KNeighborsRegressor
    >>> KNeighborsRegressor(2).fit([[0], [1], [9]], [1, 2, 7]).predict([[0]])
    array([1.5])
    """

    @on_snapshot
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

    def _add_targets(self, y: np.ndarray) -> None:
        old = self._y
        self._keep_targets(y)
        check_outputs(self._y[0].size, old[0].size)
        self._y = np.concatenate([old, self._y.reshape(-1, *old.shape[1:])])

"""Classification by a vote among the nearest neighbours."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets, unique_labels

from .._core.utils.atomic import atomic_partial_fit, on_snapshot
from ..base._docs import fill_docstring
from ._base import Learner, check_outputs


@fill_docstring
class KNeighborsClassifier(ClassifierMixin, Learner):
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
    {fitted_rows}

    Examples
    --------
    >>> from sknnx import KNeighborsClassifier
    >>> KNeighborsClassifier(1).fit([[0], [9]], ["low", "high"]).predict([[2]])
    array(['low'], dtype='<U4')
    """

    @atomic_partial_fit
    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, *, sample_weight: Any = None
    ) -> Self:
        """Add rows and their labels, which may be new ones. The first call is a `fit`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The new rows. If any is refused, none is added.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Their labels.
        classes : array-like of shape (n_classes,), or a list of them, default=None
            Labels to list in ``classes_`` even before a row has them.
        sample_weight : array-like of shape (n_samples,), default=None
            Multiplies each row's vote.

        Returns
        -------
        self : object
            This estimator.
        """
        super().partial_fit(X, y, sample_weight=sample_weight)
        if classes is not None:
            self._extend(list(classes) if self.outputs_2d_ else [classes], are_rows=False)
        return self

    @on_snapshot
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

    @on_snapshot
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
        columns = y.reshape(len(y), -1).T
        self._set_outputs([np.unique(column, return_inverse=True) for column in columns])

    def _add_targets(self, y: np.ndarray) -> None:
        check_classification_targets(y)
        self._extend(list(y.reshape(len(y), -1).T), are_rows=True)

    def _extend(self, columns: list[Any], are_rows: bool) -> None:
        """Take in more labels for each output, keeping the classes sorted."""
        check_outputs(len(columns), len(self._labels))
        outputs = []
        for (classes, labels), column in zip(self._outputs(), columns, strict=True):
            merged = unique_labels(classes, column)
            labels = np.searchsorted(merged, classes)[labels]
            if are_rows:
                labels = np.r_[labels, np.searchsorted(merged, column)]
            outputs.append((merged, labels))
        self._set_outputs(outputs)

    def _set_outputs(self, outputs: list[Any]) -> None:
        classes, self._labels = map(list, zip(*outputs, strict=True))
        self.classes_ = classes if self.outputs_2d_ else classes[0]

    def _outputs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        classes: Any = self.classes_ if self.outputs_2d_ else [self.classes_]
        return list(zip(classes, self._labels, strict=True))


def _tally(labels: np.ndarray, votes: np.ndarray, n_classes: int) -> np.ndarray:
    cells = labels + n_classes * np.arange(len(labels))[:, None]
    totals = np.bincount(cells.ravel(), votes.ravel(), len(labels) * n_classes)
    return totals.reshape(len(labels), n_classes)

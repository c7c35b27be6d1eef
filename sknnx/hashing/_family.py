"""The base of the hash families: transformers that also tell multi-probe what to try."""

from abc import ABCMeta, abstractmethod
from copy import copy
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.utils.arrays import Matrix
from .._core.utils.atomic import atomic, on_snapshot
from .._core.utils.input_checks import check_rows
from .._core.utils.param_checks import check_count, draw_seed, keep_parameters
from .._core.utils.resources import require_memory
from .._core.utils.threads import Workers
from .._core.versioning import VersionedEstimator

Choices: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Values and costs of shape (rows, hashes, choices). The first choice is the hash, at no
cost. The rest ascend by cost: the higher, the less likely a near row has that value."""


class HashFamily(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator, metaclass=ABCMeta
):
    _largest_distance: ClassVar[float] = 1

    n_hashes: int
    random_state: Any

    def __init__(self, n_hashes: int = 16, *, random_state: Any = None):
        keep_parameters(self, locals())

    @property
    @abstractmethod
    def _metric_name(self) -> str:
        """The metric whose distances `collision_probability` takes."""

    def _learn(self, X: Matrix, rng: np.random.Generator) -> None:
        """Check the parameters, and take from the rows what the family depends on."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator) -> None:
        """Draw ``n_hashes`` functions."""

    @abstractmethod
    def _choices(self, X: Matrix, most: int) -> Choices:
        """Each hash's likeliest values: those worth probing, up to so many."""

    def _hash(self, X: Matrix) -> np.ndarray:
        return self._choices(X, 1)[0][..., 0]

    def _collision_probability(self, distances: np.ndarray) -> np.ndarray:
        return 1 - distances

    @property
    def _scratch(self) -> int:
        """The numbers that hashing one row passes through."""
        return self.n_hashes

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the hash functions.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Rows like those that will be hashed.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted family.
        """
        self._n_features_out = check_count("n_hashes", self.n_hashes)
        rng = np.random.default_rng(draw_seed(self.random_state))
        self._learn(check_rows(self, X, reset=True, workers=Workers()), rng)
        self._draw(rng)
        return self

    @on_snapshot
    def transform(self, X: Any) -> np.ndarray:
        """Hash rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        hashes : int64 ndarray of shape (n_samples, n_hashes)
            Each function's value on each row. Only equality of values has a meaning.
        """
        check_is_fitted(self)
        X = check_rows(self, X, reset=False, workers=Workers())
        shape = (X.shape[0], self._n_features_out)
        require_memory(
            8 * shape[0] * shape[1], "These hashes", "Pass fewer rows at a time."
        )
        hashes = np.empty(shape, np.int64)

        def fill(part: slice) -> None:
            hashes[part] = self._hash(X[part])

        Workers().map(fill, len(hashes), self._row_cost(X), most=self._batch_size(X))
        return hashes

    @on_snapshot
    def collision_probability(self, distance: Any) -> Any:
        """The probability that one hash function agrees on two rows.

        Parameters
        ----------
        distance : float or array-like
            Their distance, as a searcher reports it under the family's metric.

        Returns
        -------
        probability : float or ndarray
            Of the same shape.
        """
        distances = np.asarray(distance, float)
        if not ((distances >= 0) & (distances <= self._largest_distance)).all():
            raise ValueError(
                f"A {self._metric_name} distance lies between 0 and "
                f"{self._largest_distance}, got {distance!r}."
            )
        return np.asarray(self._collision_probability(distances))[()]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = []
        return tags

    def _redrawn(self, n_hashes: int, rng: np.random.Generator) -> Self:
        """The same fitted family, with other functions."""
        redrawn = copy(self)
        redrawn.n_hashes = redrawn._n_features_out = n_hashes
        redrawn._draw(rng)
        return redrawn

    def _row_cost(self, X: Matrix) -> float:
        return self._scratch * (5 + X.size / X.shape[0] / 8)

    def _batch_size(self, X: Matrix) -> int:
        return 2**15 // (self._scratch + X.size // X.shape[0]) + 12


def flip_choices(values: np.ndarray, others: np.ndarray, costs: Any) -> Choices:
    """The choices of hashes that have one other value each."""
    both = np.zeros((*values.shape, 2), np.float32)
    both[..., 1] = costs
    return np.stack([values, others], axis=2), both

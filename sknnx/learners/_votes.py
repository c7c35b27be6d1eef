"""The weighted votes of each query's neighbours, however many it has, and their sums."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from .._core.utils.arrays import Neighbors
from .._core.utils.param_checks import check_choice

_MOST_CELLS = 2**22  # Of a table of queries by classes.


class Votes(NamedTuple):
    """As in CSR, those of query i lie from ``indptr[i]`` to ``indptr[i + 1]``."""

    indptr: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, found: Neighbors, weights: Any, sample_weight: np.ndarray | None) -> Self:
        distances, indices = found
        if indices.ndim == 2:
            lengths = np.full(len(indices), indices.shape[1])
        else:
            lengths = np.fromiter(map(len, indices), np.int64)
        indptr, rows = np.r_[0, lengths.cumsum()], _flat(indices)
        if callable(weights):
            votes = _weigh_by(weights, distances)
            if (is_infinite := np.isinf(votes)).any():  # As 1 / 0: it takes the whole vote.
                has_any = np.diff(np.r_[0, is_infinite.cumsum()][indptr]) > 0
                votes = np.where(np.repeat(has_any, lengths), is_infinite, votes)
        elif weights == "distance":
            flat = _flat(distances)
            nearest = np.minimum.reduceat(flat, indptr[:-1][lengths > 0])
            votes = inverse_distances(flat, np.repeat(nearest, lengths[lengths > 0]))
        else:
            votes = np.ones(len(rows))
        if sample_weight is not None:
            votes = votes * sample_weight[rows]
        return cls(indptr, rows, votes)

    @property
    def is_empty(self) -> np.ndarray:
        return self.indptr[1:] == self.indptr[:-1]

    def is_all_zero(self) -> np.ndarray:
        return np.diff(np.r_[0, np.cumsum(self.weights != 0)][self.indptr]) == 0

    def means(self, y: np.ndarray) -> np.ndarray:
        """The weighted mean of each query's targets; NaN if it has none."""
        n_votes = len(self.rows)
        shape = len(self.indptr) - 1, n_votes
        summing = sp.csr_array((self.weights, np.arange(n_votes), self.indptr), shape)
        totals = np.where(self.is_empty, np.nan, summing @ np.ones(n_votes))
        return ((summing @ y[self.rows]).T / totals).T

    def shares(self, labels: np.ndarray, n_classes: int) -> np.ndarray:
        """Each class's share of each query's votes; zeros if it has none."""
        tally = np.concatenate(list(self._tallies(labels, n_classes)))
        tally /= np.where(self.is_empty, 1, tally.sum(axis=1))[:, None]
        return tally

    def winners(self, labels: np.ndarray, n_classes: int) -> np.ndarray:
        return np.concatenate([part.argmax(1) for part in self._tallies(labels, n_classes)])

    def _tallies(self, labels: np.ndarray, n_classes: int) -> Iterator[np.ndarray]:
        """The votes for each class, for a run of queries at a time."""
        step = _MOST_CELLS // n_classes + 1
        for first in range(0, len(self.indptr) - 1, step):
            indptr = self.indptr[first : first + step + 1]
            part, n_cells = slice(indptr[0], indptr[-1]), (len(indptr) - 1) * n_classes
            cells = np.repeat(np.arange(0, n_cells, n_classes), np.diff(indptr))
            cells += labels[self.rows[part]]
            tally = np.bincount(cells, self.weights[part], n_cells)
            yield tally.astype(float, copy=False).reshape(-1, n_classes)


def inverse_distances(distances: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Relative to the nearest, so that rows at distance 0 take the whole vote."""
    votes = np.ones_like(distances)
    return np.divide(nearest, distances, out=votes, where=distances > nearest)


def check_weights(weights: Any) -> Any:
    if weights is not None and not callable(weights):
        check_choice("weights", weights, ("uniform", "distance"))
    return weights


def check_sample_weight(sample_weight: Any, n: int, signed: bool = False) -> Any:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=float, copy=True, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected ({n},).")
    if weights.min() < 0 and not signed:
        raise ValueError(
            "Negative values in sample_weight: a vote cannot weigh less than 0."
        )
    return weights


def _flat(parts: np.ndarray) -> np.ndarray:
    return parts.ravel() if parts.ndim == 2 else np.concatenate(list(parts))


def _weigh_by(function: Any, distances: np.ndarray) -> np.ndarray:
    if distances.ndim == 2:
        parts, given = [distances], [function(distances)]
    else:
        parts = list(distances)
        try:  # scikit-learn passes an array of arrays, which few of NumPy's functions take.
            given = list(function(distances))
        except (TypeError, ValueError, AttributeError):
            given = list(map(function, parts))
    if list(map(np.shape, given)) == list(map(np.shape, parts)):
        votes = np.concatenate([np.asarray(part, float).ravel() for part in given])
        if (votes > -np.inf).all():
            return votes
    raise ValueError("weights must return a number for each distance, and no NaN.")

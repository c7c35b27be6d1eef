"""An alias table for each feature, to draw a row by its value there in constant time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._core.postings import as_csr, locate, number_columns
from .._core.threads import Workers
from .._core.vectors import Matrix, row_norms, squared_norms
from ._draws import count_draws, fill_tables, list_most_drawn


@dataclass(frozen=True)
class Lift:
    """CSR rows and queries whose inner products rank as the metric does.

    Cosine takes unit rows. Euclidean distance centres dense rows, and gives rows one
    more feature, ``-|u|^2 / 2`` up to a constant, at which queries have a 1.
    """

    metric: str
    center: np.ndarray | None = None

    @classmethod
    def fit(cls, X: Matrix, metric: str) -> Lift:
        if sp.issparse(X) or not metric.endswith("euclidean"):
            return cls(metric)
        return cls(metric, np.median(X[:: len(X) // 200 + 1].astype(np.float64), axis=0))

    def _shift(self, X: Matrix) -> Matrix:
        return as_csr(X if self.center is None else X - self.center)

    def rows(self, X: Matrix) -> Matrix:
        X = self._shift(X)
        if self.metric == "inner_product":
            return X
        if self.metric == "cosine":
            norms = np.repeat(row_norms(X), np.diff(X.indptr))
            values = X.data / np.where(norms > 0, norms, np.inf)
            return sp.csr_array((values, X.indices, X.indptr), X.shape)
        halves = squared_norms(X) / 2
        return _append(X, np.median(halves) - halves)

    def queries(self, Q: Matrix) -> Matrix:
        Q = self._shift(Q)
        return _append(Q, np.ones(Q.shape[0])) if self.metric.endswith("euclidean") else Q


def _append(X: Matrix, column: np.ndarray) -> Matrix:
    return sp.hstack([X, sp.csr_array(column[:, None])], "csr")


@dataclass(frozen=True)
class AliasTables:
    lift: Lift
    n_rows: int
    seed: int
    columns: np.ndarray
    starts: np.ndarray
    cells: np.ndarray  # One for each non-zero value; see `_draws`.
    masses: np.ndarray  # Each column's sum of magnitudes.

    @classmethod
    def build(cls, X: Matrix, metric: str, workers: Workers, seed: int) -> AliasTables:
        lift = Lift.fit(X, metric)
        columns, entries = number_columns(lift.rows(X))
        n_lists, entries = len(columns), entries.transposed(len(columns))
        cells, masses = np.empty((len(entries.values), 3), np.uint32), np.empty(n_lists)
        workers.stage("tabulating", n_lists).map(
            lambda part: fill_tables(entries, part.start, cells, masses[part]),
            n_lists,
            30 * len(cells) / max(n_lists, 1),
        )
        return cls(lift, X.shape[0], seed, columns, entries.starts, cells, masses)

    def count(self, Q: Matrix, n_draws: int, counts: np.ndarray) -> None:
        count_draws(self, locate(self.columns, self.lift.queries(Q)), n_draws, counts)

    def most_drawn(self, Q: Matrix, n_draws: int, n_rows: int) -> np.ndarray:
        rows = np.empty((Q.shape[0], n_rows), np.int64)
        list_most_drawn(self, locate(self.columns, self.lift.queries(Q)), n_draws, rows)
        return rows

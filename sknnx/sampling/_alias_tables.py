"""An alias table for each feature, to draw a row by its value there in constant time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._core.distances.postings import Entries, as_csr, locate, number_columns
from .._core.utils.arrays import Matrix, row_norms
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._wedge_draws import count_draws, fill_tables, list_most_drawn


def weighed_rows(X: Matrix, metric: str) -> Matrix:
    """CSR rows whose inner products rank as the metric does."""
    X = as_csr(X)
    if not X.data.all():
        X = X.copy()
        X.eliminate_zeros()
    if metric == "inner_product":
        return X
    norms = np.repeat(row_norms(X), np.diff(X.indptr))
    values = X.data / np.where(norms > 0, norms, np.inf)
    return sp.csr_array((values, X.indices, X.indptr), X.shape)


@stored("alias_tables")
@dataclass(frozen=True)
class AliasTables:
    n_rows: int
    seed: int
    columns: np.ndarray
    starts: np.ndarray
    cells: np.ndarray  # One for each non-zero value; see `_wedge_draws`.
    masses: np.ndarray  # Each column's sum of magnitudes.

    @classmethod
    def build(cls, X: Matrix, metric: str, workers: Workers, seed: int) -> AliasTables:
        columns, entries = number_columns(weighed_rows(X, metric))
        n_lists, entries = len(columns), entries.transposed(len(columns))
        cells, masses = np.empty((len(entries.values), 3), np.uint32), np.empty(n_lists)
        workers.stage("tabulating", n_lists).map(
            lambda part: fill_tables(entries, part.start, cells, masses[part]),
            n_lists,
            30 * len(cells) / max(n_lists, 1),
        )
        return cls(X.shape[0], seed, columns, entries.starts, cells, masses)

    def _terms(self, Q: Matrix) -> Entries:
        Q = as_csr(Q).copy()
        Q.eliminate_zeros()  # Stored zeros would change the draws.
        return locate(self.columns, Q)

    def count(self, Q: Matrix, n_draws: int, counts: np.ndarray) -> None:
        count_draws(self, self._terms(Q), n_draws, counts)

    def most_drawn(self, Q: Matrix, n_draws: int, n_rows: int) -> np.ndarray:
        rows = np.empty((Q.shape[0], n_rows), np.int64)
        list_most_drawn(self, self._terms(Q), n_draws, rows)
        return rows

"""Sparse rows by column, for lower bounds on distances from one sparse product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .vectors import Matrix, row_norms


@dataclass(frozen=True)
class Postings:
    """Only columns in use get a list, so the number of features costs nothing."""

    columns: np.ndarray
    lists: Matrix
    norms: np.ndarray
    longest_row: int

    @classmethod
    def build(cls, X: Matrix) -> Postings:
        columns, compact = np.unique(X.indices, return_inverse=True)
        parts = (X.data.astype(float), compact.astype(X.indptr.dtype), X.indptr)
        lists = sp.csc_array(parts, shape=(len(columns), X.shape[0])).tocsr()
        return cls(columns, lists, row_norms(X), int(np.diff(X.indptr).max()))

    def products(self, Q: Matrix) -> np.ndarray:
        entries = Q.tocoo()
        positions = np.searchsorted(self.columns, entries.col)
        known = positions < len(self.columns)
        known[known] = self.columns[positions[known]] == entries.col[known]
        coordinates = np.array([entries.row, positions], self.lists.indices.dtype)
        compact = sp.csr_array(
            (entries.data[known].astype(float), tuple(coordinates[:, known])),
            shape=(Q.shape[0], len(self.columns)),
        )
        return (compact @ self.lists).toarray()

    def bounds(self, Q: Matrix, metric: str) -> np.ndarray:
        """Distances from each query to each row, less what rounding can have added."""
        block, query_norms = self.products(Q), row_norms(Q)[:, None]
        rounding = 2.0**-50 * (self.longest_row + np.diff(Q.indptr).max() + 8)
        if metric == "inner_product":
            block += rounding * query_norms * self.norms
            return np.negative(block, out=block)
        if metric == "cosine":
            block /= -np.where(query_norms > 0, query_norms, 1)
            block /= np.where(self.norms > 0, self.norms, 1)
            return np.add(block, 1 - rounding, out=block)
        block *= -2
        block += (1 - rounding) * self.norms**2
        block += (1 - rounding) * query_norms**2
        np.maximum(block, 0, out=block)
        return np.sqrt(block, out=block) if metric == "euclidean" else block

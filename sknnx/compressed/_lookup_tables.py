"""The look-up tables that score codes: what a query's are made from, and their form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.versioning import stored
from ..quantization._base import Quantizer
from ._fast_scan import MOST_NARROW


def n_table_words(quantizer: Quantizer) -> int:
    """16 or 256; or 2, for evenly spaced codewords, which a first and a step describe."""
    if len(quantizer._books.words) <= 16:
        return 16
    return 2 if quantizer._is_evenly_spaced else 256


@stored("lookup_tables")
@dataclass(frozen=True)
class LookupTables:
    """There is one set of columns for all lists, or one for each."""

    starts: np.ndarray
    bounds: np.ndarray
    columns: np.ndarray
    squares: np.ndarray | None  # The codewords' own, if they add up to a residual's.
    duals: np.ndarray | None
    is_narrow: bool  # Whether entries are rounded to bytes, and looked up in registers.

    @classmethod
    def of(
        cls, quantizers: list[Quantizer], is_product: bool, narrow: bool
    ) -> LookupTables:
        """``narrow`` is whether that pays for tables of 256; for those of 16 it does."""
        first, squares, duals = quantizers[0], None, None
        books, d = [quantizer._books for quantizer in quantizers], first.n_features_in_
        n_words = n_table_words(first)
        if n_words == 2:
            columns = np.array([own.spacings() for own in books])
        else:
            columns = np.array([own.columns(n_words) for own in books])
            if first._is_separable and not is_product:
                squares = np.array([own.squares(n_words) for own in books])
        if first._basis.dual is not None:
            duals = np.array([quantizer._basis.dual for quantizer in quantizers])
            duals = np.pad(duals, ((0, 0), (0, -d % 8), (0, -d % 16)))
        is_narrow = n_words == 16 or (n_words == 256 and narrow)
        is_narrow &= len(books[0]) <= MOST_NARROW
        return cls(books[0].starts, books[0].bounds, columns, squares, duals, is_narrow)

    @property
    def n_words(self) -> int:
        return self.columns.shape[2]

    @property
    def code_bytes(self) -> int:
        return -(-len(self.starts) // 4) * 2 if self.n_words == 16 else len(self.starts)

    @property
    def table_bytes(self) -> int:
        return len(self.starts) * self.n_words * (1 if self.is_narrow else 4)

    @property
    def row_cost(self) -> float:
        """Rough nanoseconds to score a code."""
        if self.n_words == 2:
            return (self.code_bytes + 4) * 0.03
        if not self.is_narrow:
            return (len(self.starts) + 4) * 0.3
        return (self.code_bytes + 4) * (0.02 if self.n_words == 16 else 0.1)

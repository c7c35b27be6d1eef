"""Rows as sets of features, for exact search under Hamming and Jaccard distance.

Both distances follow from two sets' sizes and the number of members that they share. So
rows are held by columns, and a query adds up only the columns of its own members. A column
is a bitmap, unless the sets are so sparse that a posting list is shorter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..ranking.collectors import Collector
from ..utils.arrays import Matrix, stable_order
from ..utils.memory import aligned_empty
from ..utils.threads import Workers
from ..versioning import stored
from .computer import add_count
from .metrics import Metric
from .postings import locate, number_columns
from .set_scan import BLOCK_ROWS, fill_blocks, members_of, scan_blocks, scan_postings

_CHUNK_ENTRIES = 2**20
_LEAST_DENSITY = 1 / 128  # Of bitmaps.


def are_sets(X: Matrix, metric: Metric) -> bool:
    """Whether the metric sees no more in these rows than which features are not zero."""
    if metric.name not in ("hamming", "jaccard") or not metric.is_compiled:
        return False
    if metric.name == "jaccard" or metric.packed or X.dtype == bool:
        return True
    values = X.data if sp.issparse(X) else X
    chunks = np.array_split(values, values.size // _CHUNK_ENTRIES + 1)
    return all(((chunk == 0) | (chunk == 1)).all() for chunk in chunks)


def index_sets(X: Matrix, metric: Metric, workers: Workers) -> BitColumns | SetPostings:
    if _suits_postings(X):
        return SetPostings.build(X)
    return BitColumns.build(X, metric, workers.quiet)


def set_costs(X: Matrix, metric: Metric) -> tuple[float, float]:
    """For each row, rough nanoseconds of one query, and the bytes of `index_sets`."""
    sample = X[:: X.shape[0] // 64 + 1]
    if _suits_postings(X):
        return 0.1 + 10 * sample.nnz**2 / X.shape[1] / 64**2, 4 + 16 * X.nnz / X.shape[0]
    size = len(_members(sample, metric)[1]) / sample.shape[0]
    return 0.05 + size / 200, 8 + (_n_bits(X, metric) + 1) / 8


@stored("bit_columns")
@dataclass(frozen=True)
class BitColumns:
    """Rows ascend by size, so the sizes in a block bound its distances closely."""

    blocks: np.ndarray  # kernels/exact.h has the layout. Each ends with an empty column.
    rows: np.ndarray  # The row in each slot,
    sizes: np.ndarray  # and its size.

    @classmethod
    def build(cls, X: Matrix, metric: Metric, workers: Workers) -> BitColumns:
        n, n_bits = X.shape[0], _n_bits(X, metric)
        cost, most = 50 + n_bits / 2, _CHUNK_ENTRIES // n_bits + 1
        sizes = np.concatenate(
            workers.map(
                lambda part: np.diff(_members(X[part], metric)[0]), n, cost, 1, most
            )
        )
        rows = stable_order(sizes, n_bits).astype(np.int32)
        blocks = aligned_empty(
            (-(-n // BLOCK_ROWS), n_bits + 1, BLOCK_ROWS // 64), np.uint64
        )

        def fill(part: slice) -> None:
            blocks[part] = 0
            chunk = X[rows[part.start * BLOCK_ROWS : part.stop * BLOCK_ROWS]]
            fill_blocks(*_members(chunk, metric), blocks[part])

        workers.map(fill, len(blocks), cost * BLOCK_ROWS, most=most // BLOCK_ROWS + 1)
        return cls(blocks, rows, sizes[rows].astype(np.int32))

    def scan(self, Q: Matrix, metric: Metric, collector: Collector) -> None:
        queries, n_bits = _members(Q, metric), _divisor(Q, metric)
        scan_blocks(self.blocks, self.rows, self.sizes, queries, n_bits, collector)
        add_count([Q.shape[0] * len(self.sizes)])


@stored("set_postings")
@dataclass(frozen=True)
class SetPostings:
    columns: np.ndarray  # Those in use, ascending.
    starts: np.ndarray  # Where each one's rows start.
    rows: np.ndarray
    sizes: np.ndarray

    @classmethod
    def build(cls, X: Matrix) -> SetPostings:
        columns, entries = number_columns(_without_zeros(X))
        starts, rows, _ = entries.transposed(len(columns))
        return cls(columns, starts, rows, np.diff(entries.starts).astype(np.int32))

    def scan(self, Q: Matrix, metric: Metric, collector: Collector) -> None:
        queries, n_bits = locate(self.columns, _without_zeros(Q))[:2], _divisor(Q, metric)
        scan_postings((self.starts, self.rows), self.sizes, queries, n_bits, collector)
        add_count([Q.shape[0] * len(self.sizes)])


def _suits_postings(X: Matrix) -> bool:
    # Among few rows, the padding of a block would outweigh the bits.
    n_slots = X.shape[0] + BLOCK_ROWS
    return sp.issparse(X) and X.nnz < _LEAST_DENSITY * n_slots * X.shape[1]


def _n_bits(X: Matrix, metric: Metric) -> int:
    return X.shape[1] * (8 if metric.is_packed(X) else 1)


def _divisor(X: Matrix, metric: Metric) -> int:
    return _n_bits(X, metric) if metric.name == "hamming" else 0


def _without_zeros(X: Matrix) -> Matrix:
    if X.data.all():
        return X
    X = X.copy()
    X.eliminate_zeros()
    return X


def _members(X: Matrix, metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's members start, and the members."""
    if sp.issparse(X):
        X = _without_zeros(X)
        return X.indptr.astype(np.int64), X.indices.astype(np.int32)
    if not metric.is_packed(X):
        X = np.packbits(X if X.dtype == bool else X != 0, axis=1)
    return members_of(np.ascontiguousarray(X))

"""The id map, which keeps the indices that users see stable while rows come and go.

An index holds its rows at positions 0, 1, ..., and knows nothing else. The id map names
the id of each position, marks removed rows with tombstones, and holds new rows in insert
buffers that are searched exactly, until the index is compacted::

    positions  | the indexed rows | buffer 0 | buffer 1 |
    ids        | 0 1 3 6 7        | 8 9 10   | 11       |      ascending
    live       | T T F T T        | T F T    | T        |      F is a tombstone

As ids ascend with positions, ties are broken alike in both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.distances.metrics import Metric
from .._core.utils.arrays import Matrix, row_norms, stack_rows
from .._core.utils.threads import Workers
from .._core.versioning import stored


@stored("id_map")
@dataclass(frozen=True)
class IdMap:
    n_given: int  # The ids given out so far.
    n_indexed: int
    n_built: int  # The rows that the index was last built from scratch with.
    largest_norm: float | None  # Of any row so far; only inner product keeps it.
    ids: np.ndarray | None = None  # The id of each position, unless it is itself.
    live: np.ndarray | None = None  # By position, unless all are.
    buffers: tuple[BruteForce, ...] = ()

    @classmethod
    def of(cls, X: Matrix, metric: Metric) -> IdMap:
        largest = float(row_norms(X).max()) if metric.name == "inner_product" else None
        return cls(X.shape[0], X.shape[0], X.shape[0], largest)

    @property
    def is_compact(self) -> bool:
        return self.live is None and not self.buffers

    @property
    def n_buffered(self) -> int:
        return sum(buffer.X.shape[0] for buffer in self.buffers)

    @property
    def n_positions(self) -> int:
        return self.n_indexed + self.n_buffered

    @property
    def n_live(self) -> int:
        return self.n_positions if self.live is None else int(np.count_nonzero(self.live))

    @property
    def n_pending(self) -> int:
        """The additions and removals that the index has yet to take."""
        return self.n_buffered + self.n_positions - self.n_live

    @property
    def has_unencoded_rows(self) -> bool:
        return bool(self.buffers) and self.buffers[-1].codes is None

    @property
    def kept(self) -> np.ndarray:
        """Whether the row at each position is live."""
        return np.ones(self.n_positions, bool) if self.live is None else self.live

    def all_ids(self) -> np.ndarray:
        """The id of each position, the buffers' too."""
        if self.ids is None:
            return np.arange(self.n_given)
        return np.r_[self.ids, np.arange(self.n_given - self.n_buffered, self.n_given)]

    def live_ids(self) -> np.ndarray:
        return self.all_ids() if self.live is None else self.all_ids()[self.live]

    def ids_of(self, positions: np.ndarray) -> np.ndarray:
        """The ids of the rows at some positions of the index."""
        return positions if self.ids is None else self.ids[positions]

    def passing(self, allowed: np.ndarray | None) -> Any:
        """The positions that are live and that a mask over ids allows; None for all."""
        if allowed is None:
            return self.live
        if self.ids is not None:
            allowed = allowed[self.all_ids()]
        return allowed if self.live is None else allowed & self.live

    def rows(self, X: Matrix) -> Matrix:
        """The live rows, given the indexed ones."""
        if self.is_compact:
            return X
        return stack_rows([X, *(buffer.X for buffer in self.buffers)], self.live)

    def with_rows(self, rows: Matrix, metric: Metric) -> IdMap:
        """Buffers merge as a binary counter carries, so a row is rarely encoded again."""
        n_new, parts, buffers = rows.shape[0], [rows], list(self.buffers)
        while buffers and buffers[-1].X.shape[0] <= 2 * sum(X.shape[0] for X in parts):
            parts.insert(0, buffers.pop().X)
        largest = self.largest_norm
        return replace(
            self,
            n_given=self.n_given + n_new,
            largest_norm=None if largest is None else max(largest, row_norms(rows).max()),
            live=None if self.live is None else np.r_[self.live, np.ones(n_new, bool)],
            buffers=(*buffers, BruteForce(stack_rows(parts), metric)),
        )

    def searchable(self, workers: Workers) -> IdMap:
        """Encode the newest buffer, once it is clear that it has to stay."""
        if not self.has_unencoded_rows:
            return self
        *older, newest = self.buffers
        newest = BruteForce.build(newest.X, newest.metric, workers)
        return replace(self, buffers=(*older, newest))

    def without(self, indices: Any) -> IdMap:
        indices, known = _check_indices(indices, self.n_given), self.all_ids()
        positions = np.searchsorted(known, indices).clip(max=len(known) - 1)
        live = self.kept.copy()
        is_gone = (known[positions] != indices) | ~live[positions]
        if is_gone.any():
            raise ValueError(
                f"Row {indices[is_gone][0]} has been removed already. live_indices_ lists "
                "the rows that are left."
            )
        live[positions] = False
        return replace(self, live=live) if len(positions) else self

    def compacted(self) -> IdMap:
        """The id map of an index that holds just the live rows."""
        live = self.live_ids()
        ids = None if len(live) == self.n_given else live
        return replace(self, n_indexed=len(live), ids=ids, live=None, buffers=())

    def rebuilt(self) -> IdMap:
        """The same, for an index that is built from scratch."""
        return replace(self.compacted(), n_built=self.n_live)


def _check_indices(indices: Any, n_given: int) -> np.ndarray:
    indices = np.asarray(list(indices) if isinstance(indices, set | frozenset) else indices)
    if indices.size and indices.dtype.kind not in "iu":
        hint = " For a mask, pass numpy.flatnonzero(mask)." if indices.dtype == bool else ""
        raise ValueError(f"indices must be integers, got {indices.dtype}.{hint}")
    indices = indices.ravel()
    is_unknown = (indices < 0) | (indices >= n_given)
    if is_unknown.any():
        raise ValueError(
            f"There is no row {indices[is_unknown][0]}: indices run up to {n_given - 1}."
        )
    return indices.astype(np.int64)

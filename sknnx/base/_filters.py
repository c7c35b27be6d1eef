"""Filters: conditions on which rows a query may return, which may differ by query.

A filter is a small tree of tests. It is asked about the few rows that a search found, or
for all the rows of one query, so no array of queries by rows is ever made.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp


class SortedCodes(NamedTuple):
    """A column's values by their ranks, with its rows grouped by rank. -1 is missing."""

    codes: np.ndarray
    order: np.ndarray
    starts: np.ndarray  # Where each rank's rows start in the order; and where the last end.


class Filter(ABC):
    """What comparing a `Column` gives. Combine filters with ``&``, ``|`` and ``~``."""

    __array_ufunc__ = None  # So that a NumPy mask leaves ``mask & filter`` to us.
    __pandas_priority__ = 5000

    @abstractmethod
    def _passes(self, queries: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Whether each query allows each id in its row of ids. Both may broadcast."""

    @abstractmethod
    def _keys(self) -> list[np.ndarray]:
        """Integers for each query, that are all equal only if their conditions are."""

    @abstractmethod
    def _check(self, n_queries: int, n_ids: int) -> None: ...

    @property
    def _is_shared(self) -> bool:
        """Whether many queries are likely to have the same rows, and share one scan."""
        return True

    @property
    def _is_per_query(self) -> bool:
        return bool(self._keys())

    def _mask(self, query: int, n_ids: int) -> np.ndarray:
        return self._passes(np.array([query]), np.arange(n_ids)[None])[0]

    def _ids(self, query: int, n_ids: int) -> np.ndarray:
        return np.flatnonzero(self._mask(query, n_ids))

    def __and__(self, other: Any) -> Filter:
        return Combination(np.logical_and, (self, as_filter(other)))

    def __or__(self, other: Any) -> Filter:
        return Combination(np.logical_or, (self, as_filter(other)))

    def __invert__(self) -> Filter:
        return Combination(np.logical_not, (self,))

    __rand__, __ror__ = __and__, __or__

    def __bool__(self) -> bool:
        raise TypeError(
            "A filter is neither true nor false. Combine filters with &, | and ~, as in "
            "(price >= low) & (price < high)."
        )


@dataclass(frozen=True, eq=False)
class Interval(Filter):
    """Ranks from ``low`` to under ``high``: one pair for all queries, or one for each."""

    column: SortedCodes
    low: np.ndarray
    high: np.ndarray

    def _passes(self, queries: np.ndarray, ids: np.ndarray) -> np.ndarray:
        codes, (low, high) = self.column.codes[ids], self._bounds(queries[:, None])
        return (low <= codes) & (codes < high)

    def _bounds(self, queries: Any) -> tuple[Any, Any]:
        low, high = (a[queries] if a.ndim else a for a in (self.low, self.high))
        return low, high

    def _keys(self) -> list[np.ndarray]:
        return [bound for bound in (self.low, self.high) if bound.ndim]

    def _check(self, n_queries: int, n_ids: int) -> None:
        if (n := len(self.column.codes)) != n_ids:
            raise ValueError(
                f"A Column has {n:,} values, but the searcher has given out {n_ids:,} "
                "indices. After partial_fit, extend the column and compare it again."
            )
        for bound in self._keys():
            if len(bound) != n_queries:
                raise ValueError(
                    f"A Column is compared with {len(bound):,} values, but there are "
                    f"{n_queries:,} queries. Give one value, or one for each query."
                )

    @property
    def _is_shared(self) -> bool:
        return not self._keys() or len(self.column.starts) <= 1024

    def _ids(self, query: int, n_ids: int) -> np.ndarray:
        low, high = self._bounds(query)
        return self.column.order[self.column.starts[low] : self.column.starts[high]]

    def __and__(self, other: Any) -> Filter:
        is_range = isinstance(other, Interval) and other.column is self.column
        if is_range and len({len(key) for key in self._keys() + other._keys()}) <= 1:
            low, high = np.maximum(self.low, other.low), np.minimum(self.high, other.high)
            return Interval(self.column, low, high)
        return super().__and__(other)


@dataclass(frozen=True, eq=False)
class Mask(Filter):
    """A boolean for each id: in one row for all queries, or in a row for each."""

    mask: np.ndarray

    def _passes(self, queries: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return self.mask[ids] if self.mask.ndim == 1 else self.mask[queries[:, None], ids]

    def _mask(self, query: int, n_ids: int) -> np.ndarray:
        return self.mask if self.mask.ndim == 1 else self.mask[query]

    def _keys(self) -> list[np.ndarray]:
        if self.mask.ndim == 1:
            return []
        seen: dict[bytes, int] = {}
        rows = (np.packbits(row).tobytes() for row in self.mask)
        return [np.array([seen.setdefault(row, len(seen)) for row in rows])]

    def _check(self, n_queries: int, n_ids: int) -> None:
        if self.mask.shape not in ((n_ids,), (n_queries, n_ids)):
            raise ValueError(
                f"allowed has shape {self.mask.shape}. Expected ({n_ids},), with an entry "
                f"for every index given out, or ({n_queries}, {n_ids}), with a row a query."
            )

    @property
    def _is_shared(self) -> bool:
        return self.mask.ndim == 1

    @property
    def _is_per_query(self) -> bool:
        return self.mask.ndim == 2


@dataclass(frozen=True, eq=False)
class Combination(Filter):
    operation: np.ufunc
    parts: tuple[Filter, ...]

    def _passes(self, queries: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return self.operation(*(part._passes(queries, ids) for part in self.parts))

    def _keys(self) -> list[np.ndarray]:
        return [key for part in self.parts for key in part._keys()]

    def _check(self, n_queries: int, n_ids: int) -> None:
        for part in self.parts:
            part._check(n_queries, n_ids)

    @property
    def _is_shared(self) -> bool:
        return all(part._is_shared for part in self.parts)


def as_filter(allowed: Any) -> Filter:
    if isinstance(allowed, Filter):
        return allowed
    mask = allowed.toarray() if sp.issparse(allowed) else np.asarray(allowed)
    if mask.dtype != bool:
        raise ValueError(
            f"allowed must be a boolean mask or a Column's filter, got {mask.dtype}. "
            "For a list of indices, pass numpy.isin(numpy.arange(n_samples_fit_), indices)."
        )
    return Mask(np.asarray(mask, order="C"))


@dataclass(frozen=True)
class Selection:
    """All that a call says of the rows that each of its queries may return."""

    allowed: Filter | None
    n_ids: int
    excluded: np.ndarray  # Each pair as ``query * n_ids + id``, ascending.
    n_excluded: np.ndarray  # By query.
    excludes_only_own: bool

    @classmethod
    def of(
        cls, allowed: Any, excluded: Any, own: np.ndarray | None, shape: tuple[int, int]
    ) -> Selection:
        """``own`` has an id that each query leaves out; the shape is (queries, ids)."""
        if allowed is not None:
            (allowed := as_filter(allowed))._check(*shape)
        pairs = [np.empty(0, np.int64)]
        if own is not None:
            pairs.append(np.arange(shape[0]) * shape[1] + own)
        if excluded is not None:
            if not sp.issparse(excluded) or excluded.shape != shape:
                raise ValueError(
                    f"excluded must be a sparse matrix of shape {shape}, with a row for "
                    "each query and a column for every index given out; got "
                    f"{type(excluded).__name__} of shape {getattr(excluded, 'shape', '?')}."
                )
            queries, ids = excluded.nonzero()
            pairs.append(queries.astype(np.int64) * shape[1] + ids)
        keys = np.sort(np.concatenate(pairs), kind="stable")
        counts = np.bincount(keys // shape[1], minlength=shape[0])
        return cls(allowed, shape[1], keys, counts, excluded is None)

    def passes(self, queries: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """For a row of ids for each of some queries. -1 never passes."""
        passes = ids >= 0
        if self.allowed is not None:
            passes &= self.allowed._passes(queries, ids)
        if len(self.excluded):
            keys = queries[:, None] * self.n_ids + ids
            passes &= self.excluded[self.excluded[:-1].searchsorted(keys)] != keys
        return passes

    def mask(self, query: int) -> np.ndarray:
        """The ids that the filter allows a query, excluded or not."""
        if self.allowed is None:
            return np.ones(self.n_ids, bool)
        return self.allowed._mask(query, self.n_ids)

    def groups(self, queries: np.ndarray) -> list[np.ndarray]:
        """Some queries, split into those that the filter allows the same ids."""
        keys = (
            [] if self.allowed is None else [key[queries] for key in self.allowed._keys()]
        )
        if not keys:
            return [queries]
        order = np.lexsort(keys)
        is_new = np.diff(np.array(keys)[:, order]).any(axis=0)
        return np.split(queries[order], np.flatnonzero(is_new) + 1)

"""Hash tables of rows, each keyed by its own run of a family's hashes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.utils.arrays import Matrix
from .._core.utils.param_checks import ParameterError, is_auto
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._family import HashFamily
from ._multi_probe import assign_buckets, merge_rows, sort_by_bucket
from ._projections import HyperplaneHash, PStableHash
from ._sets import BitSamplingHash, MinHash

FAMILIES: dict[str, HashFamily] = {
    "euclidean": PStableHash(),
    "sqeuclidean": PStableHash(),
    "manhattan": PStableHash(p=1),
    "cosine": HyperplaneHash(),
    "inner_product": HyperplaneHash(),
    "hamming": BitSamplingHash(),
    "jaccard": MinHash(),
}


def choose_family(family: Any, metric: str, also: tuple[str, ...] = ()) -> HashFamily:
    """A clone of a family that is sensitive to the metric, or to one of ``also``."""
    usual = FAMILIES[metric]
    if is_auto(family):
        return clone(usual)
    if not isinstance(family, HashFamily):
        raise ParameterError(
            f'family must be "auto" or a hash family such as {usual}, got {family!r}.'
        )
    if family._metric_name not in (usual._metric_name, *also):
        raise ParameterError(
            f"family={family} hashes for {family._metric_name} distance, not for "
            f'metric={metric!r}. Use {usual}, or family="auto".'
        )
    return clone(family)


@stored("hash_tables")
@dataclass(frozen=True)
class HashTables:
    starts: np.ndarray  # For each table, where each bucket starts, and the last ends.
    rows: np.ndarray  # For each table, the rows by bucket.

    @classmethod
    def build(
        cls,
        X: Matrix,
        family: HashFamily,
        n_tables: int,
        workers: Workers,
        reduce: Callable[[Matrix], Matrix] = lambda rows: rows,
        n_buckets: int | None = None,
    ) -> HashTables:
        n = X.shape[0]
        buckets, rows = np.empty((n_tables, n), np.int32), np.empty((n_tables, n), np.int32)
        starts = np.zeros((n_tables, max(n_buckets or n, 256) + 1), np.int32)

        def assign(part: slice) -> None:
            hashes = np.ascontiguousarray(family._hash(reduce(X[part])))
            assign_buckets(hashes, starts.shape[1] - 1, buckets[:, part])

        def sort(part: slice) -> None:
            for table in range(part.start, part.stop):
                sort_by_bucket(buckets[table], starts[table], rows[table])

        if n:
            cost, most = family._row_cost(X), family._batch_size(X)
            workers.stage("hashing", n).map(assign, n, cost, most=most)
        workers.quiet.map(sort, n_tables, 20 * starts.shape[1])
        return cls(starts, rows)

    @property
    def n_buckets(self) -> int:
        return self.starts.shape[1] - 1

    @property
    def crowding(self) -> float:
        """The size of a row's bucket, on average over some of the tables."""
        sizes = np.diff(self.starts[:8]).astype(float)
        return float(np.einsum("ij,ij", sizes, sizes) / sizes.sum())

    def merged(self, kept: np.ndarray, new: HashTables, workers: Workers) -> HashTables:
        """The kept rows, closed up, and behind them those of tables with the same keys."""
        positions = np.where(kept, kept.cumsum(dtype=np.int32) - 1, -1)
        starts = np.empty(self.starts.shape, np.int32)
        rows = np.empty((len(starts), np.count_nonzero(kept) + new.rows.shape[1]), np.int32)

        def merge(part: slice) -> None:
            for i in range(part.start, part.stop):
                old = self.starts[i], self.rows[i], positions
                merge_rows(*old, new.starts[i], new.rows[i], starts[i], rows[i])

        workers.quiet.map(merge, len(starts), 5 * (len(kept) + self.n_buckets))
        return HashTables(starts, rows)

"""Tables of rows, each keyed by its own run of a family's hashes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.machine import require_memory
from .._core.params import ParameterError, is_auto
from .._core.threads import Workers
from .._core.vectors import Matrix
from ._buckets import assign_buckets, file_rows
from ._family import HashFamily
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


@dataclass(frozen=True)
class Tables:
    starts: np.ndarray  # For each table, where each bucket starts, and the last ends.
    rows: np.ndarray  # For each table, the rows by bucket.

    @staticmethod
    def require_room(n_tables: float, n: int, remedy: str) -> None:
        require_memory(12 * n_tables * n, f"{n_tables:,.0f} tables of {n:,} rows", remedy)

    @classmethod
    def build(
        cls,
        X: Matrix,
        family: HashFamily,
        n_tables: int,
        workers: Workers,
        prepare: Callable[[Matrix], Matrix] = lambda rows: rows,
    ) -> Tables:
        n = X.shape[0]
        buckets, rows = np.empty((n_tables, n), np.int32), np.empty((n_tables, n), np.int32)
        starts = np.zeros((n_tables, max(n, 256) + 1), np.int32)

        def assign(part: slice) -> None:
            hashes = np.ascontiguousarray(family._hash(prepare(X[part])))
            assign_buckets(hashes, starts.shape[1] - 1, buckets[:, part])

        def file(part: slice) -> None:
            for table in range(part.start, part.stop):
                file_rows(buckets[table], starts[table], rows[table])

        workers.stage("hashing", n).map(
            assign, n, family._row_cost(X), most=family._batch_size(X)
        )
        workers.quiet.map(file, n_tables, 20 * n)
        return cls(starts, rows)

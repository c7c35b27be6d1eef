"""What lives on a worker: a fitted searcher, and the global index of each of its rows.

The global indices ascend with the searcher's own, so ties are broken alike in both. A
shard never changes: an update makes a new one, which shares what it can.
"""

from __future__ import annotations

import zlib
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.utils.arrays import Matrix, Neighbors, stack_rows
from .._core.utils.input_checks import check_rows
from .._core.utils.threads import Workers
from .._core.versioning import stored
from .._legacy import NeighborsSearcher
from .._legacy._filtering import by_mask


class Arrival(NamedTuple):
    """What a worker is told about a block of consecutive rows."""

    first: int
    live: np.ndarray | None
    checksum: int | None  # Unless the block is new.


class Summary(NamedTuple):
    no_rows: Matrix  # For their form and dtype.
    largest_norm: float | None
    checksums: dict[int, int]


@stored("shard")
@dataclass(frozen=True)
class Shard:
    searcher: NeighborsSearcher
    indices: np.ndarray
    checksums: dict[int, int]  # Of the latest blocks to arrive, by their first index.

    def tuned(self, settings: dict[str, Any]) -> NeighborsSearcher:
        return copy(self.searcher).set_params(**settings)


def revise(
    template: NeighborsSearcher,
    queries: Matrix | None,
    removed: np.ndarray,
    arrivals: list[Arrival],
    settings: dict[str, Any],
    shard: Shard | None,
    *blocks: Any,
) -> Shard:
    """Take rows out of a shard and put blocks in. Without a shard, fit the template."""
    threads = {"n_jobs": settings["n_jobs"]}
    searcher = (
        copy(template).set_params(**threads) if shard is None else shard.tuned(threads)
    )
    indices = np.empty(0, np.int64) if shard is None else shard.indices
    if shard is not None and len(removed):
        live = searcher.live_indices_
        searcher.remove(live[np.isin(indices[live], removed)])
    parts, checksums = [], {}
    for (first, live, expected), block in zip(arrivals, blocks, strict=True):
        rows = check_rows(copy(template), block, reset=True, workers=searcher._workers())
        checksums[first] = _checksum(rows)
        if expected not in (None, checksums[first]):
            raise ValueError(
                f"A lost shard cannot be rebuilt: the rows from index {first:,} on are not "
                "what they were when they were fitted. Call fit again."
            )
        kept = np.arange(rows.shape[0]) if live is None else np.flatnonzero(live)
        parts.append((rows if live is None else rows[kept], first + kept))
    if parts:
        X = parts[0][0] if len(parts) == 1 else stack_rows([rows for rows, _ in parts])
        indices = np.concatenate([indices, *(new for _, new in parts)])
        searcher.fit(X, queries=queries) if shard is None else searcher.partial_fit(X)
    return Shard(searcher, indices, checksums)


def _checksum(X: Matrix) -> int:
    checksum = 0
    for array in (X.data, X.indices, X.indptr) if sp.issparse(X) else (X,):
        step = 2**24 // (array[:1].nbytes or 1) + 1
        for first in range(0, len(array), step):
            checksum = zlib.crc32(array[first : first + step].tobytes(), checksum)
    return checksum


def summarize(settings: dict[str, Any], shard: Shard) -> Summary:
    searcher = shard.searcher
    return Summary(searcher._X[:0].copy(), searcher._id_map.largest_norm, shard.checksums)


def estimate_recall(settings: dict[str, Any], shard: Shard) -> float:
    return getattr(shard.tuned(settings), "estimated_recall_", 1.0)


def hand_over(settings: dict[str, Any], shard: Shard) -> Shard:
    return shard


def read_rows(indices: np.ndarray, settings: dict[str, Any], shard: Shard) -> Matrix:
    live = shard.indices[shard.searcher.live_indices_]
    return shard.searcher._check_queries(None)[0][np.searchsorted(live, indices)]


def search(
    Q: Matrix,
    k: int,
    bits: dict[int, np.ndarray] | None,
    exact: bool,
    settings: dict[str, Any],
    shard: Shard,
) -> Neighbors:
    """The k nearest rows, or as many as there are and then (inf, -1).

    ``bits`` is a mask, packed: a part for each block, by the block's first index.
    """
    searcher = shard.tuned(settings)
    Q, workers = searcher._check_queries(Q)

    def among(queries: Any, mask: np.ndarray | None, workers: Workers) -> Neighbors:
        rows, passing = Q[queries], searcher._id_map.passing(mask)
        n = min(k, searcher._id_map.n_live if passing is None else int(passing.sum()))
        shape = rows.shape[0], k
        distances, indices = np.full(shape, np.inf), np.full(shape, -1, np.int64)
        if n:
            distances[:, :n], found = searcher._live_neighbors(
                rows, n, mask, workers, exact
            )
            indices[:, :n] = shard.indices[found]
        return distances, indices

    mask = None if bits is None else _unpack(bits, shard.indices)
    if mask is None or mask.ndim == 1:
        return among(slice(None), mask, workers)
    return by_mask(among, mask, k, workers)


def _unpack(bits: dict[int, np.ndarray], indices: np.ndarray) -> np.ndarray:
    mask = np.zeros((*next(iter(bits.values())).shape[:-1], len(indices)), bool)
    # Padding may spill over into a later block, whose own part then overwrites it.
    for first, packed in sorted(bits.items()):
        part = np.unpackbits(packed, axis=-1)
        start, stop = np.searchsorted(indices, [first, first + part.shape[-1]])
        mask[..., start:stop] = part[..., indices[start:stop] - first]
    return mask

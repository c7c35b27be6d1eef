"""An inverted index whose rows are sorted into tiles, each with bounds of its own.

Lists are numbered from the longest down, and level l is the first ``2 ** (l + 1)`` of
them; the last level is all. What a query's commonest features can add to a row's score
is at most their norm times the row's norm within their level (Cauchy-Schwarz). In
text, where nearly every list holds some row with a value near 1, that is far tighter
than the lists' maxima. Rows are sorted by such a norm, so a tile's largest is typical.

All three metrics rank rows by one score, in units that do not depend on the data::

    <q / |q|, u / scale>  -  (scale / |q|) * |u / scale|^2 / 2

Only Euclidean distance has the second term. For cosine, the scale is a row's own norm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.distances.computer import make_computer
from .._core.distances.metrics import Metric
from .._core.distances.postings import Entries, as_csr, locate, number_columns
from .._core.utils.arrays import Matrix, Neighbors, empty_neighbors, squared_norms
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._build import file_rows, level_norms
from ._max_score import walk_lists

_TILE = 2**15
_MAX_LEVELS = 13
_COMMON_SHARE = 0.4  # Rows are sorted by the level that holds this share of the entries.


@stored("block_max_lists")
@dataclass(frozen=True)
class BlockMaxLists:
    """A slot is a row's place in the sorted order, and lists ascend by slot."""

    metric: str
    scale: float
    tile: int
    columns: np.ndarray  # Those in use, ascending.
    ranks: np.ndarray  # The list of each of those.
    starts: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    extremes: np.ndarray  # (list, 2): the least and the greatest of its values and 0.
    cuts: np.ndarray  # (long list, tile + 1): where in the list each tile starts.
    rows: np.ndarray  # The row in each slot.
    reaches: np.ndarray  # (tile, level): the largest norm.
    shares: np.ndarray  # (level, slot): the norm, in 255ths of the reach, rounded up.
    # The rest is empty unless the metric is Euclidean.
    halves: np.ndarray  # By slot: half the squared norm, rounded down.
    least_halves: np.ndarray  # By tile.
    squares: np.ndarray  # By row: the squared norm.
    by_norm: np.ndarray  # The rows, shortest first.

    @classmethod
    def build(
        cls, X: Matrix, metric: str, workers: Workers, tile: int = _TILE
    ) -> BlockMaxLists:
        X = as_csr(X)
        squares = squared_norms(X)
        n, norms = len(squares), np.sqrt(squares)
        scale = float(np.ldexp(1.0, np.frexp(norms.max())[1]))
        units = (
            np.where(norms > 0, norms, np.inf) if metric == "cosine" else np.full(n, scale)
        )
        columns, entries = number_columns(X)
        sizes = np.bincount(entries.places, minlength=len(columns))
        longest_first = np.argsort(-sizes, kind="stable")
        ranks, sizes = np.argsort(longest_first).astype(np.int32), sizes[longest_first]
        entries = Entries(entries.starts, ranks[entries.places], entries.values)
        starts = np.concatenate([[0], sizes.cumsum()])

        n_levels = min(max(len(columns) - 1, 1).bit_length(), _MAX_LEVELS)
        profile, cost = np.empty((n_levels, n), np.float32), 50 + 20 * X.nnz / n
        workers.quiet.map(
            lambda part: level_norms(entries, units, part.start, part.stop, profile),
            n,
            cost,
        )
        n_common = int(starts.searchsorted(_COMMON_SHARE * X.nnz))
        common = profile[min(max(n_common.bit_length() - 1, 0), n_levels - 1)]
        rows = _sort_rows(common, norms / scale, metric)

        borders = np.arange(0, n, tile)
        reaches, shares = _quantize(profile, rows, borders, tile)
        is_euclidean = metric in ("euclidean", "sqeuclidean")
        halves = ((norms[rows] / scale) ** 2 * (0.5 - 2.0**-23)).astype(np.float32)
        kept = slice(None if is_euclidean else 0)
        lists = cls(
            metric=metric,
            scale=scale,
            tile=tile,
            columns=columns,
            ranks=ranks,
            starts=starts,
            slots=np.empty(X.nnz, np.int32),
            values=np.empty(X.nnz, np.float32),
            extremes=np.zeros((len(columns), 2), np.float32),
            cuts=np.zeros(
                (int(np.sum(sizes > 4 * len(borders))), len(borders) + 1), np.int32
            ),
            rows=rows,
            reaches=reaches,
            shares=shares,
            halves=halves[kept].copy(),
            least_halves=np.minimum.reduceat(halves, borders)[kept],
            squares=squares[kept].copy(),
            by_norm=np.argsort(squares[kept], kind="stable").astype(np.int32),
        )
        # One thread, because each list must be filled in the order of the slots.
        ends, in_order = starts[:-1].copy(), Workers(1, workers.verbose).stage("filing", n)
        in_order.map(
            lambda part: file_rows(lists, entries, units, part.start, part.stop, ends),
            n,
            cost,
        )
        np.cumsum(lists.cuts, axis=1, out=lists.cuts)
        return lists

    def search(
        self,
        X: Matrix,
        Q: Matrix,
        k: int,
        workers: Workers,
        trust: float = 1.0,
        own_rows: np.ndarray | None = None,
        allowed: np.ndarray | None = None,
    ) -> Neighbors:
        """Find the k nearest rows of X, counting on the share ``trust`` of each bound.

        A query passes over its entry of ``own_rows``, and the rows not ``allowed``.
        """
        distances, indices = empty_neighbors(Q.shape[0], k)
        terms, metric = locate(self.columns, as_csr(Q)), Metric(self.metric)
        mask = None if allowed is None else allowed.view(np.uint8)

        def solve(part: slice) -> None:
            computer, found = make_computer(metric, X, Q), (distances[part], indices[part])
            walk_lists(self, computer, terms, part.start, trust, *found, own_rows, mask)

        cost = self.search_cost(k, len(terms.values) / Q.shape[0])
        workers.map(solve, Q.shape[0], cost, most=512)
        return distances, indices

    def search_cost(self, k: int, n_terms: float) -> float:
        """Rough nanoseconds for one query with that many features."""
        return (k + 4) * (300 + 30 * n_terms) + len(self.rows) * n_terms / 50


def _sort_rows(common: np.ndarray, norms: np.ndarray, metric: str) -> np.ndarray:
    """Likely winners come first, and among rows of like norm those with tight bounds."""
    if metric == "cosine":
        return np.argsort(common, kind="stable").astype(np.int32)
    bands = np.round(8 * np.log2(np.maximum(norms / (norms.max() or 1), 1e-300)))
    order = np.lexsort((common, -bands if metric == "inner_product" else bands))
    return order.astype(np.int32)


def _quantize(
    profile: np.ndarray, rows: np.ndarray, borders: np.ndarray, tile: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each tile's largest norm at each level, and each row's as a byte."""
    reaches = np.empty((len(borders), len(profile)), np.float32)
    shares = np.empty(profile.shape, np.uint8)
    for reach, first in zip(reaches, borders, strict=True):
        norms = profile.take(rows[first : first + tile], axis=1)
        reach[:] = np.maximum(norms.max(axis=1), 1e-30)
        shares[:, first : first + tile] = np.ceil(norms / reach[:, None] * 255)
    return reaches, shares

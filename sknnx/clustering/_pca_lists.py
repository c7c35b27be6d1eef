"""Lists of heads, with `RefineCodes` beside them. `_skim` has the search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.distances.metrics import Metric
from .._core.distances.uint8 import fastest_computer
from .._core.lists.layout import ListLayout, file_rows, lists_of, refile
from .._core.lists.pca import PCAProjection
from .._core.lists.sq_lists import share_out
from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import NormalizedQueries, Normalizer
from .._core.utils.arrays import Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ._pca_codes import fill_blocks, score_pairs
from ._pca_quantizer import PCAQuantizer, empty_blocks, place_rows
from ._pca_scan import least_gaps, pool_bytes, skim_lists
from ._refine_codes import RefineCodes
from ._rerank_margin import RerankMargin
from ._simd import BLOCK


@stored("pca_lists")
@dataclass(frozen=True)
class PCALists:
    """Queries come with their heads as vectors."""

    normalizer: Normalizer
    centers: np.ndarray  # One a list, and then the origin.
    heads: PCAProjection
    starts: np.ndarray
    sizes: np.ndarray
    ids: np.ndarray
    codes: np.ndarray
    norms: np.ndarray
    fines: RefineCodes
    windows: RerankMargin | None = None
    window: float = 1.0  # For the search at hand.

    @classmethod
    def build(
        cls,
        X: np.ndarray,
        normalizer: Normalizer,
        centers: np.ndarray,
        labels: np.ndarray,
        grid: PCAQuantizer,
        workers: Workers,
    ) -> PCALists:
        """Without fines, so that the grid's scratch space can go before they come."""
        centers = np.pad(centers, ((0, 1), (0, 0)))
        layout = file_rows(labels, len(centers) - 1, BLOCK)
        blocks = _fill(grid.placed, layout, workers.quiet)
        return cls(
            normalizer, centers, grid.heads, *layout, *blocks, RefineCodes.none(len(X))
        )

    def with_fines(self, X: np.ndarray, workers: Workers) -> PCALists:
        return replace(
            self, fines=RefineCodes.build(X, self.normalizer, self.width, workers.quiet)
        )

    def updated(
        self,
        X: np.ndarray,
        kept: np.ndarray,
        new: np.ndarray,
        labels: np.ndarray,
        workers: Workers,
    ) -> PCALists:
        layout, _ = refile(self.ids, self.starts, kept, labels, BLOCK)
        codes, norms = _fill(
            place_rows(X, self.normalizer, self.heads, workers), layout, workers.quiet
        )
        lists = replace(self, **layout._asdict(), codes=codes, norms=norms)
        return lists.with_fines(X, workers)

    @property
    def width(self) -> int:
        return self.codes.shape[1] // BLOCK

    @property
    def has_repeats(self) -> bool:
        return bool(self.sizes.sum() > len(self.fines.codes))

    @property
    def margin(self) -> float:
        """What rounding can add to the score of a row that lies next to the query."""
        return self.width / 4 + 2

    @property
    def row_price(self) -> float:
        """The time to measure a row, in scans of a list. Scattered bytes count double."""
        has_bytes = self.fines.are_rounded or self.fines.uint8_rows is not None
        row_bytes = self.normalizer.width * (1 if has_bytes else 4)
        return float(2 * row_bytes / (self.sizes.mean() * self.width))

    def lists_of(self, rows: np.ndarray) -> np.ndarray:
        return lists_of(self.ids, self.starts, rows)

    def opened(self, k: int, effort: float) -> PCALists:
        windows = self.windows
        return self if windows is None else replace(self, window=windows.window(k, effort))

    def search_cost(self, k: int, n_lists: float) -> float:
        n_points = n_lists * (self.sizes.mean() + 4 * BLOCK)
        return n_points * self.width / 120 + self._query_cost(k)

    def search(
        self,
        X: np.ndarray,
        Q: np.ndarray,
        normalized: NormalizedQueries,
        routes: np.ndarray,
        k: int,
        workers: Workers,
        exact: bool = False,
        row_filter: RowFilter | None = None,
    ) -> Neighbors:
        """Find each query's k nearest rows of X in the lists on its route."""
        metric = Metric(self.normalizer.metric)
        if exact:  # Heads give no rigorous bound.
            allowed = np.ones(len(X), bool) if row_filter is None else row_filter.allowed
            return BruteForce(X, metric).search(Q, k, workers, allowed)
        found = empty_neighbors(len(Q), k)

        def skim(queries: np.ndarray) -> None:
            computer = fastest_computer(metric, X, Q, self.fines.uint8_rows)
            skim_lists(
                self,
                computer,
                Q,
                normalized,
                queries,
                routes,
                self.window,
                row_filter,
                found,
            )

        self._share_out(
            skim, routes, k if row_filter is None else row_filter.n_fetched, workers
        )
        return found

    def least_gaps(
        self, heads: np.ndarray, routes: np.ndarray, k: int, workers: Workers
    ) -> np.ndarray:
        """The k least distinct gaps between each head and those on its route."""
        gaps = np.empty((len(heads), k), np.float32)
        self._share_out(
            lambda queries: least_gaps(self, heads, queries, routes, gaps),
            routes,
            k,
            workers,
        )
        return gaps

    def gaps_to(self, heads: np.ndarray, rows: np.ndarray, workers: Workers) -> np.ndarray:
        """The gaps between each head and those of the rows listed for it."""
        gaps = np.empty(rows.shape, np.float32)
        slots = np.empty(len(self.fines.codes) + 1, np.int32)
        slots[self.ids] = np.arange(len(self.ids), dtype=np.int32)

        def measure(part: slice) -> None:
            score_pairs(heads[part], self.codes, slots[rows[part]], gaps[part])

        workers.map(measure, len(rows), rows.shape[1] * self.width * 3, most=256)
        return gaps

    def _query_cost(self, k: int) -> float:
        return 2000 + k * (350 + self.normalizer.width / 2)

    def _share_out(
        self,
        scan: Callable[[np.ndarray], None],
        routes: np.ndarray,
        k: int,
        workers: Workers,
    ) -> None:
        scratch = pool_bytes(k) + 64 * (k + 16) + 2 * self.width
        costs = self.width / 120, self._query_cost(k)
        share_out(scan, routes, self.sizes, *costs, scratch, workers)


def _fill(
    placed: np.ndarray, layout: ListLayout, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    codes, norms = empty_blocks(len(layout.ids), placed.shape[1])

    def fill(blocks: slice) -> None:
        slots = slice(blocks.start * BLOCK, blocks.stop * BLOCK)
        fill_blocks(placed, layout.ids[slots], codes[blocks], norms[slots])

    workers.map(fill, len(codes), BLOCK * (20 + placed.shape[1]))
    return codes, norms

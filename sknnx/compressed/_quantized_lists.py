"""Lists of a quantizer's codes: filing rows in them, and searching them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.distances.computer import make_computer
from .._core.distances.metrics import Metric
from .._core.lists.layout import ListLayout, lists_of, refile
from .._core.ranking.rerank import measure_listed
from .._core.ranking.row_filter import RowFilter
from .._core.transforms.normalizer import NormalizedQueries, Normalizer
from .._core.utils.arrays import Neighbors, empty_neighbors
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ..quantization._engine import CHUNK_ENTRIES
from ._candidates import CandidateSearch
from ._fast_scan import BLOCK
from ._outliers import OutlierTracker
from ._packed_codes import EncodedBatch, PackedCodes
from ._residual_encoder import ResidualEncoder

_SCRATCH_BYTES = 2**23
_LEAST_CANDIDATES = 16
_STALE_SHARE = 1 / 64


@stored("quantized_lists")
@dataclass(frozen=True)
class QuantizedLists:
    """Each list owns whole blocks of slots. A slot that pads repeats its block's first."""

    coder: ResidualEncoder
    blocks: PackedCodes
    misfits: OutlierTracker
    starts: np.ndarray
    sizes: np.ndarray
    ids: np.ndarray | None  # The row in each slot, or -1. None if there is one list.
    owners: np.ndarray | None  # The list of each block; None likewise.
    n_assignments: int
    n_candidates: int = 0  # The rows that `search` measures. 0 returns estimates.

    @classmethod
    def build(
        cls,
        X: np.ndarray,
        coder: ResidualEncoder,
        layout: ListLayout,
        labels: np.ndarray,
        workers: Workers,
    ) -> QuantizedLists:
        """Encode the rows of X, whose lists are ``labels``, in the slots of the filing."""
        record, owners = coder.recorder(), _owners(layout)

        def records(slots: np.ndarray) -> EncodedBatch:
            return record(X[layout.ids[_filled(layout, slots)]], owners[slots // BLOCK])

        blocks = PackedCodes.fill(
            (len(owners), coder.tables.code_bytes),
            records,
            coder.cost,
            _chunk(coder),
            workers.stage("encoding", len(owners)),
        )
        misfits = OutlierTracker.find(coder, X, labels, workers.quiet)
        return cls(coder, blocks, misfits, *_layout(layout), labels.shape[1])

    def updated(
        self,
        X: np.ndarray,
        kept: np.ndarray,
        new: np.ndarray,
        labels: np.ndarray,
        workers: Workers,
    ) -> QuantizedLists:
        """Move the kept rows' codes, and encode only the new rows. X may have no rows."""
        self.check(new)
        coder, n_kept = self.coder, np.count_nonzero(kept)
        ids = np.arange(len(kept)) if self.ids is None else self.ids
        layout, sources = refile(ids, self.starts, kept, labels, BLOCK)
        record, owners = coder.recorder(), _owners(layout)

        def records(slots: np.ndarray) -> EncodedBatch:
            slots = _filled(layout, slots)
            moved, is_new = self.blocks.take(sources[slots].clip(0)), sources[slots] < 0
            if is_new.any():
                slots = slots[is_new]
                fresh = record(new[layout.ids[slots] - n_kept], owners[slots // BLOCK])
                moved.put(is_new, fresh)
            return moved

        # New rows come last in a list, so a chunk must be short enough to be all new.
        shape = (len(owners), coder.tables.code_bytes)
        cost = 20 + 3 * shape[1] + coder.cost * len(new) / (n_kept + len(new))
        most = min(_chunk(coder), int(3e8 / coder.cost))
        blocks = PackedCodes.fill(
            shape, records, cost, most, workers.stage("filing", shape[0])
        )
        misfits = self.misfits.updated(coder, X, kept, new, labels, workers.quiet)
        return QuantizedLists(coder, blocks, misfits, *_layout(layout), self.n_assignments)

    def check(self, X: np.ndarray) -> None:
        """Refuse rows that cannot be encoded."""
        if not self.normalizer.holds(X):
            raise ValueError(
                "X has values far larger than any that the quantizer was fitted on, and "
                "keep_vectors=False left no rows to fit it again. Leave such rows out, or "
                "fit on a sample that has some."
            )

    @property
    def is_stale(self) -> bool:
        """Whether many rows have come that the codebooks describe badly."""
        n_rows = self.sizes.sum() / self.n_assignments
        return bool(self.misfits.n_late > _STALE_SHARE * n_rows)

    @property
    def normalizer(self) -> Normalizer:
        return self.coder.normalizer

    @property
    def centers(self) -> np.ndarray:
        return self.coder.centers

    @property
    def row_cost(self) -> float:
        return self.coder.tables.row_cost

    def search_cost(self, k: int, n_lists: float = 1) -> float:
        """Rough nanoseconds for one query that scans that many lists."""
        n_tables = n_lists if self.coder.is_local else 1
        scanning = n_lists * (self.row_cost * self.sizes.sum() / len(self.sizes) + 50)
        tabulating = n_tables * self.coder.tables.columns[0].size / 10
        return scanning + tabulating + max(self.n_measured(k), k) * 150

    def n_measured(self, k: int) -> int:
        """The slots whose rows `search` measures."""
        count = max(max(self.n_candidates, k) * self.n_assignments, _LEAST_CANDIDATES)
        return count if self.n_candidates else 0

    def batch_size(self, count: int, n_lists: int = 1) -> int:
        """The most queries to scan for at once."""
        table = self.coder.tables.table_bytes
        return _SCRATCH_BYTES // (table + 24 * count + 4 * n_lists + 512) + 4

    def lists_of(self, rows: np.ndarray) -> np.ndarray:
        if self.ids is None:
            return np.zeros((*rows.shape, 1), np.int32)
        return lists_of(self.ids, self.starts, rows)

    def ranking(
        self, Q: np.ndarray, count: int, routes: np.ndarray | None = None
    ) -> np.ndarray:
        """The best rows, in order. By default, those of the first list."""
        return CandidateSearch.of(self, Q, routes).ranking(count)

    def measure(
        self, X: np.ndarray, Q: np.ndarray, k: int, count: int, allowed: np.ndarray | None
    ) -> Neighbors:
        """The k nearest of the ``count`` best allowed rows of the first list."""
        shortlist = CandidateSearch.of(self, Q, None, self._masks(allowed))
        return self._measure(X, shortlist, k, max(count, _LEAST_CANDIDATES), allowed, None)

    def estimate(self, Q: np.ndarray, k: int, allowed: np.ndarray | None) -> Neighbors:
        """The k least estimates among the allowed rows of the first list."""
        return CandidateSearch.of(self, Q, None, self._masks(allowed)).estimates(k)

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
        """Find each query's k nearest rows in the lists on its route.

        ``exact`` says that routes take in every list. Then a sieve's reach is moot, and
        the kernels pass over the rows that it stops.
        """
        distances, indices = empty_neighbors(len(Q), k)
        allowed = None if row_filter is None else row_filter.allowed
        masks, row_filter = (self._masks(allowed), None) if exact else (None, row_filter)
        depth = k if row_filter is None else row_filter.n_fetched
        count = self.n_measured(depth)

        def solve(part: slice) -> None:
            own = NormalizedQueries(*(array[part] for array in normalized))
            shortlist = CandidateSearch.of(self, Q[part], routes[part], masks, own)
            if count:
                reach = None if row_filter is None else depth
                found = self._measure(X, shortlist, k, count, allowed, reach)
            else:
                found = shortlist.estimates(depth)
                found = found if row_filter is None else row_filter.keep(found, k)
            distances[part], indices[part] = found

        cost = self.search_cost(depth, routes.shape[1])
        most = self.batch_size(max(count, 3 * depth * self.n_assignments), routes.shape[1])
        workers.map(solve, len(Q), cost, min(most, 2**19 // (count + 1) + 1), most)
        return distances, indices

    def _masks(self, allowed: np.ndarray | None) -> np.ndarray | None:
        """A word for each block, with a bit for each slot."""
        if allowed is None:
            return None
        by_slot = allowed if self.ids is None else allowed.take(self.ids, mode="clip")
        bits = np.packbits(by_slot, bitorder="little")
        return np.r_[bits, np.zeros(-len(bits) % 4, np.uint8)].view(np.uint32)

    def _measure(
        self,
        X: np.ndarray,
        shortlist: CandidateSearch,
        k: int,
        count: int,
        allowed: np.ndarray | None,
        reach: int | None,
    ) -> Neighbors:
        """With a reach, a query stays short unless k of that many best are allowed."""
        Q, strays = shortlist.queries, self.misfits.strays
        rows, is_undecided = shortlist.candidates(count, ranked=reach is not None)
        if allowed is not None:
            strays = strays[allowed[strays]]
        if allowed is not None and reach is not None:
            is_short = shortlist.sift(rows, RowFilter(allowed, reach)) < k
            rows[is_short], is_undecided = -1, is_undecided & ~is_short
        if len(strays):
            rows = np.hstack([rows, np.where(rows.max(1, keepdims=True) < 0, -1, strays)])
        if len(strays) or self.n_assignments > 1:
            rows.sort()  # Repeats are skipped if they are side by side.
        distances, indices = empty_neighbors(len(Q), k)
        measure_listed(
            make_computer(Metric(self.normalizer.metric), X, Q), rows, distances, indices
        )
        del rows
        # Where the codes cannot tell the candidates apart, the cut has been arbitrary.
        (again,) = (is_undecided & (distances[:, -1] != 0)).nonzero()
        for part, own in shortlist.parts(again, 8 * count):
            distances[part], indices[part] = self._measure(
                X, own, k, 8 * count, allowed, reach
            )
        return distances, indices


def _owners(layout: ListLayout) -> np.ndarray:
    labels = np.arange(len(layout.sizes), dtype=np.int32)
    return np.repeat(labels, -(-layout.sizes // BLOCK))


def _layout(
    layout: ListLayout,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The fields from ``starts`` to ``owners``. In a lone list, a slot is its row."""
    if len(layout.ids) >= 2**32:
        raise ValueError("The lists would hold over 2**32 codes. Lower n_assignments.")
    if len(layout.sizes) == 1:
        return layout.starts, layout.sizes, None, None
    return (*layout, _owners(layout))


def _filled(layout: ListLayout, slots: np.ndarray) -> np.ndarray:
    return np.where(layout.ids[slots] < 0, slots // BLOCK * BLOCK, slots)


def _chunk(coder: ResidualEncoder) -> int:
    """The most rows to encode at once."""
    return CHUNK_ENTRIES // coder.normalizer.width + 1

"""Lists of a quantizer's codes, in the layout that the look-up kernels scan.

A row is its list's centre c plus a decoded residual r, and so

    |q - c - r|^2  =  |q - c|^2  -  2 <q, r>  +  (|r|^2 + 2 <c, r>).

The last term is stored with the row, as its bias. One table of ``<q, word>`` then serves
all of a query's lists. Where lists have codebooks of their own, or lie so far apart that
rounding would drown the difference of the terms, each gets a table of ``q - c`` instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._core.direct import measure_listed
from .._core.frame import Frame, FramedQueries
from .._core.lists import CodeLists
from .._core.metrics import Metric
from .._core.ruler import make_ruler
from .._core.threads import Workers
from .._core.vectors import Neighbors, empty_neighbors
from ..quantization._base import Quantizer
from ..quantization._space import distances_from
from ._scan import Scan

_SCRATCH_BYTES = 2**23
_LEAST_CANDIDATES = 16


@dataclass(frozen=True)
class Tables:
    """What tables are made from: one set for all lists, or one for each."""

    starts: np.ndarray
    bounds: np.ndarray
    columns: np.ndarray
    squares: np.ndarray | None  # The words' own, if they add up to a residual's.
    duals: np.ndarray | None

    @classmethod
    def of(cls, quantizers: list[Quantizer], is_product: bool) -> Tables:
        first, squares, duals = quantizers[0], None, None
        books, d = [quantizer._books for quantizer in quantizers], first.n_features_in_
        n_words = 16 if len(books[0].words) <= 16 else 256
        if first._is_separable and not is_product:
            squares = np.array([own.squares(n_words) for own in books])
        if first._basis.dual is not None:
            duals = np.array([quantizer._basis.dual for quantizer in quantizers])
            duals = np.pad(duals, ((0, 0), (0, -d % 8), (0, -d % 16)))
        columns = np.array([own.columns(n_words) for own in books])
        return cls(books[0].starts, books[0].bounds, columns, squares, duals)

    @property
    def is_packed(self) -> bool:
        return self.columns.shape[2] == 16

    @property
    def code_bytes(self) -> int:
        return -(-len(self.starts) // 4) * 2 if self.is_packed else len(self.starts)


@dataclass(frozen=True)
class QuantizedLists:
    """Each list owns whole blocks of slots. `lookup.h` draws them."""

    frame: Frame
    tables: Tables
    is_product: bool  # Whether scores are inner products; under cosine they may be.
    is_local: bool  # Whether a query needs a table for each list.
    centers: np.ndarray  # One a list, and then the origin.
    starts: np.ndarray
    sizes: np.ndarray
    owners: np.ndarray | None  # The list of each block. None, like ids, if there is one.
    ids: np.ndarray | None  # The row in each slot, or -1.
    n_assignments: int
    codes: np.ndarray
    strays: np.ndarray  # Rows so far out that no code describes them: always measured.
    biases: np.ndarray | None = None
    factors: np.ndarray | None = None
    n_candidates: int = 0  # The rows that `search` measures. 0 returns estimates.

    @property
    def row_cost(self) -> float:
        """Rough nanoseconds to score a code."""
        per_byte = 0.02 if self.tables.is_packed else 0.3
        return (self.codes.shape[1] + 4) * per_byte

    @property
    def cost(self) -> float:
        return self.row_cost * self.sizes.sum() + self.tables.columns[0].size / 10

    def batch_size(self, count: int, n_lists: int = 1) -> int:
        """The most queries to scan for at once."""
        table = len(self.tables.starts) * (16 if self.tables.is_packed else 1024)
        return _SCRATCH_BYTES // (table + 24 * count + 4 * n_lists + 512) + 4

    def lists_of(self, rows: np.ndarray) -> np.ndarray:
        return CodeLists.lists_of(cast(CodeLists, self), rows)  # Its slots are alike.

    def ranking(self, Q: np.ndarray, count: int) -> np.ndarray:
        """The best rows of the first list, in order."""
        vectors = self._query_frame.queries(Q).vectors
        return Scan(self, vectors, _first_list(len(Q)), count).rows(True)

    def measure(self, X: np.ndarray, Q: np.ndarray, k: int, count: int) -> Neighbors:
        """The k nearest of the ``count`` best rows of the first list."""
        vectors = self._query_frame.queries(Q).vectors
        return self._measure(X, Q, vectors, _first_list(len(Q)), k, count)

    def estimate(self, Q: np.ndarray, k: int) -> Neighbors:
        """The k least estimates in the first list, and their rows."""
        return self._estimate(Q, self._query_frame.queries(Q), _first_list(len(Q)), k)

    def search(
        self,
        X: np.ndarray,
        Q: np.ndarray,
        framed: FramedQueries,
        routes: np.ndarray,
        k: int,
        workers: Workers,
        exact: bool = False,
    ) -> Neighbors:
        """Find each query's k nearest rows in the lists on its route."""
        distances, indices = empty_neighbors(len(Q), k)
        count = self.n_candidates and max(self.n_candidates, k) * self.n_assignments

        def solve(part: slice) -> None:
            own = FramedQueries(*(array[part] for array in framed))
            if self._query_frame is not self.frame:
                own = self._query_frame.queries(Q[part])
            if count:
                found = self._measure(X, Q[part], own.vectors, routes[part], k, count)
            else:
                found = self._estimate(Q[part], own, routes[part], k)
            distances[part], indices[part] = found

        share = routes.shape[1] / len(self.sizes)
        cost = self.cost * share + 100 * max(count, k) + 50 * routes.shape[1]
        most = self.batch_size(max(count, 2 * k * self.n_assignments), routes.shape[1])
        workers.map(solve, len(Q), cost, min(most, 2**19 // (count + 1) + 1), most)
        return distances, indices

    @property
    def _query_frame(self) -> Frame:
        if self.is_product and self.frame.metric == "cosine":
            return replace(self.frame, metric="inner_product")
        return self.frame

    def _measure(
        self,
        X: np.ndarray,
        Q: np.ndarray,
        vectors: np.ndarray,
        routes: np.ndarray,
        k: int,
        count: int,
    ) -> Neighbors:
        count = max(count, _LEAST_CANDIDATES)
        scan, found = Scan(self, vectors, routes, count), empty_neighbors(len(Q), k)
        rows = scan.rows(False)
        if len(self.strays):
            rows = np.hstack([rows, np.tile(self.strays, (len(Q), 1))])
        if len(self.strays) or self.n_assignments > 1:
            rows.sort()  # Repeats are skipped if they are side by side.
        measure_listed(make_ruler(Metric(self.frame.metric), X, Q), rows, *found)
        # Where the codes cannot tell the candidates apart, the cut has been arbitrary.
        (again,) = (scan.undecided() & (found[0][:, -1] != 0)).nonzero()
        del scan, rows
        step = self.batch_size(8 * count)
        for first in range(0, len(again), step):
            part = again[first : first + step]
            found[0][part], found[1][part] = self._measure(
                X, Q[part], vectors[part], routes[part], k, 8 * count
            )
        return found

    def _estimate(
        self, Q: np.ndarray, framed: FramedQueries, routes: np.ndarray, k: int
    ) -> Neighbors:
        count = width = k * self.n_assignments
        if self.tables.is_packed:
            # Narrowed tables shuffle near ties, the more if codes are precise or additive.
            d, tables = len(self.frame.offset), self.tables
            is_precise = d < 3 * len(tables.starts) or tables.bounds[-1] > d
            is_precise |= self.factors is not None
            count += 2 * width + 8 if is_precise else width // 4 + 2
        scores, rows = empty_neighbors(len(Q), width)
        Scan(self, framed.vectors, routes, count).best(scores, rows)
        if width > k:
            scores, rows = _drop_repeats(scores, rows, k)
        distances = distances_from(scores, self._query_frame, Q, framed, self.frame.metric)
        distances[rows < 0] = np.inf
        # Clipping and rounding make ties, which go by index.
        is_tie = distances[:, 1:] == distances[:, :-1]
        (tied,) = (is_tie & (rows[:, 1:] < rows[:, :-1])).any(axis=1).nonzero()
        order = np.lexsort((rows[tied], distances[tied]))
        rows[tied] = np.take_along_axis(rows[tied], order, axis=1)
        return distances, rows


def _first_list(n_queries: int) -> np.ndarray:
    return np.zeros((n_queries, 1), np.int32)


def _drop_repeats(scores: np.ndarray, rows: np.ndarray, k: int) -> Any:
    """The k best distinct rows, each with its best score."""
    order = np.argsort(rows, axis=1, kind="stable")
    queries, places = (np.diff(np.take_along_axis(rows, order, axis=1)) == 0).nonzero()
    repeats = queries, order[queries, places + 1]
    scores[repeats], rows[repeats] = np.inf, -1
    order = np.argsort(scores, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(scores, order, 1), np.take_along_axis(rows, order, 1)

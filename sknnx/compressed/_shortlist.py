"""The best codes for a batch of queries: as candidates, or as estimates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._core.frame import Frame, FramedQueries
from .._core.sieve import Sieve
from .._core.vectors import Neighbors, empty_neighbors
from ..quantization._space import distances_from
from ._scan import Scan

if TYPE_CHECKING:
    from ._lists import QuantizedLists


@dataclass(frozen=True)
class Shortlist:
    lists: QuantizedLists
    queries: np.ndarray
    frame: Frame
    framed: FramedQueries
    routes: np.ndarray
    masks: np.ndarray | None

    @classmethod
    def of(
        cls,
        lists: QuantizedLists,
        Q: np.ndarray,
        routes: np.ndarray | None,
        masks: np.ndarray | None = None,
        framed: FramedQueries | None = None,
    ) -> Shortlist:
        """``framed`` is Q in the lists' frame. No routes means the first list."""
        frame = lists.frame
        if lists.coder.is_product and frame.metric == "cosine":
            frame, framed = replace(frame, metric="inner_product"), None
        routes = np.zeros((len(Q), 1), np.int32) if routes is None else routes
        return cls(lists, Q, frame, framed or frame.queries(Q), routes, masks)

    def parts(
        self, chosen: np.ndarray, count: int
    ) -> Iterator[tuple[np.ndarray, Shortlist]]:
        """Some of the queries, in batches that can be scanned for ``count`` rows."""
        step = self.lists.batch_size(count)
        for first in range(0, len(chosen), step):
            part = chosen[first : first + step]
            framed = FramedQueries(*(array[part] for array in self.framed))
            queries, routes = self.queries[part], self.routes[part]
            yield part, replace(self, queries=queries, framed=framed, routes=routes)

    def ranking(self, count: int) -> np.ndarray:
        return self.candidates(count, ranked=True)[0]

    def candidates(self, count: int, ranked: bool) -> tuple[np.ndarray, np.ndarray]:
        """The rows of each query's best slots, and whether those all score alike."""
        scan = self._scan(count)
        rows, is_undecided = scan.rows(ranked), scan.undecided()
        for part, sharper in self._sharper(is_undecided, count):
            rows[part], is_undecided[part] = sharper.candidates(count, ranked)
        return rows, is_undecided

    def sift(self, rows: np.ndarray, sieve: Sieve) -> np.ndarray:
        """Strike out ranked rows that do not pass; count those that do within reach."""
        if self.lists.n_assignments > 1:
            rows[_repeats(rows)] = -1
        is_row = rows >= 0
        passes = is_row & sieve.allowed[rows]
        rows[~passes] = -1
        return (passes & (is_row.cumsum(axis=1) <= sieve.reach)).sum(axis=1)

    def estimates(self, k: int) -> Neighbors:
        """The k least estimated distances, and their rows."""
        scores, rows = self._best(k * self.lists.n_assignments)
        if rows.shape[1] > k:
            repeats = _repeats(rows)
            scores[repeats], rows[repeats] = np.inf, -1
            order = np.argsort(scores, axis=1, kind="stable")[:, :k]
            scores, rows = (np.take_along_axis(a, order, 1) for a in (scores, rows))
        metric = self.lists.frame.metric
        distances = distances_from(scores, self.frame, self.queries, self.framed, metric)
        distances[rows < 0] = np.inf
        # Clipping and rounding make ties, which go by index.
        is_tie = distances[:, 1:] == distances[:, :-1]
        (tied,) = (is_tie & (rows[:, 1:] < rows[:, :-1])).any(axis=1).nonzero()
        order = np.lexsort((rows[tied], distances[tied]))
        rows[tied] = np.take_along_axis(rows[tied], order, axis=1)
        return distances, rows

    def _scan(self, count: int) -> Scan:
        return Scan(self.lists, self.framed.vectors, self.routes, count, self.masks)

    def _best(self, width: int) -> Neighbors:
        count, tables, d = width, self.lists.coder.tables, len(self.frame.offset)
        if tables.is_narrow:
            # Narrowed tables shuffle near ties, the more if codes are precise or additive.
            is_precise = d < 3 * len(tables.starts) or tables.bounds[-1] > d
            is_precise |= self.lists.blocks.factors is not None or tables.n_words > 16
            count += 2 * width + 8 if is_precise else width // 2 + 5
        scan, (scores, rows) = self._scan(count), empty_neighbors(len(self.queries), width)
        is_undecided = scan.undecided()
        scan.best(scores, rows)
        for part, sharper in self._sharper(is_undecided, count):
            scores[part], rows[part] = sharper._best(width)
        return scores, rows

    def _sharper(
        self, is_undecided: np.ndarray, count: int
    ) -> Iterator[tuple[np.ndarray, Shortlist]]:
        """Codes of 8 bits can be finer than a narrowed table: then go back to floats."""
        coder = self.lists.coder
        if coder.tables.is_narrow and coder.tables.n_words > 16 and is_undecided.any():
            coder = replace(coder, tables=replace(coder.tables, is_narrow=False))
            sharper = replace(self, lists=replace(self.lists, coder=coder))
            yield from sharper.parts(np.flatnonzero(is_undecided), count)


def _repeats(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of all but the first of a query's equal rows."""
    order = np.argsort(rows, axis=1, kind="stable")
    queries, places = (np.diff(np.take_along_axis(rows, order, axis=1)) == 0).nonzero()
    return queries, order[queries, places + 1]

"""Lists of rows as short codes of their residuals from the list's centre."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .codes import encode_blocks
from .frame import Frame, FramedQueries
from .memory import aligned_empty
from .metrics import Metric
from .ruler import make_ruler
from .scan import scan_lists
from .simd import BLOCK
from .slots import count_labels, fill_slots
from .threads import Workers
from .vectors import Neighbors, empty_neighbors, row_norms, stable_order

_SCRATCH_BYTES = 2**26


def scan_cost(n_points: Any, width: int) -> Any:
    """Rough nanoseconds to score that many codes."""
    return n_points * (width + 32) / 100


@dataclass(frozen=True)
class CodeLists:
    """Each list owns whole blocks of slots; a slot that pads one has the id -1."""

    frame: Frame
    centers: np.ndarray  # One a list, and then the origin.
    center_norms: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    ids: np.ndarray
    codes: np.ndarray
    steps: np.ndarray
    biases: np.ndarray
    has_repeats: bool
    code_norm: float = 0.0
    code_error: float = 0.0

    @classmethod
    def build(
        cls,
        X: np.ndarray,
        frame: Frame,
        centers: np.ndarray,
        labels: np.ndarray,
        workers: Workers,
    ) -> CodeLists:
        """File row i of X in each of the lists ``labels[i]``."""
        labels = labels.astype(np.int32, order="C", copy=False)
        sizes = count_labels(labels, len(centers))
        n_blocks = -(-sizes // BLOCK)
        starts = BLOCK * (n_blocks.cumsum() - n_blocks)
        owners = np.repeat(np.arange(len(centers)), n_blocks)
        ids = fill_slots(labels, starts, BLOCK * len(owners))
        padded = aligned_empty((len(centers) + 1, frame.width), np.float32)
        padded[:-1], padded[-1] = centers, 0
        lists = cls(
            frame=frame,
            centers=padded,
            center_norms=row_norms(padded).astype(np.float32),
            starts=starts,
            sizes=sizes,
            ids=ids,
            codes=aligned_empty((len(owners), BLOCK * frame.width), np.uint8),
            steps=aligned_empty(ids.shape, np.float32),
            biases=aligned_empty(ids.shape, np.float32),
            has_repeats=labels.shape[1] > 1,
        )
        extremes = workers.stage("encoding", len(owners)).map(
            lambda blocks: encode_blocks(lists, X, owners[blocks], blocks.start),
            len(owners),
            cost=BLOCK * (100 + 2 * frame.width),
        )
        code_norm, code_error = np.max(extremes, axis=0).tolist()
        return replace(lists, code_norm=code_norm, code_error=code_error)

    @classmethod
    def flat(cls, X: np.ndarray, frame: Frame, workers: Workers) -> CodeLists:
        """All rows in one list around the frame's centre."""
        center = np.zeros((1, frame.width), np.float32)
        return cls.build(X, frame, center, np.zeros((len(X), 1), np.int32), workers)

    def lists_of(self, rows: np.ndarray) -> np.ndarray:
        """The lists that hold each of the rows, along a new last axis."""
        is_wanted = np.zeros(max(self.ids.max(), 0) + 2, bool)  # The last is for padding.
        is_wanted[rows] = True
        parts = np.array_split(self.ids, len(self.ids) // 2**16 + 1)
        slots = np.flatnonzero(np.concatenate([is_wanted[part] for part in parts]))
        slots = slots[np.argsort(self.ids[slots], kind="stable")]
        lists = np.searchsorted(self.starts, slots, side="right").astype(np.int32) - 1
        wanted = np.flatnonzero(is_wanted)
        return lists.reshape(len(wanted), -1)[np.searchsorted(wanted, rows)]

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
        """Find each query's k nearest rows of X in the lists on its route."""
        found = empty_neighbors(len(Q), k)
        metric = Metric(self.frame.metric)
        # Queries that start in nearby lists share the others, so they share a thread.
        order = stable_order(routes[:, 0], len(self.sizes))
        # Routes differ in length, so equal shares of the work are not equal counts.
        sampled = routes[order[::8]]
        n_points = np.where(sampled >= 0, self.sizes[sampled] + 4 * BLOCK, 0).sum(axis=1)
        costs = scan_cost(n_points, self.frame.width) + k * (100 + X.shape[1] / 3)
        finished = np.repeat(costs, 8)[: len(Q)].cumsum()
        finished = finished / finished[-1] * len(Q)

        def scan(share: slice) -> None:
            first, last = np.searchsorted(finished, [share.start, share.stop], "right")
            ruler = make_ruler(metric, X, Q)
            scan_lists(self, ruler, framed, order[first:last], routes, exact, *found)

        scratch = 64 * (k + 64) + 4 * routes.shape[1] + self.frame.width
        workers.map(scan, len(Q), costs.mean(), 256, _SCRATCH_BYTES // scratch + 1)
        return found

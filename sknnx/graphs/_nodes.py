"""The nodes of a graph: one for each distinct row, with a short code to walk on.

Copies of a row would fill each other's links, so they share a node and follow it in a
chain. Codes take four bits a feature where a trial shows that to rank neighbours well,
else eight, and else there are none, as among far-apart groups.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._core.exhaustive import Exhaustive
from .._core.memory import aligned_empty
from .._core.metrics import Metric
from .._core.threads import Workers
from .._core.vectors import squared_norms, unit_rows
from ._answer import make_directory
from ._descent import Splitter
from ._gauge import encode, fingerprint_rows, score_listed

_MOST_CODED_FEATURES = 2**16  # Sums of more could overflow.
_N_PILOTS = 64


@dataclass(frozen=True)
class Grid:
    """A value's level is ``(value - origin) * scale``; kernels/walk.h has the layout."""

    origin: np.ndarray
    scale: float
    n_bits: int  # 4, 8, or 0 for no codes.

    @classmethod
    def fit(cls, sample: np.ndarray, n_bits: int, may_clip: bool) -> Grid:
        """The grid on which most rows lose least, to rounding and clipping together."""
        ordered, trim = np.sort(sample, axis=0), len(sample) // 200 if may_clip else 0
        low, high = ordered[trim], ordered[-1 - trim]
        middle, extent = (low + high) / 2, float((high - low).max()) or 1.0
        if n_bits != 4:
            return cls(middle - 0.625 * extent, 127 / (1.25 * extent), n_bits)
        rows = sample[:: sample.size // 2**16 + 1]
        mean = sample.clip(low, high).mean(axis=0)

        def spanning(span: float) -> Grid:
            # As near to centred as it can be without wasting levels on no value.
            origin = np.maximum(np.minimum(mean - span / 2, high - span), low)
            return cls(origin, 120 / span, n_bits)

        def loss(grid: Grid) -> float:
            levels = (rows - grid.origin) * (grid.scale / 8)
            errors = np.square(levels - levels.round().clip(0, 15)).sum(axis=1)
            return float(
                np.sort(errors)[: len(rows) - len(rows) // 50].sum() / grid.scale**2
            )

        return min(map(spanning, extent * 0.9 ** np.arange(8 if may_clip else 1)), key=loss)

    @property
    def code_size(self) -> int:
        return -(-len(self.origin) * self.n_bits // 256) * 32


@dataclass(frozen=True)
class Nodes:
    X: np.ndarray
    metric: str
    grid: Grid
    rows: np.ndarray  # The first row of each node.
    codes: np.ndarray
    weights: np.ndarray  # Under inner product; see _gauge.pyx.
    next_copy: np.ndarray  # For each row, or -1. Empty if all rows differ.
    fingerprints: np.ndarray
    directory: np.ndarray  # From fingerprints to nodes.

    @classmethod
    def of(
        cls, X: np.ndarray, metric: str, rng: np.random.Generator, workers: Workers
    ) -> Nodes:
        """Nodes in the order of the rows."""
        fingerprints = np.empty(len(X), np.uint64)
        workers.quiet.map(
            lambda part: fingerprint_rows(X[part], fingerprints[part]), len(X), X.shape[1]
        )
        rows, next_copy = chain_copies(fingerprints)
        nothing = np.empty(0, np.int32)
        bare = cls(
            X=X,
            metric=metric,
            grid=Grid(np.zeros(X.shape[1]), 1.0, 0),
            rows=rows,
            codes=np.empty((len(rows), 0), np.uint8),
            weights=_inversion_weights(X, metric),
            next_copy=next_copy if len(rows) < len(X) else nothing,
            fingerprints=fingerprints[rows],
            directory=nothing,
        )
        grid = bare._choose_grid(rng, workers.quiet)
        weights = bare.weights[rows] if len(bare.weights) else bare.weights
        return replace(bare, weights=weights)._encoded(grid, workers)

    def __len__(self) -> int:
        return len(self.rows)

    def _encoded(self, grid: Grid, workers: Workers) -> Nodes:
        codes = aligned_empty((len(self), grid.code_size), np.uint8)
        nodes = replace(self, grid=grid, codes=codes)
        if grid.n_bits:
            workers.stage("encoding", len(self)).map(
                lambda part: encode(nodes, part.start, codes[part]),
                len(self),
                len(grid.origin),
            )
        return nodes

    def _choose_grid(self, rng: np.random.Generator, workers: Workers) -> Grid:
        """The coarsest grid on which some rows' nearest neighbours stay near the top."""
        X, d = self.X, self.X.shape[1]
        drawn = self.rows[rng.choice(len(self), min(len(self), 512), replace=False)]
        sample = X[drawn[: max(2**18 // d, _N_PILOTS)]].astype(float)
        if self.metric == "cosine":
            sample = unit_rows(sample)
        may_clip = self.metric not in ("inner_product", "hamming")
        if len(self) > 64 and d <= _MOST_CODED_FEATURES:
            pilots, metric = X[drawn[:_N_PILOTS]], Metric(self.metric)
            distances, listed = Exhaustive.build(X, metric, workers).search(
                pilots, 48, workers
            )
            # Ties say nothing: judge by the pilots whose tenth is nearer than their last.
            judges = distances[:, 10] < distances[:, -1]
            trial = replace(self, rows=listed.ravel().astype(np.int32))
            places = np.arange(listed.size, dtype=np.int32).reshape(listed.shape)
            # Up to 64 features, a plain code already fits one cache line.
            for n_bits in (4, 8)[d <= 64 :] if judges.any() else ():
                grid = Grid.fit(sample, n_bits, may_clip)
                scores = score_listed(trial._encoded(grid, workers), pilots, places)
                kept = (scores[:, None, :] <= scores[:, :11, None]).sum(axis=2) <= 16
                tied = distances[:, :11] >= distances[:, 16:17]
                if (kept | tied)[judges].mean() >= 0.95:
                    return grid
        return Grid.fit(sample, 0, may_clip)

    def arranged(self, n_first: int, n_last: int, rng: np.random.Generator) -> Nodes:
        """Renumber: random nodes at both ends, and between them the rest by place.

        Near nodes then lie near in memory, and so do the walks of consecutive nodes.
        """
        n = len(self)
        drawn = rng.choice(n, n_first + n_last, replace=False).astype(np.int32)
        order = Splitter(self, n, 16).grow(rng.integers(2**62))[0]
        rest = order[np.isin(order, drawn, invert=True, kind="table")]
        order = np.concatenate([drawn[:n_first], rest, drawn[n_first:]])
        codes = aligned_empty(self.codes.shape, np.uint8)
        np.take(self.codes, order, axis=0, out=codes, mode="clip")
        return replace(
            self,
            rows=self.rows[order],
            codes=codes,
            weights=self.weights[order] if len(self.weights) else self.weights,
            fingerprints=self.fingerprints[order],
            directory=make_directory(self.fingerprints[order]),
        )

    def with_copies(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All rows of the nodes, and for each the first row of its node."""
        if not len(self.next_copy):
            return self.rows[nodes], self.rows[nodes]
        firsts = np.arange(len(self.next_copy))
        has_next = self.next_copy >= 0
        firsts[self.next_copy[has_next]] = firsts[has_next]
        while not np.array_equal(earlier := firsts[firsts], firsts):
            firsts = earlier
        rows = np.flatnonzero(np.isin(firsts, self.rows[nodes], kind="table"))
        return rows, firsts[rows]


def chain_copies(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each key, ascending; and each row's next with its key, or -1."""
    order = np.argsort(keys, kind="stable")
    is_repeat = keys[order[1:]] == keys[order[:-1]]
    next_copy = np.full(len(keys), -1, np.int32)
    next_copy[order[:-1][is_repeat]] = order[1:][is_repeat]
    return np.sort(order[np.r_[True, ~is_repeat]]).astype(np.int32), next_copy


def _inversion_weights(X: np.ndarray, metric: str) -> np.ndarray:
    if metric != "inner_product":
        return np.empty(0, np.float32)
    squares = squared_norms(X)
    typical = np.median(squares[squares > 0]) if squares.any() else 1.0
    return (typical / squares.clip(1e-6 * typical, 1e18 * typical)).astype(np.float32)

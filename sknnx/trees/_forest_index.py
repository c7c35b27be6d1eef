"""Trees of plane cuts, laid end to end: the index of the RP forest and the spill tree."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from .._core.distances.computer import DistanceComputer
from .._core.transforms.hadamard import draw_signs, rotate
from .._core.transforms.mips import MIPSTransform
from .._core.utils.arrays import unit_rows
from .._core.utils.memory import aligned_empty
from .._core.versioning import stored
from ..base._params import BuildContext
from ..base._voting import VotingIndex
from ._forest_build import CUT, TreeBuilder, spilled_size
from ._forest_search import LeafSearch

DIRECTIONS = ("principal", "max_margin", "dense", "sparse", "rotated")
# Rows of few features are padded, so that a rotation's axes still point every way.
_LEAST_AXES = 64


@stored("tree_shape")
@dataclass(frozen=True)
class TreeShape:
    """How a tree is grown, and bounds on its size that hold before it is."""

    directions: str
    leaf_size: int
    overlap: float | None  # None cuts at a random fractile, and spills nothing.
    height: int
    most_leaves: int
    n_slots: int

    @classmethod
    def of(
        cls, n: int, directions: str, leaf_size: int, overlap: float | None
    ) -> TreeShape:
        size, height = n, 0
        if overlap is None:
            while size > leaf_size:
                size, height = min(ceil(0.75 * size), size - 1), height + 1
            most_leaves = n // max((leaf_size + 1) // 4, 1) + 1
            return cls(directions, leaf_size, None, height, most_leaves, n)
        # At a height of 64 it fits in no memory, however much higher it would be.
        while size > leaf_size and height < 64:
            size, height = spilled_size(size, overlap), height + 1
        return cls(directions, leaf_size, overlap, height, 2**height, size * 2**height)

    @property
    def learns(self) -> bool:
        return self.directions in DIRECTIONS[:2]

    def n_bytes(self, dim: int) -> int:
        """About what one tree takes, on vectors of this dimension."""
        n_leaves = self.most_leaves if self.overlap is not None else self.most_leaves // 2
        return 4 * self.n_slots + n_leaves * (32 + 4 * dim * self.learns)

    def draw_directions(
        self, dim: int, n_features: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights and columns that `TreeBuilder` takes."""
        n_lines, columns = self.height + 1, np.empty((0, 1), np.int32)
        if self.directions == "rotated":
            return np.empty((0, 1), np.float32), columns
        if self.learns:
            return aligned_empty((self.most_leaves, dim), np.float32), columns
        used = np.arange(n_features)
        if dim >= n_features + 8:
            used = np.append(used, dim - 1)  # The coordinate of a lift.
        if self.directions == "dense":
            weights = np.zeros((n_lines, dim))
            weights[:, used] = rng.normal(size=(n_lines, len(used)))
        else:
            length = min(max(ceil(sqrt(len(used))), 4), len(used))
            lines = [
                np.sort(rng.choice(used, length, replace=False)) for _ in range(n_lines)
            ]
            columns, weights = np.array(lines, np.int32), rng.normal(size=(n_lines, length))
        return unit_rows(weights).astype(np.float32), columns


@stored("forest")
@dataclass(frozen=True)
class Forest:
    shape: TreeShape
    transform: MIPSTransform
    signs: np.ndarray | None  # Of the rotation that comes first, if one does.
    cut_bytes: np.ndarray  # Stored files take no structured arrays.
    rows: np.ndarray
    weights: np.ndarray
    columns: np.ndarray
    starts: np.ndarray  # For each tree, its first cut, row and direction.

    @classmethod
    def grow(
        cls, X: np.ndarray, shape: TreeShape, n_trees: int, context: BuildContext
    ) -> Forest:
        """Grow the trees; no direction is learnt from the held-out rows."""
        rng, workers = context.rng(), context.workers
        transform, signs = MIPSTransform.fit(X, context.metric.name, workers.quiet), None
        dim = transform.rows(X[:1]).shape[1]
        if shape.directions == "rotated":
            signs = draw_signs(rng, max(dim, _LEAST_AXES))[0]
            dim = signs.shape[1]
        vectors = aligned_empty((len(X), dim), np.float32)

        def map_rows(part: slice) -> None:
            vectors[part] = _rotated(transform.rows(X[part]), signs)

        workers.quiet.map(map_rows, len(X), 4 * dim, most=2**18 // dim + 1)
        is_held_out = np.zeros(len(X), np.uint8)
        is_held_out[context.held_out] = True
        seeds = rng.integers(2**63, size=n_trees).tolist()

        def grow_tree(part: slice) -> tuple[np.ndarray, ...]:
            seed = seeds[part.start]
            weights, columns = shape.draw_directions(
                dim, X.shape[1], np.random.default_rng(seed)
            )
            cuts, rows = TreeBuilder(
                shape, vectors, is_held_out, weights, columns, seed
            ).grow()
            if shape.learns:
                weights = weights[: len(cuts) // 2 + 1]
                weights[-1] = 0
            return cuts, rows, weights, columns

        cost = shape.n_slots * (shape.height + 1) * (20 + dim / 4)
        trees = workers.stage("growing", n_trees).map(grow_tree, n_trees, cost, most=1)
        vectors = vectors[:0].copy()  # Frees them before the trees are joined.
        lengths = np.array([[len(part) for part in tree[:3]] for tree in trees])
        cuts, rows, weights, columns = map(_join, zip(*trees, strict=True))
        starts = lengths.cumsum(axis=0) - lengths
        return cls(
            shape, transform, signs, cuts.view(np.uint8), rows, weights, columns, starts
        )

    @property
    def cuts(self) -> np.ndarray:
        return self.cut_bytes.view(CUT)

    @property
    def n_leaves(self) -> int:
        return (len(self.cuts) + len(self.starts)) // 2


@stored("forest_index")
@dataclass(frozen=True, kw_only=True)
class ForestIndex(VotingIndex):
    """The buckets are the leaves of all trees."""

    forest: Forest

    @property
    def max_effort(self) -> int:
        return self.forest.n_leaves

    def vote_counter(
        self, computer: DistanceComputer, Q: np.ndarray, n_buckets: int
    ) -> LeafSearch:
        vectors = _rotated(self.forest.transform.queries(Q), self.forest.signs)
        return LeafSearch(self.forest, computer, vectors, n_buckets)


def _rotated(vectors: np.ndarray, signs: np.ndarray | None) -> np.ndarray:
    return vectors if signs is None else rotate(vectors, signs)


def _join(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    return np.concatenate(parts, out=np.empty(shape, parts[0].dtype))

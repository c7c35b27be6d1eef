"""The layout that the four exact trees share, and the halving that builds three.

A node owns a run of slots, and its children are a run of later nodes. A slot holds a
row. Only what describes a node's region differs from tree to tree.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core.versioning import stored
from ..base._params import BuildContext
from ._branch_and_bound import note_least_rows
from ._metric_space import MetricSpace


@stored("tree")
@dataclass(frozen=True)
class Tree:
    space: MetricSpace
    # Columns: first slot, last slot, first child, last child, least row underneath.
    nodes: np.ndarray
    rows: np.ndarray  # The row in each slot.
    points: np.ndarray | None  # By slot if the space is flat; None if they are the rows.
    regions: np.ndarray  # A line of numbers for each node.

    @classmethod
    def assemble(
        cls,
        space: MetricSpace,
        nodes: np.ndarray,
        rows: np.ndarray,
        points: np.ndarray,
        regions: np.ndarray,
    ) -> Tree:
        kept = points if space.maps_rows else None
        if space.is_flat(points.shape[1]):
            kept = points.take(rows, axis=0)
        nodes = np.ascontiguousarray(nodes, np.int32)
        note_least_rows(nodes, rows, None)
        return cls(space, nodes, rows, kept, regions)

    def pruned(self, allowed: np.ndarray) -> Tree:
        """The same tree, in which a search skips the nodes that hold no allowed row."""
        nodes = np.array(self.nodes)
        note_least_rows(nodes, self.rows, allowed)
        return replace(self, nodes=nodes)


@dataclass(frozen=True)
class SplitTask:
    """The nodes at one depth of a tree that is being halved."""

    space: MetricSpace
    points: np.ndarray
    rows: np.ndarray
    keys: np.ndarray  # Scratch space, by slot.
    borders: np.ndarray  # Node i spans borders[2 i] to borders[2 i + 2].
    regions: np.ndarray
    depth: int
    is_last: bool


def halve(
    X: np.ndarray,
    context: BuildContext,
    leaf_size: int,
    n_columns: Callable[[int], int],
    split: Callable[[SplitTask, slice], None],
    lifts: bool = True,
) -> Tree:
    """Build a complete binary tree: node i has the children 2 i + 1 and 2 i + 2.

    ``split`` describes some nodes of a depth, and orders their slots about the middle.
    """
    space = MetricSpace.fit(X, context.metric, lifts)
    n, dim = (points := space.rows(X)).shape
    height = min((-(-n // leaf_size) - 1).bit_length(), n.bit_length() - 1)
    n_leaves = 2**height
    regions = np.zeros((2 * n_leaves - 1, n_columns(dim)))
    rows, keys = np.arange(n, dtype=np.int32), np.empty(n)
    workers = context.workers.stage("building", n * (height + 1))
    pair_cost = 10 + dim if space.geometry.is_compiled else 1e4
    for depth in range(height + 1):
        borders = np.arange(2 ** (depth + 1) + 1) * n >> depth + 1
        own = regions[2**depth - 1 : 2 ** (depth + 1) - 1]
        task = SplitTask(space, points, rows, keys, borders, own, depth, depth == height)
        workers.quiet.map(partial(split, task), len(own), pair_cost * n / len(own))
        if workers.progress:
            workers.progress.advance(n)

    nodes = np.zeros((len(regions), 5), np.int32)
    inner, leaves = nodes[: n_leaves - 1], nodes[n_leaves - 1 :]
    leaves[:, 0], leaves[:, 1] = borders[:-1:2], borders[2::2]
    inner[:, 2:4] = 2 * np.arange(len(inner))[:, None] + [1, 3]
    return Tree.assemble(space, nodes, rows, points, regions)

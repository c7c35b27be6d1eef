"""Edges from Qhull, also for points that are flat, repeated or of very uneven scale.

Edges are arrays of shape (n_edges, 2) that list both directions.
"""

from collections.abc import Callable, Iterator
from itertools import permutations
from math import comb, prod

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, QhullError

from .._core.utils.resources import require_memory

_FLAT = 1e-13  # An extent below this fraction of the largest is rounding.
_CROWDED = 1e-6  # Qhull squares lengths, so shorter edges than this fraction are in doubt.
_MOST_SIMPLICES = 2e7
_FEW = 128


def flatten(points: np.ndarray) -> np.ndarray:
    """Coordinates within the points' affine span, centred and of about unit size."""
    centered = points - (points.min(axis=0) / 2 + points.max(axis=0) / 2)
    centered = np.ldexp(centered, -np.frexp(np.abs(centered).max())[1])
    shifted = centered - centered[0]
    _, extents, axes = np.linalg.svd(shifted, full_matrices=False)
    rank = int((extents > _FLAT * extents[0]).sum())
    return centered if rank == points.shape[1] else shifted @ axes[:rank].T


def check_size(points: np.ndarray, n_points: int, on_sphere: bool = False) -> None:
    """Refuse a triangulation that would blow up, judging by a few of the points."""
    sample = points[:: len(points) // 200 + 1]
    rank = flatten(sample.astype(float)).shape[1] - on_sphere
    # Simplices a point, for random points: 2, 7, 32, 190, 1,300, 10,000, ...
    each = 2 * prod(1.1 * step + 0.2 for step in range(3, min(rank, 30) + 1))
    n_simplices: float = min(n_points * each, comb(n_points, max(rank, 0) + 1))
    if rank > 3 and n_simplices > _MOST_SIMPLICES:
        raise ValueError(
            f"The Delaunay graph of {n_points:,} rows in {rank} or more dimensions would "
            f"take over {_MOST_SIMPLICES:,.0f} simplices. Use BruteSearcher for exact "
            "search, or VamanaSearcher for a graph."
        )
    require_memory(400 * n_simplices, "The triangulation", "Use BruteSearcher.")


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each value, and edges that chain its copies to it in order."""
    order = np.lexsort(points.T)
    is_copy = (points[order[1:]] == points[order[:-1]]).all(axis=1)
    return np.sort(order[np.r_[True, ~is_copy]]), _both_ways(order[:-1], order[1:], is_copy)


def delaunay_edges(points: np.ndarray) -> np.ndarray:
    """For distinct points. Qhull leaves out any that it cannot tell from others."""
    flat = flatten(points)
    n, rank = flat.shape
    if n <= rank + 1:
        return _complete(n)
    if rank == 1:
        order = np.argsort(flat[:, 0], kind="stable")
        return _both_ways(order[:-1], order[1:], slice(None))
    return _sides(Delaunay(flat).simplices, n)


def hull_edges(points: np.ndarray) -> np.ndarray:
    """The edges of the convex hull of distinct points, with its facets triangulated."""
    flat = flatten(points)
    n, rank = flat.shape
    if n <= rank + 1:
        return _complete(n)
    if rank == 1:
        return np.array([flat.argmin(), flat.argmax()])[_complete(2)]
    return _sides(ConvexHull(flat).simplices, n)


def is_few(n_points: int, n_features: int) -> bool:
    """Whether nearly all pairs are Delaunay edges, and far cheaper to list than to find."""
    return n_points <= (_FEW if n_features > 4 else n_features + 2)


def sound_parts(
    points: np.ndarray, rows: np.ndarray, edges_of: Callable[[np.ndarray], np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut distinct rows into parts within Qhull's precision; yield each with its edges.

    Ordinary data is one part. Rows that are too near others for the extent of the whole
    go into another, and where that is most of them, space is halved.
    """
    pending = [rows]
    while pending:
        rows = pending.pop()
        part = points[rows]
        if is_few(*part.shape):
            yield rows, _complete(len(rows))
            continue
        extents = np.ptp(part, axis=0)
        try:
            edges = edges_of(part)
        except QhullError:
            edges = _complete(0)
        lengths = np.abs(part[edges[:, 0]] - part[edges[:, 1]]).max(axis=1)
        is_aside = np.bincount(edges[:, 0], minlength=len(rows)) == 0
        is_aside[edges[lengths < _CROWDED * extents.max()].max(axis=1)] = True
        if not is_aside.any():
            yield rows, edges
            continue
        if is_aside.mean() > 0.75:
            widest = part[:, extents.argmax()]
            is_aside = widest - widest.min() > extents.max() / 2
        pending += [rows[is_aside], rows[~is_aside]]


def _complete(n: int) -> np.ndarray:
    return np.argwhere(~np.eye(n, dtype=bool))


def _both_ways(
    left: np.ndarray, right: np.ndarray, which: np.ndarray | slice
) -> np.ndarray:
    pairs = np.c_[left, right][which]
    return np.vstack([pairs, pairs[:, ::-1]])


def _sides(simplices: np.ndarray, n: int) -> np.ndarray:
    # Among cospherical points, Qhull may list the point at infinity that it adds.
    corners = simplices.T.astype(np.int64)
    keys = np.concatenate(
        [(a * n + b)[(a < b) & (b < n)] for a, b in permutations(corners, 2)]
    )
    keys.sort()
    return _both_ways(*np.divmod(keys, n), np.diff(keys, prepend=-1) > 0)

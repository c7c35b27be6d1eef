"""Cutting the rows into lists: the book's clustering function."""

from __future__ import annotations

import os
from dataclasses import dataclass
from math import isqrt

import numpy as np

from .._core.frame import Frame
from .._core.kmeans import Centroids, kmeans, sum_by_label
from .._core.threads import Workers
from .._core.vectors import row_norms, unit_rows
from ._spill import choose_lists

T = lambda name, default: type(default)(os.environ.get(name, default))
_CHUNK_ENTRIES = 2**19


@dataclass(frozen=True)
class Partition:
    """The lists of each row, with what stands for each list in the index's frame."""

    labels: np.ndarray  # (n_rows, n_assignments)
    centers: np.ndarray  # What residuals are taken from.
    signposts: np.ndarray  # What queries are routed by.

    @classmethod
    def learn(
        cls,
        X: np.ndarray,
        frame: Frame,
        shape: tuple[int, int],
        held_out: np.ndarray,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Partition:
        """Make ``shape`` = (lists, lists a row), learning nothing from ``held_out``."""
        n_clusters, n_assignments = shape
        is_product = frame.metric == "inner_product"
        # Inner product clusters directions: by position, long rows would end up alone.
        space = Frame.fit(X, "cosine", workers) if is_product else frame
        sample = _sample_rows(len(X), n_clusters, held_out, rng)
        sphere = space if space.metric == "cosine" and T("SPH", 1) else None
        centroids = kmeans(space.rows(X, sample), n_clusters, T("ROUNDS", 8), rng, workers, sphere)
        centroids = _group_nearby(centroids, rng, workers.quiet)
        labels = _assign(X, space, Centroids.of(centroids), n_assignments, workers)
        if not is_product:
            return cls(labels, centroids, centroids)
        directions = unit_rows(space.restore(centroids))
        centers = _list_means(X, frame, labels[:, 0], sample, n_clusters)
        norms = row_norms(X)
        power = T("POW", 4.0)
        w = np.bincount(labels[:, 0], norms**power, n_clusters) / np.maximum(np.bincount(labels[:, 0], minlength=n_clusters), 1)
        lengths = w ** (1 / power)
        lengths = (lengths / lengths.mean()) ** T("EXP", 0.0) * lengths.mean()
        return cls(labels, centers, frame.rows(directions * lengths[:, None], np.arange(n_clusters)))


def _sample_rows(
    n: int, n_clusters: int, held_out: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    rows = np.delete(np.arange(n), held_out if n - len(held_out) >= n_clusters else [])
    size = min(T("PER", 64) * n_clusters, len(rows))
    return np.sort(rng.choice(rows, size, replace=False))


def _group_nearby(
    centroids: np.ndarray, rng: np.random.Generator, workers: Workers
) -> np.ndarray:
    """Number the centroids so that near ones tend to be close in memory too."""
    groups = Centroids.of(kmeans(centroids, isqrt(len(centroids)), 3, rng, workers))
    return centroids[np.argsort(groups.nearest(centroids, 1, workers)[:, 0], kind="stable")]


def _assign(
    X: np.ndarray, space: Frame, centroids: Centroids, n_assignments: int, workers: Workers
) -> np.ndarray:
    labels = np.empty((len(X), n_assignments), np.int32)
    n_nearest = min(1 + T("NEAR", 8) * (n_assignments - 1), len(centroids.vectors))

    def assign(part: slice) -> None:
        vectors = space.rows(X, np.arange(part.start, part.stop))
        nearest = centroids.nearest(vectors, n_nearest, Workers())
        if n_assignments > 1:
            choose_lists(vectors, centroids.vectors, nearest, n_assignments, T("LAM", 1.0))
        labels[part] = nearest[:, :n_assignments]

    workers.stage("assigning", len(X)).map(
        assign, len(X), centroids.cost(n_nearest), most=_CHUNK_ENTRIES // space.width + 1
    )
    return labels


def _list_means(
    X: np.ndarray, frame: Frame, labels: np.ndarray, sample: np.ndarray, n_clusters: int
) -> np.ndarray:
    sums = sum_by_label(frame.rows(X, sample), labels[sample], n_clusters)
    sizes = np.bincount(labels[sample], minlength=n_clusters)
    return (sums / np.maximum(sizes, 1)[:, None]).astype(np.float32)

"""Cutting the rows into lists: the book's clustering function.

Inner product clusters directions, because by position long rows would end up alone and
short ones in a heap. Data with a steep spectrum is clustered on its leading principal
components, which makes both k-means and routing cheaper.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._core.lists.kmeans import Centroids, kmeans, sum_by_label
from .._core.lists.pca import PCAProjection
from .._core.transforms.normalizer import Normalizer
from .._core.utils.arrays import row_norms, stable_order, unit_rows
from .._core.utils.threads import Workers
from .._core.versioning import stored
from ..base import NeighborsSearcher
from ..base._params import BuildContext
from ._coarse_quantizer import CoarseQuantizer, PCACoarseQuantizer
from ._multi_index import MultiIndex
from ._pca_quantizer import PCAQuantizer
from ._soar import choose_lists

ROWS_PER_LIST = 64
_N_ROUNDS = 6
_SOAR_CANDIDATES = 12
_VARIANCE_FRACTION = 0.88
_CHUNK_ENTRIES = 2**18

Projection = Callable[[np.ndarray], np.ndarray]
"""From the numbers of rows to the vectors that they are clustered by."""


def imbalance(sizes: np.ndarray) -> float:
    """How much longer a typical row's list is than the average list."""
    return float(np.square(sizes / sizes.sum()).sum() * len(sizes))


@stored("list_assigner")
@dataclass(frozen=True)
class ListAssigner:
    """What chooses a row's lists."""

    space: Normalizer
    pca: PCAProjection
    centroids: Centroids

    def assign(
        self,
        X: np.ndarray,
        n_assignments: int,
        workers: Workers,
        project: Projection | None = None,
    ) -> np.ndarray:
        """The lists of each row, nearest first. ``project`` may spare projecting them."""
        labels, centroids = np.empty((len(X), n_assignments), np.int32), self.centroids
        n_nearest = min(1 + _SOAR_CANDIDATES * (n_assignments - 1), len(centroids.vectors))

        def assign(part: slice) -> None:
            rows = np.arange(part.start, part.stop)
            vectors = project(rows) if project else self.pca(self.space.rows(X, rows))
            _, nearest = centroids.nearest(vectors, n_nearest, Workers())
            if n_assignments > 1:
                choose_lists(vectors, centroids.vectors, nearest, n_assignments)
            labels[part] = nearest[:, :n_assignments]

        if len(X):
            most = _CHUNK_ENTRIES // self.space.width + 1
            workers = workers.stage("assigning", len(X))
            workers.map(assign, len(X), centroids.cost(n_nearest), most=most)
        return labels


@dataclass(frozen=True)
class Partition:
    labels: np.ndarray  # The lists of each row, nearest first.
    centers: np.ndarray  # The lists' normalized means, which residuals are taken from.
    quantizer: CoarseQuantizer  # Over the centroids, in the subspace.
    assigner: ListAssigner

    @classmethod
    def learn(
        cls,
        X: np.ndarray,
        normalizer: Normalizer,
        shape: tuple[int, int],
        searcher: NeighborsSearcher | None,
        context: BuildContext,
        multi_index: bool = False,
        rows_per_list: int = ROWS_PER_LIST,
        encoded: PCAQuantizer | None = None,
    ) -> Partition:
        """Make ``shape`` = (lists, lists a row), learning nothing from held-out rows."""
        (n_clusters, n_assignments), rng, workers = shape, context.rng(), context.workers
        sample = _sample_rows(len(X), n_clusters, rows_per_list, context.held_out, rng)
        is_product = normalizer.metric == "inner_product"
        if encoded is not None:
            space, pca = normalizer, encoded.routed
        elif multi_index:
            space, pca = normalizer, PCAProjection()
        elif is_product:
            space, pca = Normalizer.fit(X, "cosine", workers), PCAProjection()
        else:
            space, pca = normalizer, _choose_pca(X, normalizer, sample, n_clusters, rng)

        def project(rows: np.ndarray) -> np.ndarray:
            if encoded is not None and pca.axes is not None:
                return encoded.codes[rows, : pca.width(normalizer)].astype(np.float32)
            return pca(space.rows(X, rows))

        means = partial(_list_means, X, normalizer, n_clusters, rows_per_list, workers)
        quantizer: CoarseQuantizer
        chunk = _CHUNK_ENTRIES // normalizer.width + 1
        vectors = _gather(project, sample, chunk, workers)
        if multi_index:
            cells = MultiIndex.learn(
                vectors, normalizer, n_clusters, 2 * _N_ROUNDS, rng, workers
            )
            assigner = ListAssigner(space, pca, cells)
            labels = assigner.assign(X, n_assignments, workers)
            quantizer = cells.by_product() if is_product else cells
            return cls(labels, means(labels[:, 0]), quantizer, assigner)
        sphere = space if space.metric == "cosine" and pca.axes is None else None
        index: Callable[[np.ndarray], Any] = Centroids.of
        if encoded is not None:
            index = partial(PCACoarseQuantizer.scaled, scale=encoded.routed_scale)
        centroids = kmeans(vectors, n_clusters, _N_ROUNDS, rng, workers, sphere, index)
        del vectors
        centroids = _order_by_region(centroids)
        quantizer = (
            CoarseQuantizer.fit(centroids, "euclidean", None if is_product else searcher)
            if encoded is None
            else index(centroids)
        )
        assigner = ListAssigner(space, pca, quantizer)
        labels = assigner.assign(X, n_assignments, workers, project)
        if is_product:
            norms = _list_norms(X, labels[:, 0], n_clusters)[:, None]
            tips = unit_rows(space.restore(centroids)) * norms
            tips = normalizer.rows(tips, np.arange(n_clusters))
            quantizer = CoarseQuantizer.fit(tips, normalizer.metric, searcher)
        return cls(labels, means(labels[:, 0]), quantizer, assigner)


def _sample_rows(
    n: int, n_clusters: int, per_list: int, held_out: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    rows = np.delete(np.arange(n), held_out if n - len(held_out) >= n_clusters else [])
    size = min(
        per_list * n_clusters, len(rows), max(len(rows) // 2, per_list * n_clusters // 2)
    )
    return np.sort(rng.choice(rows, size, replace=False))


def _gather(
    project: Projection, rows: np.ndarray, chunk: int, workers: Workers
) -> np.ndarray:
    vectors = np.empty((len(rows), project(rows[:1]).shape[1]), np.float32)

    def fill(part: slice) -> None:
        vectors[part] = project(rows[part])

    workers.map(fill, len(rows), vectors.shape[1], most=chunk)
    return vectors


def _choose_pca(
    X: np.ndarray,
    normalizer: Normalizer,
    sample: np.ndarray,
    n_clusters: int,
    rng: np.random.Generator,
) -> PCAProjection:
    # Projecting and routing on m axes takes m (d + lists) products, against d * lists.
    worthwhile = int(0.6 * n_clusters * normalizer.width / (normalizer.width + n_clusters))
    vectors = normalizer.rows(X, sample[:: len(sample) // 1000 + 1])
    return PCAProjection.fit(vectors, _VARIANCE_FRACTION, min(worthwhile, 128), rng)


def _order_by_region(centroids: np.ndarray) -> np.ndarray:
    """Halve the centroids along their widest direction, again and again.

    Any range of list numbers is then one region, and a thread that takes the queries
    of a range reads little else.
    """
    if len(centroids) <= 16:
        return centroids
    centered = centroids - centroids.mean(axis=0, dtype=np.float64)
    positions = np.einsum("ij,j->i", centered, centered[0])
    for _ in range(4):  # Power iteration, by einsum to stay clear of BLAS's threads.
        direction = np.einsum("ij,i->j", centered, positions / (abs(positions).max() or 1))
        positions = np.einsum("ij,j->i", centered, direction)
    halves = np.array_split(np.argsort(positions, kind="stable"), 2)
    return np.vstack([_order_by_region(centroids[half]) for half in halves])


def _list_means(
    X: np.ndarray,
    normalizer: Normalizer,
    n_clusters: int,
    per_list: int,
    workers: Workers,
    labels: np.ndarray,
) -> np.ndarray:
    """The mean of some of each list's own rows; the origin if it has none."""
    sizes = np.bincount(labels, minlength=n_clusters)
    rows = stable_order(labels, n_clusters)
    starts, taken = sizes.cumsum() - sizes, np.minimum(sizes, per_list)

    def average(part: slice) -> np.ndarray:
        counts = taken[part]
        owners, turns = np.nonzero(np.arange(per_list) < counts[:, None])
        members = rows[starts[part][owners] + turns * sizes[part][owners] // counts[owners]]
        sums = sum_by_label(normalizer.rows(X, members), owners, len(counts))
        return sums / np.maximum(counts, 1, dtype=np.float32)[:, None]

    entries = per_list * normalizer.width
    return np.vstack(
        workers.quiet.map(average, n_clusters, entries, most=_CHUNK_ENTRIES // entries + 1)
    )


def _list_norms(X: np.ndarray, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """A soft maximum of each list's norms: its long rows are the ones that win."""
    norms = row_norms(X)
    largest = norms.max() or 1.0
    powers = np.bincount(labels, (norms / largest) ** 8, n_clusters)
    sizes = np.maximum(np.bincount(labels, minlength=n_clusters), 1)
    return largest * (powers / sizes) ** (1 / 8)

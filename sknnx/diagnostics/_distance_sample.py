"""Estimates the distances from a query to all the rows, without measuring them all.

A query's nearest rows are found exactly. Farther ones come from nested random subsets,
each an eighth of the last: a subset gives its own nearest rows, and each of those stands
for as many as the subset left out. So the rows within any radius are counted to about a
tenth, at little more than the cost of one exact search.

Ratios of distances mean something only in a metric space, so three are replaced:

==============  ====================================================================
sqeuclidean     its root
cosine          the chord between unit vectors
inner_product   the chord once the rows are lifted to the sphere of the query's best
==============  ====================================================================
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.distances.brute_force import BruteForce
from .._core.utils.arrays import Matrix, Neighbors, row_norms
from .._core.utils.param_checks import check_count, draw_seed
from ..exact import BruteSearcher

_N_NEAREST = 512
_THINNING = 8
_SMALLEST_SUBSET = 2048  # All its distances are measured.
_BATCH = 256
_ROUNDING = 1e-13  # Cosines that differ by less are of parallel vectors.


class Profile(NamedTuple):
    """One query's distances, ascending, and how many rows each stands for."""

    distances: np.ndarray
    counts: np.ndarray

    def without_copies(self) -> Profile:
        is_apart = self.distances > 0
        return Profile(self.distances[is_apart], self.counts[is_apart])

    def mean(self, values: np.ndarray) -> float:
        """The mean over the rows of a value that is given for each distance."""
        return float(np.average(values, weights=self.counts))

    def at_rank(self, rank: int) -> float:
        position = int(self.counts.cumsum().searchsorted(rank))
        return float(self.distances[min(position, len(self.distances) - 1)])


def apart(profiles: Iterable[Profile]) -> Iterator[Profile]:
    """The profiles without the queries' copies, unless that leaves nothing."""
    return (p for p in map(Profile.without_copies, profiles) if len(p.distances))


def typical(values: Iterable[float], quantile: float = 0.5) -> float:
    """A quantile of the queries' values; NaN if no query has one."""
    listed = list(values)
    return float(np.quantile(listed, quantile)) if listed else np.nan


def average(values: Iterable[float]) -> float:
    listed = list(values)
    return float(np.mean(listed)) if listed else np.nan


class DistanceSample:
    """Validated rows, a sample of queries, and exact search on the nested subsets."""

    def __init__(
        self,
        X: Any,
        queries: Any,
        metric: Any,
        metric_params: dict[str, Any] | None,
        n_queries: int,
        random_state: Any,
        n_jobs: int | None,
    ):
        if isinstance(metric, str) and metric == "precomputed":
            raise ValueError(
                "The diagnostics sample vectors, so they do not take "
                "metric='precomputed'. Pass the vectors and their metric."
            )
        n_queries = check_count("n_queries", n_queries)
        self.rng = np.random.default_rng(draw_seed(random_state))
        searcher = BruteSearcher(metric=metric, metric_params=metric_params, n_jobs=n_jobs)
        pool, self.workers = searcher.fit(X)._check_queries(queries)
        self.index = searcher._held_index
        self.X, self.metric = self.index.X, self.index.metric
        if self.X.shape[0] < 2:
            raise ValueError("X has 1 row, but distances between rows need at least 2.")
        chosen = self.rng.choice(pool.shape[0], min(n_queries, pool.shape[0]), False)
        self.queries = pool[chosen]
        self.own_rows = chosen if queries is None else np.full(len(chosen), -1)

    @cached_property
    def _subsets(self) -> list[tuple[np.ndarray, BruteForce]]:
        """The rows of each random subset, largest first, and an index of them."""
        rows, subsets = np.arange(self.X.shape[0]), []
        while len(rows) > _SMALLEST_SUBSET:
            size = max(len(rows) // _THINNING, _SMALLEST_SUBSET)
            rows = np.sort(self.rng.choice(rows, size, replace=False))
            index = BruteForce.build(self.X[rows], self.metric, self.workers)
            subsets.append((rows, index))
        return subsets

    def search_subsets(self, Q: Matrix, k: int) -> Iterator[tuple[int, Neighbors]]:
        """The size of X and of each subset, and its k nearest rows; of the last, all."""
        n = self.X.shape[0]
        yield n, self.index.search_exact(Q, k if self._subsets else n, self.workers)
        for rows, index in self._subsets:
            n_wanted = k if len(rows) > _SMALLEST_SUBSET else len(rows)
            distances, positions = index.search(Q, n_wanted, self.workers)
            yield len(rows), (distances, rows[positions])

    def profiles(self) -> Iterator[Profile]:
        for first in range(0, len(self.own_rows), _BATCH):
            batch = slice(first, first + _BATCH)
            yield from self._profiles(self.queries[batch], self.own_rows[batch])

    def _profiles(self, Q: Matrix, own_rows: np.ndarray) -> Iterator[Profile]:
        parts, covered = [], np.full((len(own_rows), 1), -np.inf)
        for size, (distances, rows) in self.search_subsets(Q, _N_NEAREST):
            # The last distance may have more ties than were found, so count none here.
            radius = distances[:, -1:] if distances.shape[1] < size else np.inf
            is_other = rows != own_rows[:, None]
            is_new = is_other & (covered <= distances) & (distances < radius)
            parts.append((distances, rows, is_new * (self.X.shape[0] / size)))
            covered = np.maximum(covered, radius)
        distances, rows, counts = map(np.hstack, zip(*parts, strict=True))
        if self.metric.name == "inner_product":
            best = rows[np.arange(len(rows)), (counts > 0).argmax(axis=1)]
            scales = row_norms(Q) * row_norms(self.X[best])
            distances = 1 + distances / np.where(scales > 0, scales, np.inf)[:, None]
        for values, weights in zip(self.to_metric(distances), counts, strict=True):
            yield Profile(values[weights > 0], weights[weights > 0])

    def to_metric(self, distances: np.ndarray) -> np.ndarray:
        """Distances that obey the triangle inequality, by the table at the top."""
        if self.metric.name in ("cosine", "inner_product"):
            return np.sqrt(2 * np.where(distances > _ROUNDING, distances, 0))
        return np.sqrt(distances) if self.metric.name == "sqeuclidean" else distances

    def between(self, Q: Matrix, rows: Matrix) -> np.ndarray:
        """The matrix of metric distances from the queries to a few rows."""
        found = BruteForce(rows, self.metric).search(Q, rows.shape[0], self.workers)
        matrix = np.empty_like(found[0])
        np.put_along_axis(matrix, found[1], self.to_metric(found[0]), axis=1)
        return matrix


def sample_rows(X: Any, metric: Any, *options: Any) -> DistanceSample:
    """Rows as queries, for the data's shape, which under inner product is Euclidean."""
    is_product = isinstance(metric, str) and metric == "inner_product"
    return DistanceSample(X, None, "euclidean" if is_product else metric, *options)

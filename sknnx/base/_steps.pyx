"""An effort schedule for one k and one target, ready to look queries up in.

It is compiled so that a graph can afford it for a single query.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, sqrt

from sknnx._core.simd cimport SK_SQUARED_DIFFS, current_kernels, sk_angle

import warnings

import numpy as np

from sknnx._core.utils.arrays import row_norms

cnp.import_array()

cdef double OUTSIDE_TO_WARN = 0.1  # The fraction of a batch.
cdef double GREATEST_FACTOR = 4


@cython.final
cdef class Centrality:
    """How much farther a query's neighbours count for its lying near the data's centre.

    It is the ratio of ``radius`` to the query's distance from the centre, if over 1.
    """

    def __init__(self, center, double radius, str metric):
        self.center, self.query, self.radius = center, np.empty(len(center)), radius
        self.center_norm = row_norms(center.reshape(1, -1))[0]
        self.is_cosine, self.is_squared = metric == "cosine", metric == "sqeuclidean"

    cdef double distance(self, RowReader queries, int64_t i) noexcept:
        """The GIL guards the one buffer."""
        cdef const double* center = &self.center[0]
        cdef double* query = &self.query[0]
        cdef sk_angle angle
        queries.load(i, query)
        if self.is_cosine:
            angle = current_kernels().angle_double(center, query, queries.d, query)
            if not angle.row_squares * self.center_norm:
                return 1
            return 1 - angle.product / sqrt(angle.row_squares) / self.center_norm
        cdef double squares = current_kernels().reduce_double[<int>SK_SQUARED_DIFFS](
            center, query, queries.d, query
        )
        return squares if self.is_squared else sqrt(squares)

    cdef double factor(self, RowReader queries, int64_t i) noexcept:
        cdef double distance = max(self.distance(queries, i), 0.0)  # A cosine may round.
        if distance >= self.radius:
            return 1
        return self.radius / max(distance, self.radius / GREATEST_FACTOR)

    def distances(self, Q) -> np.ndarray:
        cdef RowReader queries = RowReader(Q)
        return np.array([self.distance(queries, i) for i in range(queries.n)])

    def factors(self, Q) -> np.ndarray:
        cdef RowReader queries = RowReader(Q)
        return np.array([self.factor(queries, i) for i in range(queries.n)])


@cython.final
cdef class EffortSteps:
    """A query whose mean distance is past ``limits[i]`` takes ``efforts[i]``.

    The mean is over its k neighbours. Past ``outermost``, nothing vouches
    for the recall. A query whose nearest row was added goes at least ``n_steps_added`` up.
    """

    def __init__(self, schedule, k, limits, efforts, outermost, n_steps_added):
        self.centrality = schedule.scale.centrality()
        self.limits, self.efforts, self.outermost = limits, efforts, outermost
        self.is_product = schedule.scale.largest_norm is not None
        self.largest_norm, self.k = schedule.scale.largest_norm or 0, k
        self.first_added, self.n_steps_added = schedule.first_added, n_steps_added

    cdef double mean_distance(self, const double* distances, double norm) noexcept:
        cdef double total = 0
        cdef int64_t j
        for j in range(self.k):
            total += distances[j]
        return total / self.k / (norm if norm else 1) + self.largest_norm

    cdef int64_t count(self, double distance, int64_t nearest) noexcept:
        cdef int64_t n = self.n_steps_added if nearest >= self.first_added else 0
        while n < self.limits.shape[0] and distance > self.limits[n]:
            n += 1
        return n

    cdef int64_t count_one(self, Q, tuple found) except -2:
        """The steps that a lone query goes up, or -1 if it calls for the warning."""
        cdef cnp.ndarray distances = found[0], indices = found[1]
        cdef double norm = row_norms(Q)[0] if self.is_product else 1
        cdef double distance = self.mean_distance(<double*>distances.data, norm)
        if self.centrality is not None:
            distance *= self.centrality.factor(RowReader(Q), 0)
        if distance > self.outermost:
            return -1
        return self.count(distance, (<int64_t*>indices.data)[0])

    def groups(self, Q, found) -> list:
        """The queries that need more than they had, in groups, each with its effort.

        One that came up short is left as it is.
        """
        cdef const double[:, ::1] distances = np.ascontiguousarray(found[0])
        cdef const int64_t[:, :] indices = found[1]
        cdef const double[::1] norms = row_norms(Q) if self.is_product else None
        cdef RowReader queries = None if self.centrality is None else RowReader(Q)
        cdef list members = [[] for _ in self.efforts]
        cdef int64_t i, n, n_outside = 0
        cdef double distance
        for i in range(distances.shape[0]):
            if distances[i, distances.shape[1] - 1] == INFINITY:
                continue
            distance = self.mean_distance(
                &distances[i, 0], norms[i] if self.is_product else 1
            )
            if queries is not None:
                distance *= self.centrality.factor(queries, i)
            n_outside += distance > self.outermost
            n = self.count(distance, indices[i, 0])
            if n:
                members[n - 1].append(i)
        if n_outside > OUTSIDE_TO_WARN * distances.shape[0]:
            warnings.warn(
                "Some of these queries are farther from the rows than any on which this "
                "searcher met target_recall. They get more effort, but may be slow or fall "
                "short. Calibrate on such queries with fit(X, queries=...)."
            )
        return [
            (np.array(which), effort)
            for which, effort in zip(members, self.efforts)
            if which
        ]

"""An effort schedule for one k and one target, ready to look queries up in.

It is compiled so that a graph can afford it for a single query.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY

import warnings

import numpy as np

from sknnx._core.utils.arrays import row_norms

cnp.import_array()

cdef double OUTSIDE_TO_WARN = 0.1  # The fraction of a batch.


@cython.final
cdef class EffortSteps:
    """A query whose mean distance is past ``limits[i]`` takes ``efforts[i]``.

    The mean is over its k neighbours. Past ``outermost``, nothing vouches
    for the recall. A query whose nearest row was added goes at least ``n_steps_added`` up.
    """

    def __init__(self, schedule, k, limits, efforts, outermost, n_steps_added):
        self.limits, self.efforts, self.outermost = limits, efforts, outermost
        self.is_product = schedule.largest_norm is not None
        self.largest_norm, self.k = schedule.largest_norm or 0, k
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
        cdef list members = [[] for _ in self.efforts]
        cdef int64_t i, n, n_outside = 0
        cdef double distance
        for i in range(distances.shape[0]):
            if distances[i, distances.shape[1] - 1] == INFINITY:
                continue
            distance = self.mean_distance(
                &distances[i, 0], norms[i] if self.is_product else 1
            )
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

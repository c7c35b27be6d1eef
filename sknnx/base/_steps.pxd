from libc.stdint cimport int64_t

from sknnx._core.distances.row_reader cimport RowReader


cdef class Centrality:
    cdef const double[::1] center
    cdef double[::1] query
    cdef double center_norm, radius
    cdef bint is_cosine, is_squared

    cdef double distance(self, RowReader queries, int64_t i) noexcept
    cdef double factor(self, RowReader queries, int64_t i) noexcept


cdef class EffortSteps:
    cdef readonly list efforts
    cdef const double[::1] limits
    cdef double outermost, largest_norm
    cdef int64_t k, first_added, n_steps_added
    cdef bint is_product
    cdef Centrality centrality

    cdef double mean_distance(self, const double* distances, double norm) noexcept
    cdef int64_t count(self, double distance, int64_t nearest) noexcept
    cdef int64_t count_one(self, Q, tuple found) except -2

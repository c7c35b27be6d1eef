from libc.stdint cimport int64_t

from sknnx._core.utils.memory cimport Arena


cdef class Collector:
    cdef Arena arena
    cdef int64_t n_queries
    cdef double* limits  # For each query, the largest distance that is still of use.

    cdef void offer(self, int64_t query, double distance, int64_t row) noexcept nogil
    cdef bint is_closed(self, int64_t query, int64_t row) noexcept nogil

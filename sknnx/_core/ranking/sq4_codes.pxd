from libc.stdint cimport int16_t, int32_t, int64_t, uint16_t

from sknnx._core.ranking.heap cimport Neighbor
from sknnx._core.utils.memory cimport Arena


cdef struct Estimate:
    float score, step


cdef class SQ4Scorer:
    cdef Arena arena
    cdef const uint16_t[:, ::1] codes
    cdef const float[:, ::1] terms, vectors
    cdef const float[::1] levels
    cdef const double[:, ::1] query_terms
    cdef bint is_product, is_euclidean
    cdef Estimate* estimates
    # The query, as `query_step` times integers.
    cdef int16_t* weights
    cdef int64_t query
    cdef double query_step, zero, squared_norm

    cdef void set_query(self, int64_t query) noexcept nogil
    cdef void top_to_front(
        self, int32_t* rows, int64_t n, Neighbor* heap, int64_t k
    ) noexcept nogil
    cdef int64_t prune(
        self, int32_t* rows, int64_t first, int64_t last, double distance
    ) noexcept nogil

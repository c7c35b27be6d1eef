from libc.stdint cimport int32_t, int64_t, uint8_t

from sknnx._core.distances.computer cimport DistanceComputer
from sknnx._core.utils.memory cimport Arena


cdef struct Bucket:
    int64_t first, last


cdef class VoteCounter:
    cdef Arena arena
    cdef DistanceComputer computer
    cdef const uint8_t[::1] stop
    cdef const int32_t[::1] rows
    cdef Bucket* buckets
    cdef int64_t n_buckets, max_buckets
    cdef uint8_t* votes  # By row.
    cdef int32_t* repeated  # The rows with two votes or more.
    cdef uint8_t* repeated_votes
    cdef int32_t* candidates  # The rows to re-rank.

    cdef void gather(self, int64_t query) noexcept nogil
    cdef void add(self, int64_t first, int64_t last) noexcept nogil
    cdef int64_t count_votes(self) noexcept nogil
    cdef int64_t select_candidates(self, double fraction, int64_t min_count) noexcept nogil
    cdef void clear_votes(self, int64_t n_votes) noexcept nogil

from libc.stdint cimport int32_t, int64_t, uint8_t

from sknnx._core.ranking.heap cimport Neighbor
from sknnx._core.utils.memory cimport Arena
from sknnx._core.distances.computer cimport DistanceComputer


cdef struct Bucket:
    int64_t first, last


cdef class VoteCounter:
    cdef Arena arena
    cdef DistanceComputer computer
    cdef const uint8_t[::1] stop
    cdef const int32_t[::1] rows
    cdef Bucket* buckets
    cdef int64_t n_buckets, most_buckets
    cdef uint8_t* votes  # By row.
    cdef uint8_t* counts  # The same, by nominee.
    cdef int32_t* nominees
    cdef int32_t* elected

    cdef void gather(self, int64_t query) noexcept nogil
    cdef void add(self, int64_t first, int64_t last) noexcept nogil
    cdef void measure(
        self, int64_t first, int64_t last, Neighbor* heap, int64_t k
    ) noexcept nogil
    cdef int64_t count(self) noexcept nogil
    cdef int64_t elect(self, double share, int64_t least) noexcept nogil
    cdef void clear(self, int64_t n_votes) noexcept nogil

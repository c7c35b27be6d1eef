from libc.stdint cimport int32_t, int64_t

from sknnx._core.utils.memory cimport Arena


cdef class QueriesByList:
    cdef Arena arena
    cdef const int64_t[::1] sizes
    cdef int32_t* visitors  # Queries by their place in the batch.
    cdef int64_t* first  # Where each list's visitors start; and where the last one's end.

    cdef int64_t next_list(self, int64_t which) noexcept nogil

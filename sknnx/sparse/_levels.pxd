from libc.stdint cimport int64_t


cdef inline int64_t level_of(int64_t rank, int64_t n_levels) noexcept nogil:
    """The first level that has the list of this rank."""
    cdef int64_t power, level = 0
    for power in range(1, n_levels):
        level += rank >> power != 0
    return level

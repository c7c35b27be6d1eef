from libc.stdint cimport int64_t


cdef inline int64_t prefix_of(int64_t rank, int64_t n_prefixes) noexcept nogil:
    """The shortest prefix of the ranked lists that has the list of this rank."""
    cdef int64_t power, prefix = 0
    for power in range(1, n_prefixes):
        prefix += rank >> power != 0
    return prefix

cdef class Arena:
    cdef void** blocks
    cdef int n_blocks

    cdef void* take(self, size_t n_bytes) except NULL

from libc.stdint cimport int64_t


cdef class RowReader:
    cdef object array
    cdef const char* data
    cdef int64_t n, d, stride, n_bytes
    cdef char kind
    cdef int itemsize
    cdef bint is_float  # float32, the dtype that has kernels of its own.

    cdef void load(self, int64_t i, double* out) noexcept nogil
    cdef void prefetch(self, int64_t i) noexcept nogil

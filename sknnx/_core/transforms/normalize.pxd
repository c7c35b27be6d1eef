from libc.stdint cimport int64_t

from sknnx._core.distances.row_reader cimport RowReader
from sknnx._core.utils.memory cimport Arena


cdef class RowNormalizer:
    cdef RowReader rows
    cdef Arena arena
    cdef double* row
    cdef const double[::1] offset
    cdef double scale
    cdef bint on_sphere
    cdef int64_t width

    cdef double load_unit(self, int64_t i) noexcept nogil
    cdef double project(self, int64_t i, float* out) noexcept nogil

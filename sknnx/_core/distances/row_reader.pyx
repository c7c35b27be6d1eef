"""Reads rows of a dense array of any real dtype, as doubles.

Converting one row at a time means that a large uint8 or float16 input is never copied.
"""

cimport numpy as cnp
from libc.math cimport NAN
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from sknnx._core.simd cimport current_kernels, sk_prefetch
from sknnx._core.utils.memory cimport Arena

cnp.import_array()

ctypedef fused number:
    float
    double
    int8_t
    int16_t
    int32_t
    int64_t
    uint8_t
    uint16_t
    uint32_t
    uint64_t


cdef inline void widen(const number* row, int64_t d, double* out) noexcept nogil:
    cdef int64_t j
    for j in range(d):
        out[j] = row[j]


cdef void widen_float16(const uint16_t* row, int64_t d, double* out) noexcept nogil:
    cdef int64_t j
    cdef uint32_t bits
    cdef float value = 0
    for j in range(d):
        # Shifted into a float32's fields, a float16 is off only by its exponent's bias.
        bits = (<uint32_t>row[j] & 0x8000) << 16 | (<uint32_t>row[j] & 0x7fff) << 13
        memcpy(&value, &bits, 4)
        out[j] = value * 2.0 ** 112 if row[j] & 0x7c00 != 0x7c00 else NAN


def is_readable(cnp.ndarray X) -> bool:
    """Whether a `RowReader` can read X without a copy."""
    return (
        cnp.PyArray_NDIM(X) == 2
        and X.descr.kind in b"biuf"
        and cnp.PyArray_ITEMSIZE(X) <= 8
        and cnp.PyArray_ISBEHAVED_RO(X)
        and (X.strides[1] == cnp.PyArray_ITEMSIZE(X) or X.shape[1] == 1)
    )


cdef class RowReader:
    def __init__(self, cnp.ndarray X not None):
        if not is_readable(X):
            # Unpickling can leave an array unaligned or in Fortran order.
            X = X.astype(X.dtype.newbyteorder("="), order="C")
            if not is_readable(X):
                raise TypeError(f"Cannot read {X.ndim}-D data of dtype {X.dtype}.")
        self.array = X
        self.data = X.data
        self.n, self.d, self.stride = X.shape[0], X.shape[1], X.strides[0]
        self.kind, self.itemsize = X.descr.kind, cnp.PyArray_ITEMSIZE(X)
        self.n_bytes = self.d * self.itemsize
        self.is_float = self.kind == b"f" and self.itemsize == 4

    cdef void load(self, int64_t i, double* out) noexcept nogil:
        cdef const char* row = self.data + i * self.stride
        if self.kind == b"f":
            if self.itemsize == 4:
                current_kernels().widen(<const float*>row, self.d, out)
            elif self.itemsize == 8:
                widen(<const double*>row, self.d, out)
            else:
                widen_float16(<const uint16_t*>row, self.d, out)
        elif self.kind == b"i":
            if self.itemsize == 1:
                widen(<const int8_t*>row, self.d, out)
            elif self.itemsize == 2:
                widen(<const int16_t*>row, self.d, out)
            elif self.itemsize == 4:
                widen(<const int32_t*>row, self.d, out)
            else:
                widen(<const int64_t*>row, self.d, out)
        elif self.itemsize == 1:
            widen(<const uint8_t*>row, self.d, out)
        elif self.itemsize == 2:
            widen(<const uint16_t*>row, self.d, out)
        elif self.itemsize == 4:
            widen(<const uint32_t*>row, self.d, out)
        else:
            widen(<const uint64_t*>row, self.d, out)

    cdef void prefetch(self, int64_t i) noexcept nogil:
        cdef const char* row = self.data + i * self.stride
        cdef int64_t offset
        for offset in range(0, self.n_bytes, 64):
            sk_prefetch(row + offset)
        sk_prefetch(row + self.n_bytes - 1)


cdef inline uint64_t max_bits(const char* row, int64_t d, int itemsize) noexcept nogil:
    """The bits of the largest absolute value in a row. NaN counts as largest."""
    cdef int32_t narrow = 0
    cdef int64_t j, wide = 0
    if itemsize == 4:
        for j in range(d):
            narrow = max(narrow, (<const int32_t*>row)[j] & <int32_t>0x7fffffff)
        return narrow
    for j in range(d):
        wide = max(wide, (<const int64_t*>row)[j] & <int64_t>0x7fffffffffffffff)
    return wide


def largest_magnitude(X) -> float:
    """The largest absolute value in X; not finite if some entry is not."""
    cdef RowReader rows = RowReader(X)
    cdef Arena arena = Arena()
    cdef double* row = <double*>arena.take(8 * rows.d)
    cdef uint64_t bits = 0
    cdef uint32_t narrow_bits
    cdef float narrow = 0
    cdef double wide = 0
    cdef int64_t i
    with nogil:
        for i in range(rows.n):
            if rows.is_float:
                bits = max(bits, max_bits(rows.data + i * rows.stride, rows.d, 4))
            else:
                rows.load(i, row)
                bits = max(bits, max_bits(<const char*>row, rows.d, 8))
    narrow_bits = <uint32_t>bits
    memcpy(&narrow, &narrow_bits, 4)
    memcpy(&wide, &bits, 8)
    return narrow if rows.is_float else wide

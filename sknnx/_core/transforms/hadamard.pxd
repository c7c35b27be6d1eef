from cython cimport floating
from libc.stdint cimport int64_t


cdef inline void hadamard_transform(floating* x, int64_t length) noexcept nogil:
    """The Walsh-Hadamard transform in place; the length is a power of two, 4 or more."""
    cdef int64_t i, j, start = 0, half = 4
    cdef floating a, b, c, d
    cdef floating* low
    cdef floating* high
    for i in range(0, length, 4):
        a, b = x[i] + x[i + 1], x[i] - x[i + 1]
        c, d = x[i + 2] + x[i + 3], x[i + 2] - x[i + 3]
        x[i], x[i + 1], x[i + 2], x[i + 3] = a + c, b + d, a - c, b - d
    while half < length:
        start = 0
        while start < length:
            low, high = x + start, x + start + half
            for j in range(half):
                low[j], high[j] = low[j] + high[j], low[j] - high[j]
            start += 2 * half
        half *= 2

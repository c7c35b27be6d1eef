"""Memory for the kernels: scratch space, and arrays that start on a cache line."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc, PyMem_RawRealloc

import numpy as np


cdef class Arena:
    """Hands out scratch blocks, and frees them all when it is collected."""

    cdef void* take(self, size_t n_bytes) except NULL:
        cdef size_t n_slots = self.n_blocks + 1
        cdef void* grown = PyMem_RawRealloc(self.blocks, n_slots * sizeof(void*))
        cdef void* block = NULL
        if grown != NULL:
            self.blocks = <void**>grown
            block = PyMem_RawMalloc(n_bytes + 64)
        if block == NULL:
            raise MemoryError(f"Could not allocate {n_bytes:,} bytes of scratch space.")
        self.blocks[self.n_blocks] = block
        self.n_blocks += 1
        return <void*>((<size_t>block + 63) // 64 * 64)

    def __dealloc__(self):
        cdef int i
        for i in range(self.n_blocks):
            PyMem_RawFree(self.blocks[i])
        PyMem_RawFree(self.blocks)


def aligned_empty(shape: tuple, dtype: type) -> np.ndarray:
    """Like ``numpy.empty``, but no SIMD load of a row straddles two cache lines."""
    cdef size_t n_bytes = np.dtype(dtype).itemsize
    for length in shape:
        n_bytes *= length
    raw = np.empty(n_bytes + 64, np.uint8)
    cdef unsigned char[::1] view = raw
    cdef size_t skip = (64 - <size_t>&view[0] % 64) % 64
    return raw[skip:skip + n_bytes].view(dtype).reshape(shape)

"""The look-up kernels of the instruction set that the core has chosen."""

from sknnx._core.simd cimport current_kernels


cdef const lk_kernels* current_lookups() noexcept nogil:
    return lk_level(current_kernels().name)

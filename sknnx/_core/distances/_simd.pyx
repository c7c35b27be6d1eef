"""The kernels of exact search, at the level that the core has chosen."""

from sknnx._core.simd cimport current_kernels


cdef const sk_exact_kernels* exact_kernels() noexcept nogil:
    return sk_exact_level(current_kernels().name)

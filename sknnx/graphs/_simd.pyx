"""The walk's kernels, at the level that the core has chosen."""

from sknnx._core.simd cimport current_kernels


cdef const sk_walk_kernels* walk_kernels() noexcept nogil:
    return sk_walk_level(current_kernels().name)

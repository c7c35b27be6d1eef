"""The node distance kernels, at the level that the core has chosen."""

from sknnx._core.simd cimport current_kernels


cdef const sk_node_kernels* node_kernels() noexcept nogil:
    return sk_node_level(current_kernels().name)

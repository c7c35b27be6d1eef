"""The grid's kernels, at the level that the core has chosen."""

from sknnx._core.simd cimport current_kernels

BLOCK, LIMIT, RADIUS = SK_GRID_BLOCK, SK_GRID_LIMIT, SK_GRID_RADIUS


cdef const sk_grid_kernels* grid_kernels() noexcept nogil:
    return sk_grid_level(current_kernels().name)

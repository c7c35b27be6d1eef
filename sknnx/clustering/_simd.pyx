"""The kernels of PCA codes, at the SIMD level that the core has chosen."""

from sknnx._core.simd cimport current_kernels

BLOCK, LIMIT, RADIUS = SK_PCA_BLOCK, SK_PCA_LIMIT, SK_PCA_RADIUS


cdef const sk_pca_kernels* pca_kernels() noexcept nogil:
    return sk_pca_level(current_kernels().name)

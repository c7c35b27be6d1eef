"""Choosing further lists for a row that an inverted file stores more than once.

A query misses a row's first list when it lies along the row's residual there. So a
second list helps most if the row's residual from it is short and also points another
way (the SOAR rule of Sun and others).
"""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t

from sknnx._core.utils.memory cimport Arena
from sknnx._core.simd cimport current_kernels, sk_kernels


def choose_lists(
    const float[:, ::1] vectors,
    const float[:, ::1] centroids,
    int32_t[:, ::1] nearest,
    int64_t n_assignments,
) -> None:
    """Reorder each row's nearest centroids so that its lists come first."""
    cdef const sk_kernels* kernels = current_kernels()
    cdef int64_t n_nearest = nearest.shape[1], width = vectors.shape[1], i, j, last, best
    cdef Arena arena = Arena()
    cdef double* squares = <double*>arena.take(8 * n_nearest)
    cdef double* losses = <double*>arena.take(8 * n_nearest)
    cdef double between, overlap, least
    with nogil:
        for i in range(vectors.shape[0]):
            for j in range(n_nearest):
                squares[j] = losses[j] = kernels.squared_distance(
                    &vectors[i, 0], &centroids[nearest[i, j], 0], width
                )
            for last in range(n_assignments - 1):
                best, least = last + 1, INFINITY
                for j in range(last + 1, n_nearest):
                    between = kernels.squared_distance(
                        &centroids[nearest[i, last], 0], &centroids[nearest[i, j], 0], width
                    )
                    # The two residuals' inner product, by the law of cosines.
                    overlap = (squares[last] + squares[j] - between) / 2
                    if squares[last] > 0:
                        losses[j] += overlap * overlap / squares[last]
                    if losses[j] < least:
                        best, least = j, losses[j]
                j = last + 1
                nearest[i, j], nearest[i, best] = nearest[i, best], nearest[i, j]
                squares[j], squares[best] = squares[best], squares[j]
                losses[j], losses[best] = losses[best], losses[j]

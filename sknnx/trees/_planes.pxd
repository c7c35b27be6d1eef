# The layout of a forest of plane cuts, and the projection that growing and searching share.

from libc.stdint cimport int32_t, int64_t

from sknnx._core.simd cimport sk_kernels


cdef struct Cut:
    float threshold  # A projection above it leads to the second child.
    int32_t direction  # LEAF in a leaf.
    # The two children; in a leaf, its run of the tree's rows. Both count within the tree.
    int32_t first, second


cdef enum:
    LEAF = -1


cdef struct Directions:
    # Each is a line of `length` weights, for the listed columns or else for all of them.
    # With no weights, a direction is an axis.
    const float* weights
    const int32_t* columns
    int64_t length


cdef inline Directions open_directions(
    const float[:, ::1] weights, const int32_t[:, ::1] columns
) noexcept:
    cdef Directions directions
    directions.weights, directions.columns, directions.length = NULL, NULL, weights.shape[1]
    if weights.shape[0]:
        directions.weights = &weights[0, 0]
    if columns.shape[0]:
        directions.columns = &columns[0, 0]
    return directions


cdef inline float project(
    const sk_kernels* kernels, Directions directions, int64_t which, const float* vector
) noexcept nogil:
    if directions.weights == NULL:
        return vector[which]
    cdef int64_t j, first = which * directions.length
    if directions.columns == NULL:
        return kernels.dot(directions.weights + first, vector, directions.length)
    cdef float total = 0
    for j in range(first, first + directions.length):
        total += directions.weights[j] * vector[directions.columns[j]]
    return total

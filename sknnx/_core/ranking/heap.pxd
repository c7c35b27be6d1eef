# Top-k: a max-heap of fixed size, ordered by (distance, index).
#
# It starts full of empty entries at infinite distance, so the root is always the one
# to beat, and a search that finds fewer than k leaves index -1 at the end of its row.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t


cdef struct Neighbor:
    double distance
    int64_t index


cdef inline bint precedes(Neighbor a, Neighbor b) noexcept nogil:
    if a.distance == b.distance:
        return a.index < b.index
    return a.distance < b.distance


cdef inline void heap_clear(Neighbor* heap, int64_t size) noexcept nogil:
    cdef int64_t i
    for i in range(size):
        heap[i] = Neighbor(INFINITY, -1)


cdef inline void replace_root(Neighbor* heap, int64_t size, Neighbor new) noexcept nogil:
    cdef int64_t hole = 0, child = 1
    while child < size:
        if child + 1 < size:
            child += precedes(heap[child], heap[child + 1])
        if not precedes(new, heap[child]):
            break
        heap[hole] = heap[child]
        hole, child = child, 2 * child + 1
    heap[hole] = new


cdef inline void heap_offer(
    Neighbor* heap, int64_t size, double distance, int64_t index
) noexcept nogil:
    cdef Neighbor new = Neighbor(distance, index)
    if precedes(new, heap[0]):
        replace_root(heap, size, new)


cdef inline void heap_sort(Neighbor* heap, int64_t size) noexcept nogil:
    """Turn the heap into an ascending array."""
    cdef Neighbor last
    while size > 1:
        size -= 1
        last, heap[size] = heap[size], heap[0]
        replace_root(heap, size, last)


cdef inline void heap_write(
    Neighbor* heap, int64_t size, double* distances, int64_t* indices
) noexcept nogil:
    """Sort the heap into one row of the results."""
    cdef int64_t i
    heap_sort(heap, size)
    for i in range(size):
        distances[i], indices[i] = heap[i].distance, heap[i].index

# A priority queue that gives its cheapest entry first: the top-k heap, on negated costs.

from libc.stdint cimport int64_t

from sknnx._core.heap cimport Neighbor, precedes, replace_root


cdef struct Frontier:
    Neighbor* heap
    int64_t size


cdef inline void frontier_push(
    Frontier* frontier, double cost, int64_t item
) noexcept nogil:
    cdef Neighbor new = Neighbor(-cost, -item)
    cdef Neighbor* heap = frontier.heap
    cdef int64_t hole = frontier.size
    frontier.size += 1
    while hole and precedes(heap[(hole - 1) >> 1], new):
        heap[hole] = heap[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    heap[hole] = new


cdef inline Neighbor frontier_pop(Frontier* frontier) noexcept nogil:
    """The least cost and its item; the lower item wins a tie."""
    cdef Neighbor top = frontier.heap[0]
    frontier.size -= 1
    replace_root(frontier.heap, frontier.size, frontier.heap[frontier.size])
    return Neighbor(-top.distance, -top.index)

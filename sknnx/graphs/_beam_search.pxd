from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from sknnx._core.utils.memory cimport Arena
from sknnx.graphs._node_distance cimport NodeDistance


cdef struct Layer:
    const int32_t* links
    int64_t n_nodes
    int64_t n_slots  # For the links of one node.


cdef class Beam:
    cdef Arena arena
    cdef NodeDistance scorer
    cdef object arrays
    cdef const int32_t[::1] starts
    cdef const uint8_t[::1] stop
    cdef Layer* layers
    cdef int64_t n_layers, lookahead
    # The best nodes so far, ascending. The marked ones have been expanded, as have
    # all before the cursor. Only the first `width` may be, of the `n_kept`.
    cdef int64_t* entries
    cdef int64_t capacity, width, n_kept, size, cursor
    # The first of the nodes that were expanded, in the order of the walk.
    cdef int64_t* expanded
    cdef int64_t n_hops
    # Every node that was visited: a queue to score from, its scores, and a bit for each.
    cdef int32_t* visited
    cdef float* scores
    cdef uint64_t* is_visited
    cdef int64_t n_visited, n_prefetched, n_scored

    cdef void search(self, int64_t width, int64_t n_kept, int32_t hint) noexcept nogil
    cdef void explore(self, int32_t node, int64_t width, int64_t n_kept) noexcept nogil
    cdef void resume(self, int64_t width, int64_t n_kept) noexcept nogil
    cdef void restart(self, int64_t width, int64_t n_kept) noexcept nogil
    cdef void visit(self, const int32_t* nodes, int64_t n) noexcept nogil
    cdef void admit(self, const Layer* layer, int64_t last) noexcept nogil
    cdef void offer(
        self, const Layer* layer, int64_t first, int64_t n, int64_t floor
    ) noexcept nogil
    cdef void greedy_search(self, const Layer* layer) noexcept nogil

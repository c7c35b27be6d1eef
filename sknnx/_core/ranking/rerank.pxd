# The re-ranking loop: exact distances to scattered rows, each prefetched before its turn.

from libc.stdint cimport int32_t, int64_t, uint8_t

from sknnx._core.distances.computer cimport DistanceComputer
from sknnx._core.ranking.heap cimport Neighbor, heap_offer


cdef inline double distance_in_turn(
    DistanceComputer computer, const int32_t* rows, int64_t i, int64_t n, int64_t lookahead
) noexcept nogil:
    """The distance to the i-th of n rows. Call it for each in order, from 0."""
    cdef int64_t j
    if i == 0:
        for j in range(min(lookahead, n)):
            computer.prefetch(rows[j])
    if i + lookahead < n:
        computer.prefetch_next(rows[i + lookahead])
    return computer.distance(rows[i])


cdef inline void rerank(
    DistanceComputer computer,
    const int32_t* rows,
    int64_t n,
    int64_t lookahead,
    Neighbor* heap,
    int64_t k,
    const uint8_t* stop,
) noexcept nogil:
    """Offer n rows to a heap of k, unless a stop flag is given and rises."""
    cdef int64_t i
    for i in range(n):
        if stop != NULL and stop[0]:
            break
        heap_offer(heap, k, distance_in_turn(computer, rows, i, n, lookahead), rows[i])

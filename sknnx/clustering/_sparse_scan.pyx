"""The scan of `SparseLists`: a product for each row, and the ruler for the promising."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from sknnx._core.heap cimport Neighbor, heap_clear, heap_offer, heap_write
from sknnx._core.memory cimport Arena
from sknnx._core.ruler cimport COSINE, EUCLIDEAN, INNER_PRODUCT, Formula, Ruler


cdef inline bint may_reach(
    Formula formula, double product, double a, double b, double rounding, double distance
) noexcept nogil:
    """Whether vectors of norms a and b, with about this product, can be this near."""
    product += rounding * a * b
    if formula == INNER_PRODUCT:
        return -product <= distance
    if formula == COSINE:
        return not product < (1 - distance) * a * b
    if formula == EUCLIDEAN:
        distance *= distance
    return (1 - rounding) * (a * a + b * b) - 2 * product <= distance


def scan_sparse_lists(
    lists,
    Ruler ruler,
    queries,
    const double[::1] query_norms,
    const int32_t[:, ::1] routes,
    double[:, ::1] distances,
    int64_t[:, ::1] indices,
) -> None:
    cdef const int64_t[::1] list_starts = lists.starts, starts = lists.entries.starts
    cdef const int32_t[::1] ids = lists.ids, columns = lists.entries.places
    cdef const double[::1] norms = lists.norms, values = lists.entries.values
    cdef const int64_t[::1] query_starts = queries.starts
    cdef const int32_t[::1] places = queries.places
    cdef const double[::1] weights = queries.values
    cdef int64_t k = distances.shape[1], size = 8 * (len(lists.columns) + 1)
    cdef Arena arena = Arena()
    cdef Neighbor* heap = <Neighbor*>arena.take(k * sizeof(Neighbor))
    # The query, spread out. Features that no row has go to place -1.
    cdef double* dense = <double*>memset(arena.take(size), 0, size) + 1
    cdef int32_t* measured_for = <int32_t*>memset(arena.take(4 * ruler.n), -1, 4 * ruler.n)
    cdef int64_t query, turn, label, slot, entry, first, last
    cdef double product, rounding, norm
    with nogil:
        for query in range(routes.shape[0]):
            first, last = query_starts[query], query_starts[query + 1]
            for entry in range(first, last):
                dense[places[entry]] = weights[entry]
            ruler.aim(query)
            heap_clear(heap, k)
            norm = query_norms[query]
            for turn in range(routes.shape[1]):
                label = routes[query, turn]
                if label < 0:
                    continue
                for slot in range(list_starts[label], list_starts[label + 1]):
                    product = 0
                    for entry in range(starts[slot], starts[slot + 1]):
                        product += values[entry] * dense[columns[entry]]
                    rounding = starts[slot + 1] - starts[slot] + last - first + 8
                    rounding *= 2.0 ** -50
                    if may_reach(
                        ruler.formula, product, norm, norms[slot], rounding,
                        heap[0].distance,
                    ) and measured_for[ids[slot]] != query:
                        measured_for[ids[slot]] = query
                        heap_offer(heap, k, ruler.distance(ids[slot]), ids[slot])
            heap_write(heap, k, &distances[query, 0], &indices[query, 0])
            for entry in range(first, last):
                dense[places[entry]] = 0

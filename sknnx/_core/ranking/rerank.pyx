"""Top-k by exact distance: of listed rows, or of rows within a bound."""

from libc.stdint cimport int32_t, int64_t

from sknnx._core.distances.computer cimport DistanceComputer
from sknnx._core.ranking.heap cimport Neighbor, heap_clear, heap_offer, heap_write
from sknnx._core.utils.memory cimport Arena


def measure_listed(
    DistanceComputer computer,
    const int64_t[:, ::1] candidates,
    double[:, ::1] distances,
    int64_t[:, ::1] indices,
) -> None:
    """Measure each query's sorted candidates, skipping repeats and negative ones."""
    cdef int64_t k = distances.shape[1], n_candidates = candidates.shape[1]
    cdef Arena arena = Arena()
    cdef Neighbor* heap = <Neighbor*>arena.take(k * sizeof(Neighbor))
    cdef int32_t* rows = <int32_t*>arena.take(4 * n_candidates)
    cdef int64_t query, j, row, n
    with nogil:
        for query in range(computer.n_queries):
            n = 0
            for j in range(n_candidates):
                row = max(candidates[query, j], -1)
                rows[n] = row
                n += row >= 0 and (n == 0 or row != rows[n - 1])
            computer.set_query(query)
            heap_clear(heap, k)
            rerank(computer, rows, n, 2, heap, k, NULL)
            heap_write(heap, k, &distances[query, 0], &indices[query, 0])


def measure_bounded(
    DistanceComputer computer,
    const double[:, ::1] bounds,
    double[:, ::1] distances,
    int64_t[:, ::1] indices,
) -> None:
    """Measure the rows whose lower bound is under the k-th distance so far.

    With no computer, the bounds are the distances.
    """
    cdef int64_t k = distances.shape[1], query, row
    cdef Arena arena = Arena()
    cdef Neighbor* heap = <Neighbor*>arena.take(k * sizeof(Neighbor))
    cdef bint measure = computer is not None
    cdef double value
    with nogil:
        for query in range(bounds.shape[0]):
            if measure:
                computer.set_query(query)
            heap_clear(heap, k)
            for row in range(bounds.shape[1]):
                value = bounds[query, row]
                if value < heap[0].distance:
                    heap_offer(heap, k, computer.distance(row) if measure else value, row)
            heap_write(heap, k, &distances[query, 0], &indices[query, 0])


def add_products(rows, lists, double[:, ::1] block) -> None:
    """Add ``rows @ lists`` to the block. Each is CSR, as (indptr, indices, data)."""
    cdef const int64_t[::1] row_starts = rows[0], starts = lists[0]
    cdef const int32_t[::1] columns = rows[1], members = lists[1]
    cdef const double[::1] weights = rows[2], values = lists[2]
    cdef int64_t row, term, entry
    cdef double weight
    with nogil:
        for row in range(block.shape[0]):
            for term in range(row_starts[row], row_starts[row + 1]):
                if columns[term] >= 0:
                    weight = weights[term]
                    for entry in range(starts[columns[term]], starts[columns[term] + 1]):
                        block[row, members[entry]] += weight * values[entry]

# Sorting many neighbours by (distance, index), in about linear time.
#
# They are dealt into as many buckets as there are neighbours, by distance. Dealing keeps
# their order, so ties that came in order of index need no more work.

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from sknnx._core.ranking.heap cimport Neighbor, heap_sort, precedes, replace_root
from sknnx._core.ranking.select cimport draw_below


cdef inline void select_neighbors(Neighbor* items, int64_t n, int64_t k) noexcept nogil:
    """Bring the k nearest to the front, the farthest of them last. No two are equal."""
    cdef uint64_t state = n
    cdef int64_t i, front
    cdef Neighbor pivot, item
    while n > 1:
        i = draw_below(&state, n)
        pivot, front = items[i], 0
        items[i] = items[n - 1]
        for i in range(n - 1):
            item = items[i]
            items[i] = items[front]
            items[front] = item
            front += (item.distance < pivot.distance) | (
                (item.distance == pivot.distance) & (item.index < pivot.index)
            )
        items[n - 1] = items[front]
        items[front] = pivot
        if k == front + 1:
            return
        if k <= front:
            n = front
        else:
            items, n, k = items + front + 1, n - front - 1, k - front - 1


cdef inline void insertion_sort(Neighbor* items, int64_t n) noexcept nogil:
    cdef int64_t i, hole
    cdef Neighbor item
    for i in range(1, n):
        item, hole = items[i], i
        while hole and precedes(item, items[hole - 1]):
            items[hole] = items[hole - 1]
            hole -= 1
        items[hole] = item


cdef inline void sort_crowd(Neighbor* items, int64_t n, Neighbor* spare) noexcept nogil:
    """Sort a bucket that is too full for insertion."""
    cdef int64_t i = 1
    while i < n and precedes(items[i - 1], items[i]):
        i += 1
    if i == n:
        return
    for i in range(n):
        spare[i] = Neighbor(INFINITY, 1LL << 62)
    for i in range(n):
        replace_root(spare, n, items[i])
    heap_sort(spare, n)
    memcpy(items, spare, n * sizeof(Neighbor))


cdef inline void sort_neighbors(
    Neighbor* items, int64_t n, Neighbor* spare, int32_t* ends
) noexcept nogil:
    """`spare` and `ends` are scratch space, with room for n and n + 1."""
    cdef double low = INFINITY, high = -INFINITY, scale
    cdef int64_t i, bucket, first = 0
    if n > 24:
        for i in range(n):
            low, high = min(low, items[i].distance), max(high, items[i].distance)
        scale = (n - 1) / (high - low)
        if not 0 < scale < INFINITY:
            sort_crowd(items, n, spare)
            return
        memset(ends, 0, 4 * (n + 1))
        memcpy(spare, items, n * sizeof(Neighbor))
        for i in range(n):
            ends[<int64_t>((spare[i].distance - low) * scale) + 1] += 1
        for bucket in range(n):
            ends[bucket + 1] += ends[bucket]
        for i in range(n):
            bucket = <int64_t>((spare[i].distance - low) * scale)
            items[ends[bucket]] = spare[i]
            ends[bucket] += 1
        for bucket in range(n):
            if ends[bucket] - first > 24:
                sort_crowd(items + first, ends[bucket] - first, spare)
            first = ends[bucket]
    insertion_sort(items, n)

# Quickselect: when a large share of the items is kept, it beats a heap.

from libc.stdint cimport int64_t

from sknnx._core.heap cimport Neighbor
from sknnx.sketching._mix cimport below, mix


cdef inline void keep_first(Neighbor* items, int64_t n, int64_t n_kept) noexcept nogil:
    """Move the first ``n_kept`` by (distance, index) to the front, in no order."""
    cdef int64_t low = 0, high = n, i, border
    cdef Neighbor pivot, item
    while low < n_kept < high:
        i = low + below(mix(low, high), high - low)
        high, border = high - 1, low
        pivot, items[i] = items[i], items[high]
        for i in range(low, high):  # No branch: the comparisons are a toss-up.
            item = items[i]
            items[i] = items[border]
            items[border] = item
            border += (item.distance < pivot.distance) | (
                (item.distance == pivot.distance) & (item.index < pivot.index)
            )
        items[high] = items[border]
        items[border] = pivot
        if border < n_kept:
            low, high = border + 1, high + 1
        else:
            high = border

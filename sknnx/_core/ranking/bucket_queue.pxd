# A queue that gives its cheapest entry first, to within 3%, in constant time.
#
# A cost's bin is the leading bits of its float, which ascend with it whatever its scale.
# Each bin is a list in order of arrival, that starts at a link of the bin's own.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy

from sknnx._core.utils.memory cimport Arena


cdef enum:
    BIN_BITS = 13  # The exponent, and five bits of the mantissa.
    N_BINS = 1 << BIN_BITS


cdef struct Entry:
    float cost
    uint32_t next
    int64_t item


cdef struct BucketQueue:
    Entry* entries  # The bins' own links come first.
    uint32_t* lasts
    int64_t size, n_entries
    int64_t low, high  # All bins outside these are empty.


cdef inline BucketQueue open_queue(Arena arena, int64_t most_pushes) except *:
    """A frontier that must be cleared before each use."""
    cdef Entry* entries = <Entry*>arena.take((N_BINS + most_pushes) * sizeof(Entry))
    return BucketQueue(entries, <uint32_t*>arena.take(4 * N_BINS), 0, 0, 0, N_BINS - 1)


cdef inline void queue_clear(BucketQueue* queue) noexcept nogil:
    cdef int64_t which
    for which in range(queue.low, queue.high + 1):
        queue.lasts[which] = which
    queue.size, queue.n_entries, queue.low, queue.high = 0, N_BINS, N_BINS, 0


cdef inline void queue_push(BucketQueue* queue, float cost, int64_t item) noexcept nogil:
    cdef uint32_t which = 0, new = queue.n_entries
    memcpy(&which, &cost, 4)
    which = which << 1 >> (32 - BIN_BITS)
    queue.entries[new] = Entry(cost, 0, item)
    queue.entries[queue.lasts[which]].next = new
    queue.lasts[which] = new
    queue.low, queue.high = min(queue.low, which), max(queue.high, which)
    queue.n_entries += 1
    queue.size += 1


cdef inline Entry queue_pop(BucketQueue* queue) noexcept nogil:
    cdef uint32_t which = queue.low
    while queue.lasts[which] == which:
        which += 1
    cdef uint32_t first = queue.entries[which].next, last = queue.lasts[which]
    queue.entries[which].next = queue.entries[first].next
    queue.lasts[which] = which if last == first else last
    queue.low = which
    queue.size -= 1
    return queue.entries[first]

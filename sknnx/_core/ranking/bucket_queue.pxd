# A bucket priority queue: it pops its least cost, to within 3%, in constant time.
#
# A cost's bucket is the leading bits of its float, which ascend with it whatever its scale.
# Each bucket is a linked list in order of arrival, with a dummy entry as its head.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy

from sknnx._core.utils.memory cimport Arena


cdef enum:
    BUCKET_BITS = 13  # The exponent, and five bits of the mantissa.
    N_BUCKETS = 1 << BUCKET_BITS


cdef struct Entry:
    float cost
    uint32_t next
    int64_t item


cdef struct BucketQueue:
    Entry* entries  # The buckets' list heads come first.
    uint32_t* tails
    int64_t size, n_entries
    int64_t low, high  # All buckets outside these are empty.


cdef inline BucketQueue new_queue(Arena arena, int64_t max_pushes) except *:
    """A new queue, which must be cleared before each use."""
    cdef Entry* entries = <Entry*>arena.take((N_BUCKETS + max_pushes) * sizeof(Entry))
    cdef uint32_t* tails = <uint32_t*>arena.take(4 * N_BUCKETS)
    return BucketQueue(entries, tails, 0, 0, 0, N_BUCKETS - 1)


cdef inline void queue_clear(BucketQueue* queue) noexcept nogil:
    cdef int64_t bucket
    for bucket in range(queue.low, queue.high + 1):
        queue.tails[bucket] = bucket
    queue.size, queue.n_entries, queue.low, queue.high = 0, N_BUCKETS, N_BUCKETS, 0


cdef inline void queue_push(BucketQueue* queue, float cost, int64_t item) noexcept nogil:
    cdef uint32_t bucket = 0, new = queue.n_entries
    memcpy(&bucket, &cost, 4)
    bucket = bucket << 1 >> (32 - BUCKET_BITS)
    queue.entries[new] = Entry(cost, 0, item)
    queue.entries[queue.tails[bucket]].next = new
    queue.tails[bucket] = new
    queue.low, queue.high = min(queue.low, bucket), max(queue.high, bucket)
    queue.n_entries += 1
    queue.size += 1


cdef inline Entry queue_pop(BucketQueue* queue) noexcept nogil:
    cdef uint32_t bucket = queue.low
    while queue.tails[bucket] == bucket:
        bucket += 1
    cdef uint32_t first = queue.entries[bucket].next, last = queue.tails[bucket]
    queue.entries[bucket].next = queue.entries[first].next
    queue.tails[bucket] = bucket if last == first else last
    queue.low = bucket
    queue.size -= 1
    return queue.entries[first]

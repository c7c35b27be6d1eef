# A queue that gives its cheapest entry first, to within 3%, in constant time.
#
# A cost's bin is the leading bits of its float, which ascend with it whatever its scale.
# Each bin is a list in order of arrival, that starts at a link of the bin's own.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy

from sknnx._core.memory cimport Arena


cdef enum:
    BIN_BITS = 13  # The exponent, and five bits of the mantissa.
    N_BINS = 1 << BIN_BITS


cdef struct Entry:
    float cost
    uint32_t next
    int64_t item


cdef struct Frontier:
    Entry* entries  # The bins' own links come first.
    uint32_t* lasts
    int64_t size, n_entries
    int64_t low, high  # All bins outside these are empty.


cdef inline Frontier open_frontier(Arena arena, int64_t most_pushes) except *:
    """A frontier that must be cleared before each use."""
    cdef Entry* entries = <Entry*>arena.take((N_BINS + most_pushes) * sizeof(Entry))
    return Frontier(entries, <uint32_t*>arena.take(4 * N_BINS), 0, 0, 0, N_BINS - 1)


cdef inline void frontier_clear(Frontier* frontier) noexcept nogil:
    cdef int64_t which
    for which in range(frontier.low, frontier.high + 1):
        frontier.lasts[which] = which
    frontier.size, frontier.n_entries, frontier.low, frontier.high = 0, N_BINS, N_BINS, 0


cdef inline void frontier_push(Frontier* frontier, float cost, int64_t item) noexcept nogil:
    cdef uint32_t which = 0, new = frontier.n_entries
    memcpy(&which, &cost, 4)
    which = which << 1 >> (32 - BIN_BITS)
    frontier.entries[new] = Entry(cost, 0, item)
    frontier.entries[frontier.lasts[which]].next = new
    frontier.lasts[which] = new
    frontier.low, frontier.high = min(frontier.low, which), max(frontier.high, which)
    frontier.n_entries += 1
    frontier.size += 1


cdef inline Entry frontier_pop(Frontier* frontier) noexcept nogil:
    cdef uint32_t which = frontier.low
    while frontier.lasts[which] == which:
        which += 1
    cdef uint32_t first = frontier.entries[which].next, last = frontier.lasts[which]
    frontier.entries[which].next = frontier.entries[first].next
    frontier.lasts[which] = which if last == first else last
    frontier.low = which
    frontier.size -= 1
    return frontier.entries[first]

# Quickselect over keys that carry row numbers. It splits a tree's node in two, and beats a
# heap wherever a large fraction of the rows is kept.

from libc.stdint cimport int32_t, int64_t, uint64_t


cdef inline uint64_t draw_below(uint64_t* state, uint64_t limit) noexcept nogil:
    """The next number of a linear congruential sequence, under a limit of up to 2^32."""
    state[0] = state[0] * 6364136223846793005ULL + 1442695040888963407ULL
    return (state[0] >> 32) * limit >> 32


cdef inline int64_t partition(
    double* keys, int32_t* rows, int64_t first, int64_t last, double pivot, bint or_equal
) noexcept nogil:
    """Bring the keys under the pivot to the front, without a branch on any of them."""
    cdef int64_t i, front = first
    cdef double key
    for i in range(first, last):
        key = keys[i]
        keys[i] = keys[front]
        keys[front] = key
        rows[i], rows[front] = rows[front], rows[i]
        front += key <= pivot if or_equal else key < pivot
    return front


cdef inline void select(
    double* keys, int32_t* rows, int64_t first, int64_t last, int64_t cut
) noexcept nogil:
    """Bring the least by (key, row) before `cut`, in no order."""
    cdef uint64_t state = last
    cdef double a, b, c, pivot
    cdef int64_t i, front
    while first < cut < last:
        a = keys[first + draw_below(&state, last - first)]
        b = keys[first + draw_below(&state, last - first)]
        c = keys[first + draw_below(&state, last - first)]
        pivot = max(min(a, b), min(max(a, b), c))
        front = partition(keys, rows, first, last, pivot, False)
        if front == first:  # The pivot is the least: set its copies aside all at once.
            front = max(partition(keys, rows, first, last, pivot, True), first + 1)
            if cut < front:  # They lie across the cut, so break the tie by row.
                for i in range(first, front):
                    keys[i] = rows[i]
                select(keys, rows, first, front, cut)
                for i in range(first, front):
                    keys[i] = pivot
                return
        if cut < front:
            last = front
        else:
            first = front

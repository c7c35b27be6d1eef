# Selecting among the keys of a query's candidates, which order by (score, slot).

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint64_t

from sknnx._core.simd cimport sk_kernels
from sknnx.quantization._simd cimport lk_score


cdef enum:
    FEW = 72


cdef inline void select(uint64_t* keys, int64_t n, int64_t rank) noexcept nogil:
    """Put distinct keys in order around one rank, with no branch on their values."""
    cdef int64_t low = 0, high = n - 1, border, i
    cdef uint64_t a, b, pivot, key
    while low < high:
        i = (low + high) // 2
        a, b = keys[low], keys[i]
        pivot = max(min(a, b), min(max(a, b), keys[high]))
        i = low if pivot == a else i if pivot == b else high
        keys[i], border = keys[high], low
        for i in range(low, high):
            key = keys[i]
            keys[i] = keys[border]
            keys[border] = key
            border += key < pivot
        keys[high] = keys[border]
        keys[border] = pivot
        if border >= rank:
            high = border - 1
        if border <= rank:
            low = border + 1


cdef inline void sort_few(
    const sk_kernels* kernels, uint64_t* keys, int64_t n
) noexcept nogil:
    """Sort by score, stably, by comparing all pairs."""
    cdef float[FEW + 8] scores
    cdef int32_t[FEW + 8] ranks
    cdef uint64_t[FEW] unsorted
    cdef int64_t i
    for i in range(n):
        unsorted[i], scores[i] = keys[i], lk_score(keys[i])
    for i in range(n, n + 8):
        scores[i] = INFINITY
    kernels.rank(scores, n, ranks)
    for i in range(n):
        keys[ranks[i]] = unsorted[i]


cdef inline void keep_least(
    const sk_kernels* kernels, uint64_t* keys, int64_t n, int64_t count
) noexcept nogil:
    """Move the ``count`` least keys to the front, with the greatest of them last."""
    if n <= FEW:
        sort_few(kernels, keys, n)
    else:
        select(keys, n, count - 1)

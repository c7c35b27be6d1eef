"""BoundedME's inner loop: add more terms to each row's sum, and keep the best rows."""

from libc.stdint cimport int32_t, int64_t, uint8_t

from sknnx._core.utils.memory cimport Arena
from sknnx._core.ranking.select cimport select
from sknnx._core.simd cimport current_kernels, sk_kernels, sk_prefetch

from sknnx._core.utils.threads import stop_flag

cdef int64_t AHEAD = 8


cdef inline double partial_score(
    const sk_kernels* kernels,
    const float* query,
    const float* row,
    int64_t n,
    bint is_product,
) noexcept nogil:
    cdef int64_t j, whole = n & ~7  # The kernels take multiples of 8.
    cdef float total = 0
    if is_product:
        for j in range(whole, n):
            total -= query[j] * row[j]
        return total - kernels.dot(query, row, whole) if whole else total
    for j in range(whole, n):
        total += (query[j] - row[j]) * (query[j] - row[j])
    return total + kernels.squared_distance(query, row, whole) if whole else total


def halve(
    const float[:, ::1] rows,
    const float[:, ::1] queries,
    bint is_product,
    const int64_t[:, ::1] rounds,
    int64_t[:, ::1] survivors,
) -> None:
    """Each round reads on to ``rounds[r, 0]`` terms, and keeps ``rounds[r, 1]`` rows."""
    cdef const sk_kernels* kernels = current_kernels()
    cdef const uint8_t[::1] stop = stop_flag()
    cdef Arena arena = Arena()
    cdef double* scores = <double*>arena.take(8 * rows.shape[0])
    cdef int32_t* pool = <int32_t*>arena.take(4 * rows.shape[0])
    cdef int64_t query, r, i, n_left, n_read, n_new
    cdef const float* terms
    cdef const float* row
    with nogil:
        for query in range(queries.shape[0]):
            n_left, n_read = rows.shape[0], 0
            for i in range(n_left):
                scores[i], pool[i] = 0, i
            for r in range(0 if stop[0] else rounds.shape[0]):
                n_new = rounds[r, 0] - n_read
                for i in range(n_left if n_new > 0 else 0):
                    sk_prefetch(&rows[pool[min(i + AHEAD, n_left - 1)], n_read])
                    terms, row = &queries[query, n_read], &rows[pool[i], n_read]
                    scores[i] += partial_score(kernels, terms, row, n_new, is_product)
                select(scores, pool, 0, n_left, rounds[r, 1])
                n_left, n_read = rounds[r, 1], max(rounds[r, 0], n_read)
            for i in range(survivors.shape[1]):
                survivors[query, i] = pool[i]

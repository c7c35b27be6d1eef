"""The loops of exact search among sets; `sets.py` has the method.

Each takes ``n_bits``: the number of features under Hamming distance, and 0 under Jaccard.
"""

from libc.math cimport ceil
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from sknnx._core.distances._simd cimport (
    SK_COLUMN_WORDS,
    SK_COLUMNS_AT_ONCE,
    SK_MAX_PLANES,
    exact_kernels,
    sk_count_bits,
    sk_exact_kernels,
    sk_first_bit,
)
from sknnx._core.ranking.collectors cimport Collector

from math import gcd

import numpy as np

from sknnx._core.utils.threads import stop_flag

cdef enum:
    ROWS = 64 * SK_COLUMN_WORDS

BLOCK_ROWS = ROWS


cdef inline double distance(int64_t total, int64_t shared, int64_t n_bits) noexcept nogil:
    """Between two sets whose sizes add up to `total`."""
    if n_bits:
        return <double>(total - 2 * shared) / n_bits
    return <double>(total - 2 * shared) / (total - shared) if total else 0.0


cdef inline double least_shared(int64_t total, double limit, int64_t n_bits) noexcept nogil:
    """The fewest members that two such sets share if they are within the limit."""
    if limit >= 1:
        return 0
    if n_bits:
        return max(ceil((total - limit * n_bits) / 2 - 1e-4), 0.0)
    return ceil(total * (1 - limit) / (2 - limit) - 1e-4)


def members_of(const uint8_t[:, ::1] packed) -> tuple:
    """The starts and members of the sets that `numpy.packbits` made."""
    cdef int64_t i, j, n = 0
    cdef uint64_t byte
    cdef int64_t[::1] starts = np.zeros(packed.shape[0] + 1, np.int64)
    with nogil:
        for i in range(packed.shape[0]):
            for j in range(packed.shape[1]):
                if packed[i, j]:
                    n += sk_count_bits(packed[i, j])
            starts[i + 1] = n
    cdef int32_t[::1] members = np.empty(n, np.int32)
    with nogil:
        n = 0
        for i in range(packed.shape[0]):
            for j in range(packed.shape[1]):
                byte = packed[i, j]
                while byte:
                    members[n] = 8 * j + 7 - sk_first_bit(byte)
                    byte &= byte - 1
                    n += 1
    return np.asarray(starts), np.asarray(members)


def fill_blocks(
    const int64_t[::1] starts, const int32_t[::1] members, uint64_t[:, :, ::1] blocks
) -> None:
    cdef int64_t i, entry
    with nogil:
        for i in range(starts.shape[0] - 1):
            for entry in range(starts[i], starts[i + 1]):
                blocks[i // ROWS, members[entry], i % ROWS // 64] |= 1ULL << i % 64


def scan_blocks(
    const uint64_t[:, :, ::1] blocks,
    const int32_t[::1] rows,
    const int32_t[::1] sizes,
    queries,
    int64_t n_bits,
    Collector collector,
) -> None:
    cdef const sk_exact_kernels* kernels = exact_kernels()
    cdef const uint8_t[::1] stop = stop_flag()
    cdef const int64_t[::1] lengths = np.diff(queries[0]), starts
    cdef const int32_t[::1] columns
    starts, columns = _padded(*queries, blocks.shape[1] - 1)
    cdef const int32_t[::1] n_planes = np.maximum(np.frexp(lengths)[1], 3).astype(np.int32)
    cdef uint64_t[SK_MAX_PLANES * SK_COLUMN_WORDS] planes
    cdef uint64_t[SK_COLUMN_WORDS] marks
    cdef int64_t n_blocks = blocks.shape[0], step = _coprime_step(n_blocks), block = 0
    cdef int64_t query, first, last, slot, word, bit, plane, shared
    cdef double least
    with nogil:
        for _ in range(n_blocks):
            # In order of size, block after block would be nearer than the last.
            block = (block + step) % n_blocks
            first, last = block * ROWS, min((block + 1) * ROWS, rows.shape[0])
            for query in range(0 if stop[0] else collector.n_queries):
                if collector.limits[query] < 0:
                    continue
                least = least_shared(
                    lengths[query] + sizes[first], collector.limits[query], n_bits
                )
                if least > min(lengths[query], sizes[last - 1]):
                    continue
                kernels.count_columns(
                    &blocks[block, 0, 0],
                    &columns[starts[query]],
                    starts[query + 1] - starts[query],
                    n_planes[query],
                    <int64_t>least,
                    planes,
                    marks,
                )
                for word in range(SK_COLUMN_WORDS):
                    while marks[word]:
                        bit, shared = sk_first_bit(marks[word]), 0
                        marks[word] &= marks[word] - 1
                        if (slot := first + 64 * word + bit) >= last:
                            break
                        for plane in range(n_planes[query]):
                            shared |= (
                                planes[plane * SK_COLUMN_WORDS + word] >> bit & 1
                            ) << plane
                        collector.offer(
                            query,
                            distance(lengths[query] + sizes[slot], shared, n_bits),
                            rows[slot],
                        )


def _padded(starts, members, int32_t filler) -> tuple:
    """The same sets, each filled up to what the kernel counts at once."""
    lengths = np.diff(starts)
    spans = (lengths + (SK_COLUMNS_AT_ONCE - 1)) // SK_COLUMNS_AT_ONCE * SK_COLUMNS_AT_ONCE
    new_starts = np.r_[0, spans.cumsum()]
    columns = np.full(spans.sum() + 1, filler, np.int32)
    shifts = np.delete(new_starts - starts, -1).repeat(lengths)
    columns[np.arange(len(members)) + shifts] = members
    return new_starts, columns


def _coprime_step(n: int) -> int:
    """A step that visits each of n places once, and spreads its visits evenly."""
    step = int(0.618 * n)
    while gcd(step, n) != 1:
        step += 1
    return step


def scan_postings(
    lists, const int32_t[::1] sizes, queries, int64_t n_bits, Collector collector
) -> None:
    """A member of a query that no row has is -1."""
    cdef const int64_t[::1] starts = lists[0], query_starts = queries[0]
    cdef const int32_t[::1] rows = lists[1], members = queries[1]
    cdef const uint8_t[::1] stop = stop_flag()
    cdef int32_t[::1] counts = np.zeros(sizes.shape[0], np.int32)
    cdef int32_t[::1] met = np.empty(sizes.shape[0] + 1, np.int32)
    cdef int64_t query, i, entry, row, n_met, size, total, smallest = np.min(sizes)
    with nogil:
        for query in range(collector.n_queries):
            if stop[0]:
                break
            n_met, size = 0, query_starts[query + 1] - query_starts[query]
            for i in range(query_starts[query], query_starts[query + 1]):
                if members[i] >= 0:
                    for entry in range(starts[members[i]], starts[members[i] + 1]):
                        row = met[n_met] = rows[entry]
                        n_met += counts[row] == 0
                        counts[row] += 1
            for i in range(n_met):
                row, total = met[i], size + sizes[met[i]]
                collector.offer(query, distance(total, counts[row], n_bits), row)
            if distance(size + smallest, 0, n_bits) <= collector.limits[query]:
                for row in range(sizes.shape[0]):
                    if not counts[row]:
                        collector.offer(query, distance(size + sizes[row], 0, n_bits), row)
            for i in range(n_met):
                counts[met[i]] = 0

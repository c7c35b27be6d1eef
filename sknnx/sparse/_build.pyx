"""The two passes over the non-zero values that build a block-max inverted index."""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from sknnx._core.utils.memory cimport Arena
from sknnx._core.simd cimport sk_prefetch
from sknnx.sparse._prefixes cimport prefix_of


def prefix_norms(
    entries, const double[::1] units, int64_t first, int64_t last, float[:, ::1] profile
) -> None:
    """Write some rows' norms within each prefix."""
    cdef const int64_t[::1] starts = entries.starts
    cdef const int32_t[::1] ranks = entries.places
    cdef const double[::1] values = entries.values
    cdef int64_t row, entry, prefix, n_prefixes = profile.shape[0]
    cdef Arena arena = Arena()
    cdef double* squares = <double*>arena.take(8 * n_prefixes)
    cdef double total, value
    with nogil:
        for row in range(first, last):
            for prefix in range(n_prefixes):
                squares[prefix] = 0
            for entry in range(starts[row], starts[row + 1]):
                value = values[entry] / units[row]
                squares[prefix_of(ranks[entry], n_prefixes)] += value * value
            total = 0
            for prefix in range(n_prefixes):
                total += squares[prefix]
                profile[prefix, row] = sqrt(total)


def fill_lists(
    lists, entries, const double[::1] units, int64_t first, int64_t last, int64_t[::1] ends
) -> None:
    """Append the rows of some docs to their lists, and count them in ``skips``."""
    cdef const int64_t[::1] starts = entries.starts
    cdef const int32_t[::1] ranks = entries.places, rows = lists.rows
    cdef const double[::1] values = entries.values
    cdef int32_t[::1] docs = lists.docs
    cdef float[::1] list_values = lists.values
    cdef float[:, ::1] extremes = lists.extremes
    cdef int32_t[:, ::1] skips = lists.skips
    cdef int64_t doc, row, entry, rank, skip, block_size = lists.block_size
    cdef float value
    with nogil:
        for doc in range(first, last):
            entry = starts[rows[min(doc + 4, last - 1)]]
            if entry < values.shape[0]:
                sk_prefetch(&ranks[entry])
                sk_prefetch(&values[entry])
            row, skip = rows[doc], doc // block_size + 1
            for entry in range(starts[row], starts[row + 1]):
                rank, value = ranks[entry], values[entry] / units[row]
                docs[ends[rank]], list_values[ends[rank]] = doc, value
                ends[rank] += 1
                extremes[rank, 0] = min(extremes[rank, 0], value)
                extremes[rank, 1] = max(extremes[rank, 1], value)
                if rank < skips.shape[0]:
                    skips[rank, skip] += 1

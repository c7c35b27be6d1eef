"""The two passes over the entries that build `BlockMaxLists`."""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from sknnx._core.utils.memory cimport Arena
from sknnx._core.simd cimport sk_prefetch
from sknnx.sparse._levels cimport level_of


def level_norms(
    entries, const double[::1] units, int64_t first, int64_t last, float[:, ::1] profile
) -> None:
    """Write some rows' norms within each level."""
    cdef const int64_t[::1] starts = entries.starts
    cdef const int32_t[::1] ranks = entries.places
    cdef const double[::1] values = entries.values
    cdef int64_t row, entry, level, n_levels = profile.shape[0]
    cdef Arena arena = Arena()
    cdef double* squares = <double*>arena.take(8 * n_levels)
    cdef double total, value
    with nogil:
        for row in range(first, last):
            for level in range(n_levels):
                squares[level] = 0
            for entry in range(starts[row], starts[row + 1]):
                value = values[entry] / units[row]
                squares[level_of(ranks[entry], n_levels)] += value * value
            total = 0
            for level in range(n_levels):
                total += squares[level]
                profile[level, row] = sqrt(total)


def file_rows(
    lists, entries, const double[::1] units, int64_t first, int64_t last, int64_t[::1] ends
) -> None:
    """Append the rows of some slots to their lists, and count them in ``cuts``."""
    cdef const int64_t[::1] starts = entries.starts
    cdef const int32_t[::1] ranks = entries.places, rows = lists.rows
    cdef const double[::1] values = entries.values
    cdef int32_t[::1] slots = lists.slots
    cdef float[::1] filed = lists.values
    cdef float[:, ::1] extremes = lists.extremes
    cdef int32_t[:, ::1] cuts = lists.cuts
    cdef int64_t slot, row, entry, rank, cut, tile = lists.tile
    cdef float value
    with nogil:
        for slot in range(first, last):
            entry = starts[rows[min(slot + 4, last - 1)]]
            if entry < values.shape[0]:
                sk_prefetch(&ranks[entry])
                sk_prefetch(&values[entry])
            row, cut = rows[slot], slot // tile + 1
            for entry in range(starts[row], starts[row + 1]):
                rank, value = ranks[entry], values[entry] / units[row]
                slots[ends[rank]], filed[ends[rank]] = slot, value
                ends[rank] += 1
                extremes[rank, 0] = min(extremes[rank, 0], value)
                extremes[rank, 1] = max(extremes[rank, 1], value)
                if rank < cuts.shape[0]:
                    cuts[rank, cut] += 1

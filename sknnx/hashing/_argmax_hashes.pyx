"""The hash functions that pick a best value, and the runners-up for multi-probe."""

from cython cimport floating
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint8_t, uint64_t

from sknnx._core.ranking.heap cimport Neighbor, heap_clear, heap_offer, heap_sort
from sknnx._core.utils.memory cimport Arena
from sknnx._core.utils.random cimport scramble

import numpy as np

from sknnx._core.utils.threads import stop_flag


def nearest_vertices(const float[:, ::1] rotated, int64_t n_choices) -> tuple:
    """Each row's nearest signed axes, 2 i for +e_i and 2 i + 1 for -e_i, with costs."""
    cdef int64_t i, j, axis, n = rotated.shape[0]
    choices = np.empty((n, n_choices), np.int64), np.empty((n, n_choices), np.float32)
    cdef int64_t[:, ::1] values = choices[0]
    cdef float[:, ::1] costs = choices[1]
    cdef Arena arena = Arena()
    cdef Neighbor* best = <Neighbor*>arena.take(n_choices * sizeof(Neighbor))
    with nogil:
        for i in range(n):
            heap_clear(best, n_choices)
            for j in range(rotated.shape[1]):
                if -fabs(rotated[i, j]) < best[0].distance:
                    heap_offer(best, n_choices, -fabs(rotated[i, j]), j)
            heap_sort(best, n_choices)
            for j in range(n_choices):
                axis = best[j].index
                if axis < 0:  # Past the last axis comes the winner's opposite.
                    values[i, j], costs[i, j] = values[i, 0] ^ 1, 4 * best[0].distance ** 2
                    continue
                values[i, j] = 2 * axis + (rotated[i, axis] < 0)
                costs[i, j] = (best[j].distance - best[0].distance) ** 2
    return choices


def nearest_cells(
    const floating[:, :] heights, double unit, const double[::1] phases, int64_t n_choices
) -> tuple:
    """The cell of each ``unit * height + phase``; with 3 choices, those beside it too."""
    shape = (heights.shape[0], heights.shape[1], n_choices)
    choices = np.empty(shape, np.int64), np.zeros(shape, np.float32)
    cdef int64_t[:, :, ::1] values = choices[0]
    cdef float[:, :, ::1] costs = choices[1]
    cdef int64_t i, j, cell, step
    cdef double value, offset
    with nogil:
        for i in range(heights.shape[0]):
            for j in range(heights.shape[1]):
                value = min(max(unit * heights[i, j] + phases[j], -2.0 ** 62), 2.0 ** 62)
                cell = <int64_t>value
                cell = values[i, j, 0] = cell - (value < cell)
                if n_choices > 1:
                    offset = value - cell - 0.5
                    step, offset = 1 - 2 * (offset < 0), fabs(offset)
                    values[i, j, 1], costs[i, j, 1] = cell + step, (0.5 - offset) ** 2
                    values[i, j, 2], costs[i, j, 2] = cell - step, (0.5 + offset) ** 2
    return choices


def first_members(
    const int64_t[::1] starts,
    const int64_t[::1] columns,
    const uint64_t[::1] salts,
    int64_t n_choices,
) -> tuple:
    """Each set's first columns in the random order of each salt; -1 past its last."""
    cdef int64_t i, h, j, entry, n = starts.shape[0] - 1
    shape = (n, salts.shape[0], n_choices)
    choices = np.empty(shape, np.int64), np.empty(shape, np.float32)
    cdef int64_t[:, :, ::1] values = choices[0]
    cdef float[:, :, ::1] costs = choices[1]
    cdef const uint8_t[::1] stop = stop_flag()
    cdef Arena arena = Arena()
    cdef Neighbor* best = <Neighbor*>arena.take(n_choices * sizeof(Neighbor))
    cdef double value
    with nogil:
        for i in range(n):
            for h in range(0 if stop[0] else salts.shape[0]):
                heap_clear(best, n_choices)
                for entry in range(starts[i], starts[i + 1]):
                    value = <int64_t>(scramble(scramble(columns[entry]) + salts[h]) >> 11)
                    value *= 2.0 ** -53
                    if value < best[0].distance:
                        heap_offer(best, n_choices, value, columns[entry])
                heap_sort(best, n_choices)
                # A runner-up wins if the neighbour lacks all before it, and has no
                # member of its own that early.
                for j in range(n_choices):
                    values[i, h, j], costs[i, h, j] = best[j].index, INFINITY if j else 0
                    if j and best[j].index >= 0:
                        value = best[j].distance - best[0].distance
                        costs[i, h, j] = j + value * (starts[i + 1] - starts[i]) / 2
    return choices

"""How each binary tree describes a node and cuts it at the median.

The regions, for images of width w:

    box     lower corner (w), upper corner (w), the cut's axis, the cut's place
    ball    centre (w), radius
    shells  the vantage point's slot, then each half's least and greatest gap
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from sknnx._core.utils.memory cimport Arena
from sknnx._core.distances.row_reader cimport RowReader
from sknnx._core.distances.computer cimport DistanceComputer
from sknnx._core.ranking.select cimport draw_below, select

from sknnx._core.distances.computer import make_computer
from sknnx._core.utils.threads import stop_flag

cdef int64_t N_VANTAGE_TRIALS = 6, N_WITNESSES = 24


@cython.final
cdef class Splitter:
    cdef RowReader images
    cdef Arena arena
    cdef int32_t[::1] rows
    cdef double[::1] keys
    cdef const int64_t[::1] borders
    cdef double[:, ::1] regions
    cdef const uint8_t[::1] stop
    cdef int64_t width, first, middle, last
    cdef double* scratch
    cdef bint is_last, is_double

    def __init__(self, level):
        self.images, self.arena, self.stop = RowReader(level.images), Arena(), stop_flag()
        self.rows, self.keys, self.borders = level.rows, level.keys, level.borders
        self.regions, self.is_last = level.regions, level.is_last
        self.width = self.images.d
        self.is_double = self.images.kind == b"f" and self.images.itemsize == 8
        self.scratch = <double*>self.arena.take(8 * self.width)

    cdef inline double* enter(self, int64_t node) noexcept nogil:
        self.first, self.middle = self.borders[2 * node], self.borders[2 * node + 1]
        self.last = self.borders[2 * node + 2]
        return &self.regions[node, 0]

    cdef inline const double* image(self, int64_t slot) noexcept nogil:
        if self.is_double:
            return <const double*>(self.images.data + self.rows[slot] * self.images.stride)
        self.images.load(self.rows[slot], self.scratch)
        return self.scratch

    cdef int64_t enclose(self, double* lower, double* upper) noexcept nogil:
        """Find the node's box; return its widest axis."""
        cdef int64_t slot, j, widest = 0, width = self.width
        cdef const double* image
        for j in range(width):
            lower[j], upper[j] = INFINITY, -INFINITY
        for slot in range(self.first, self.last):
            if self.stop[0]:
                break
            image = self.image(slot)
            for j in range(width):
                lower[j], upper[j] = min(image[j], lower[j]), max(image[j], upper[j])
        for j in range(width):
            if upper[j] - lower[j] > upper[widest] - lower[widest]:
                widest = j
        return widest

    cdef void cut_across(self, int64_t axis) noexcept nogil:
        cdef int64_t slot
        for slot in range(self.first, self.last):
            if self.stop[0]:
                return
            self.keys[slot] = self.image(slot)[axis]
        select(&self.keys[0], &self.rows[0], self.first, self.last, self.middle)

    cdef void measure(self, DistanceComputer computer, int64_t origin) noexcept nogil:
        """Make the keys the gaps from one of the ruler's queries."""
        cdef int64_t slot
        computer.set_query(origin)
        for slot in range(self.first, self.last):
            self.keys[slot] = 0 if self.stop[0] else computer.distance(self.rows[slot])

    cdef (double, double) key_range(self, int64_t first, int64_t last) noexcept nogil:
        cdef double least = INFINITY, greatest = -INFINITY
        cdef int64_t slot
        for slot in range(first, last):
            least, greatest = min(self.keys[slot], least), max(self.keys[slot], greatest)
        return least, greatest

    cdef int32_t choose_vantage(self, DistanceComputer computer, uint64_t state) noexcept nogil:
        """Of a few rows, the one whose gaps to a few others vary most."""
        cdef int64_t size = self.last - self.first
        cdef int64_t n_witnesses = min(N_WITNESSES, size // 8)
        cdef int32_t row, best = self.rows[self.first + draw_below(&state, size)]
        cdef double gap, total, squares, widest = 0
        for _ in range(N_VANTAGE_TRIALS if n_witnesses > 3 else 0):
            row, total, squares = self.rows[self.first + draw_below(&state, size)], 0, 0
            computer.set_query(row)
            for _ in range(n_witnesses):
                gap = computer.distance(self.rows[self.first + draw_below(&state, size)])
                total, squares = total + gap, squares + gap * gap
            if squares - total * total / n_witnesses > widest:
                best, widest = row, squares - total * total / n_witnesses
        return best


def split_boxes(level, slice nodes, bint takes_turns) -> None:
    cdef Splitter splitter = Splitter(level)
    cdef int64_t node, axis, first = nodes.start, last = nodes.stop
    cdef int64_t width = splitter.width, turn = level.depth % width
    cdef double* box
    with nogil:
        for node in range(first, last):
            box = splitter.enter(node)
            axis = splitter.enclose(box, box + width)
            if not splitter.is_last:
                axis = turn if takes_turns else axis
                splitter.cut_across(axis)
                box[2 * width] = axis
                box[2 * width + 1] = splitter.key_range(splitter.first, splitter.middle)[1]


def split_balls(level, slice nodes) -> None:
    cdef Splitter splitter = Splitter(level)
    cdef int64_t node, slot, j, first = nodes.start, last = nodes.stop
    cdef int64_t width = splitter.width
    cdef DistanceComputer computer = make_computer(
        level.space.geometry, level.images, level.regions[:, :width]
    )
    cdef double* box = <double*>splitter.arena.take(16 * width)
    cdef double* ball
    cdef const double* image
    with nogil:
        for node in range(first, last):
            ball = splitter.enter(node)
            for slot in range(splitter.first, splitter.last):
                if splitter.stop[0]:
                    break
                image = splitter.image(slot)
                for j in range(width):
                    ball[j] += image[j]
            for j in range(width):
                ball[j] /= splitter.last - splitter.first
            splitter.measure(computer, node)
            ball[width] = splitter.key_range(splitter.first, splitter.last)[1]
            if not splitter.is_last:
                splitter.cut_across(splitter.enclose(box, box + width))


def split_shells(level, slice nodes, uint64_t seed) -> None:
    if level.is_last:
        return
    cdef Splitter splitter = Splitter(level)
    cdef DistanceComputer computer = make_computer(level.space.geometry, level.images, level.images)
    cdef int64_t node, first = nodes.start, last = nodes.stop
    cdef double* shells
    cdef int32_t vantage
    with nogil:
        for node in range(first, last):
            shells = splitter.enter(node)
            vantage = splitter.choose_vantage(computer, seed + splitter.middle)
            splitter.measure(computer, vantage)
            select(
                &splitter.keys[0],
                &splitter.rows[0],
                splitter.first,
                splitter.last,
                splitter.middle,
            )
            shells[0] = vantage
            shells[1], shells[2] = splitter.key_range(splitter.first, splitter.middle)
            shells[3], shells[4] = splitter.key_range(splitter.middle, splitter.last)
    computer.check()

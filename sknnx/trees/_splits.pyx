"""Building the k-d, ball and vantage-point trees: how each describes and halves a node.

The regions, for points of dimension d:

    box     lower corner (d), upper corner (d), the cut's axis, the cut's threshold
    ball    centre (d), radius
    shells  the vantage point's slot, then each half's least and greatest distance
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

cdef int64_t N_VANTAGE_CANDIDATES = 6, N_SAMPLES = 24


@cython.final
cdef class Splitter:
    cdef RowReader points
    cdef Arena arena
    cdef int32_t[::1] rows
    cdef double[::1] keys
    cdef const int64_t[::1] borders
    cdef double[:, ::1] regions
    cdef const uint8_t[::1] stop
    cdef int64_t dim, first, middle, last
    cdef double* scratch
    cdef bint is_last, is_double

    def __init__(self, task):
        self.points, self.arena, self.stop = RowReader(task.points), Arena(), stop_flag()
        self.rows, self.keys, self.borders = task.rows, task.keys, task.borders
        self.regions, self.is_last = task.regions, task.is_last
        self.dim = self.points.d
        self.is_double = self.points.kind == b"f" and self.points.itemsize == 8
        self.scratch = <double*>self.arena.take(8 * self.dim)

    cdef inline double* enter(self, int64_t node) noexcept nogil:
        self.first, self.middle = self.borders[2 * node], self.borders[2 * node + 1]
        self.last = self.borders[2 * node + 2]
        return &self.regions[node, 0]

    cdef inline const double* point(self, int64_t slot) noexcept nogil:
        if self.is_double:
            return <const double*>(self.points.data + self.rows[slot] * self.points.stride)
        self.points.load(self.rows[slot], self.scratch)
        return self.scratch

    cdef int64_t enclose(self, double* lower, double* upper) noexcept nogil:
        """Find the node's box; return its widest axis."""
        cdef int64_t slot, j, widest = 0, dim = self.dim
        cdef const double* point
        for j in range(dim):
            lower[j], upper[j] = INFINITY, -INFINITY
        for slot in range(self.first, self.last):
            if self.stop[0]:
                break
            point = self.point(slot)
            for j in range(dim):
                lower[j], upper[j] = min(point[j], lower[j]), max(point[j], upper[j])
        for j in range(dim):
            if upper[j] - lower[j] > upper[widest] - lower[widest]:
                widest = j
        return widest

    cdef void cut_across(self, int64_t axis) noexcept nogil:
        cdef int64_t slot
        for slot in range(self.first, self.last):
            if self.stop[0]:
                return
            self.keys[slot] = self.point(slot)[axis]
        self.cut_at_median()

    cdef inline void cut_at_median(self) noexcept nogil:
        select(&self.keys[0], &self.rows[0], self.first, self.last, self.middle)

    cdef void measure(self, DistanceComputer computer, int64_t origin) noexcept nogil:
        """Make the keys the distances from one of the computer's queries."""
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

    cdef int32_t choose_vantage(
        self, DistanceComputer computer, uint64_t state
    ) noexcept nogil:
        """Of a few rows, the one whose distances to a few others vary most."""
        cdef int64_t size = self.last - self.first
        cdef int64_t n_samples = min(N_SAMPLES, size // 8)
        cdef const int32_t* rows = &self.rows[self.first]
        cdef int32_t row, best = rows[draw_below(&state, size)]
        cdef double distance, total, squares, widest = 0
        for _ in range(N_VANTAGE_CANDIDATES if n_samples > 3 else 0):
            row, total, squares = rows[draw_below(&state, size)], 0, 0
            computer.set_query(row)
            for _ in range(n_samples):
                distance = computer.distance(rows[draw_below(&state, size)])
                total, squares = total + distance, squares + distance * distance
            if squares - total * total / n_samples > widest:
                best, widest = row, squares - total * total / n_samples
        return best


def split_boxes(task, slice nodes, bint takes_turns) -> None:
    cdef Splitter splitter = Splitter(task)
    cdef int64_t node, axis, first = nodes.start, last = nodes.stop
    cdef int64_t dim = splitter.dim, turn = task.depth % dim
    cdef double* box
    with nogil:
        for node in range(first, last):
            box = splitter.enter(node)
            axis = splitter.enclose(box, box + dim)
            if not splitter.is_last:
                axis = turn if takes_turns else axis
                splitter.cut_across(axis)
                box[2 * dim] = axis
                box[2 * dim + 1] = splitter.key_range(splitter.first, splitter.middle)[1]


def split_balls(task, slice nodes) -> None:
    cdef Splitter splitter = Splitter(task)
    cdef int64_t node, slot, j, first = nodes.start, last = nodes.stop
    cdef int64_t dim = splitter.dim
    cdef DistanceComputer computer = make_computer(
        task.space.geometry, task.points, task.regions[:, :dim]
    )
    cdef double* box = <double*>splitter.arena.take(16 * dim)
    cdef double* ball
    cdef const double* point
    with nogil:
        for node in range(first, last):
            ball = splitter.enter(node)
            for slot in range(splitter.first, splitter.last):
                if splitter.stop[0]:
                    break
                point = splitter.point(slot)
                for j in range(dim):
                    ball[j] += point[j]
            for j in range(dim):
                ball[j] /= splitter.last - splitter.first
            splitter.measure(computer, node)
            ball[dim] = splitter.key_range(splitter.first, splitter.last)[1]
            if not splitter.is_last:
                splitter.cut_across(splitter.enclose(box, box + dim))


def split_shells(task, slice nodes, uint64_t seed) -> None:
    if task.is_last:
        return
    cdef Splitter splitter = Splitter(task)
    cdef DistanceComputer computer = make_computer(
        task.space.geometry, task.points, task.points
    )
    cdef int64_t node, first = nodes.start, last = nodes.stop
    cdef double* shells
    cdef int32_t vantage
    with nogil:
        for node in range(first, last):
            shells = splitter.enter(node)
            vantage = splitter.choose_vantage(computer, seed + splitter.middle)
            splitter.measure(computer, vantage)
            splitter.cut_at_median()
            shells[0] = vantage
            shells[1], shells[2] = splitter.key_range(splitter.first, splitter.middle)
            shells[3], shells[4] = splitter.key_range(splitter.middle, splitter.last)
    computer.check()

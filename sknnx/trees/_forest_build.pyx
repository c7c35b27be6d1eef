"""Growing one tree of a forest: each node is cut at a fractile along some direction."""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memmove, memset

from sknnx._core.utils.memory cimport Arena
from sknnx._core.ranking.select cimport draw_below, select
from sknnx._core.simd cimport current_kernels, sk_kernels, sk_prefetch
from sknnx.trees._planes cimport LEAF, Cut, Directions, open_directions, project

import numpy as np

from sknnx._core.utils.threads import stop_flag

CUT = np.dtype(
    [("threshold", "f4"), ("direction", "i4"), ("first", "i4"), ("second", "i4")]
)

cdef enum:
    N_SAMPLES = 48
    N_POWER_STEPS = 3
    N_MARGIN_STEPS = 12


cdef struct Task:
    int64_t node, depth, first, last


cpdef int64_t spilled_size(int64_t size, double overlap) noexcept nogil:
    """The rows in each child of a spill tree's node."""
    return min(max(<int64_t>((0.5 + overlap) * size), (size + 1) // 2), size - 1)


cdef inline void add_scaled(float* y, float a, const float* x, int64_t n) noexcept nogil:
    cdef int64_t j
    for j in range(n):
        y[j] += a * x[j]


@cython.final
cdef class SplitLearner:
    """Fits directions to a small sample of a node's rows, which keeps trees unlike."""

    cdef Arena arena
    cdef const sk_kernels* kernels
    cdef int64_t dim, size
    cdef float* sample
    cdef float* step
    cdef double[N_SAMPLES] keys
    cdef int32_t[N_SAMPLES] order

    def __init__(self, int64_t dim):
        self.arena, self.kernels, self.dim = Arena(), current_kernels(), dim
        self.sample = <float*>self.arena.take(4 * N_SAMPLES * dim)
        self.step = <float*>self.arena.take(4 * dim)

    cdef void take(self, const float* vector) noexcept nogil:
        memcpy(self.sample + self.size * self.dim, vector, 4 * self.dim)
        self.size += 1

    cdef void standardize(self) noexcept nogil:
        """Centre the sample and scale it to about 1, far from overflow."""
        cdef int64_t i, j, dim = self.dim
        cdef float* sample = self.sample
        cdef float largest = 0
        memset(self.step, 0, 4 * dim)
        for i in range(self.size):
            add_scaled(self.step, 1.0 / self.size, sample + i * dim, dim)
        for i in range(self.size):
            add_scaled(sample + i * dim, -1, self.step, dim)
            largest = max(self.along(i, sample + i * dim), largest)
        largest = 1 / sqrt(largest) if largest > 0 else 1
        for j in range(self.size * dim):
            sample[j] *= largest

    cdef inline float along(self, int64_t i, const float* direction) noexcept nogil:
        return self.kernels.dot(self.sample + i * self.dim, direction, self.dim)

    cdef void normalize(self, float* direction) noexcept nogil:
        cdef float norm = sqrt(self.kernels.dot(direction, direction, self.dim))
        cdef int64_t j
        for j in range(self.dim):
            direction[j] = direction[j] / norm if norm > 0 else j == 0

    cdef void principal(self, float* direction) noexcept nogil:
        """Power iteration, from the first sampled row."""
        cdef int64_t i, dim = self.dim
        self.standardize()
        memcpy(direction, self.sample, 4 * dim)
        for _ in range(N_POWER_STEPS):
            self.normalize(direction)
            memset(self.step, 0, 4 * dim)
            for i in range(self.size):
                add_scaled(self.step, self.along(i, direction), self.sample + i * dim, dim)
            memcpy(direction, self.step, 4 * dim)
        self.normalize(direction)

    cdef void widen_margin(self, float* direction, double fractile) noexcept nogil:
        """Turn a direction until the two sides of its cut lie farthest apart.

        That direction joins the nearest points of the sides' convex hulls. Gilbert's
        algorithm approaches it, from the difference of the sides' means.
        """
        cdef int64_t i, j, low, high, dim = self.dim
        cdef int64_t cut = min(max(<int64_t>(fractile * self.size), 1), self.size - 1)
        cdef float progress, length, weight
        for i in range(self.size):
            self.keys[i], self.order[i] = self.along(i, direction), i
        select(self.keys, self.order, 0, self.size, cut)
        memset(direction, 0, 4 * dim)
        for i in range(self.size):
            weight = -1.0 / cut if i < cut else 1.0 / (self.size - cut)
            add_scaled(direction, weight, self.sample + self.order[i] * dim, dim)
        for _ in range(N_MARGIN_STEPS):
            low, high = 0, cut  # The rows of either side that lie nearest the other.
            for i in range(self.size):
                self.keys[i] = self.along(self.order[i], direction)
                if i < cut and self.keys[i] > self.keys[low]:
                    low = i
                if i > cut and self.keys[i] < self.keys[high]:
                    high = i
            low, high = self.order[low] * dim, self.order[high] * dim
            for j in range(dim):
                self.step[j] = self.sample[high + j] - self.sample[low + j] - direction[j]
            length = self.kernels.dot(self.step, self.step, dim)
            progress = -self.kernels.dot(self.step, direction, dim)
            if not (progress > 0 and length > 0):
                break
            add_scaled(direction, min(progress / length, 1), self.step, dim)
        self.normalize(direction)


@cython.final
cdef class TreeBuilder:
    """Grows depth first, so that a small node's rows stay in cache for its whole subtree.

    The rows of the pending nodes lie on a stack too, where a spill has room to repeat some.
    """

    cdef const sk_kernels* kernels
    cdef const float[:, ::1] vectors
    cdef const uint8_t[::1] is_held_out, stop
    cdef float[:, ::1] weights
    cdef Directions directions
    cdef SplitLearner learner
    cdef int32_t[::1] pending
    cdef double[::1] keys
    cdef uint64_t state
    cdef double overlap
    cdef bint spills, widens
    cdef int64_t leaf_size, n_learnt
    cdef object shape

    def __init__(self, shape, vectors, is_held_out, weights, columns, uint64_t seed):
        """``weights`` has a line for each depth, or room for one for each node."""
        self.shape, self.vectors, self.is_held_out = shape, vectors, is_held_out
        self.kernels, self.stop, self.state = current_kernels(), stop_flag(), seed
        self.weights, self.directions = weights, open_directions(weights, columns)
        self.leaf_size, self.spills = shape.leaf_size, shape.overlap is not None
        self.overlap, self.widens = shape.overlap or 0, shape.directions == "max_margin"
        self.learner = SplitLearner(vectors.shape[1]) if shape.learns else None
        self.keys = np.empty(len(vectors))
        self.pending = np.empty(len(vectors) * (1 + self.spills * shape.height), np.int32)

    def grow(self) -> tuple:
        """Return the cuts, and the leaves' rows."""
        cuts = np.empty(2 * self.shape.most_leaves, CUT)
        rows = np.empty(self.shape.n_slots, np.int32)
        cdef Cut[::1] nodes = cuts
        cdef int32_t[::1] slots = rows
        cdef Arena arena = Arena()
        cdef Task* stack = <Task*>arena.take((self.shape.height + 2) * sizeof(Task))
        cdef int64_t i, size, n_tasks = 1, n_nodes = 1, n_slots = 0
        cdef Task task
        with nogil:
            for i in range(self.vectors.shape[0]):
                self.pending[i] = i
            stack[0] = Task(0, 0, 0, self.vectors.shape[0])
            while n_tasks and not self.stop[0]:
                n_tasks -= 1
                task = stack[n_tasks]
                size = task.last - task.first
                if size > self.leaf_size:
                    nodes[task.node] = self.split(task, n_nodes, stack + n_tasks)
                    n_nodes, n_tasks = n_nodes + 2, n_tasks + 2
                    continue
                memcpy(&slots[n_slots], &self.pending[task.first], 4 * size)
                nodes[task.node] = Cut(0, LEAF, n_slots, n_slots + size)
                n_slots += size
        return cuts[:n_nodes].copy(), rows

    cdef Cut split(self, Task task, int64_t child, Task* children) noexcept nogil:
        cdef int32_t* rows = &self.pending[task.first]
        cdef double* keys = &self.keys[0]
        cdef int64_t i, size = task.last - task.first
        cdef double fractile = 0.5, below = -INFINITY, above = INFINITY
        if not self.spills:
            fractile = 0.25 + draw_below(&self.state, 1 << 24) / 2.0 ** 25
        cdef int64_t direction = self.choose(rows, size, task.depth, fractile)
        self.measure(rows, size, direction)
        cdef int64_t cut = min(max(<int64_t>(fractile * size + 0.5), 1), size - 1)
        select(keys, rows, 0, size, cut)
        for i in range(cut):
            below = max(keys[i], below)
        for i in range(cut, size):
            above = min(keys[i], above)
        cdef float threshold = (below + above) / 2
        if threshold == above:  # Neighbouring floats have no middle.
            threshold = below

        cdef int64_t first_size = cut, second_size = size - cut
        if self.spills:
            first_size = second_size = spilled_size(size, self.overlap)
            select(keys, rows, 0, cut, size - second_size)
            select(keys, rows, cut, size, first_size)
            memmove(rows + first_size, rows + size - second_size, 4 * second_size)
        cdef int64_t middle = task.first + first_size
        children[0] = Task(child, task.depth + 1, task.first, middle)
        children[1] = Task(child + 1, task.depth + 1, middle, middle + second_size)
        return Cut(threshold, direction, child, child + 1)

    cdef int64_t choose(
        self, const int32_t* rows, int64_t size, int64_t depth, double fractile
    ) noexcept nogil:
        if self.directions.weights == NULL:
            return draw_below(&self.state, self.vectors.shape[1])
        if self.learner is None:  # A path meets independent directions: that is enough.
            return depth
        cdef int64_t row, n_draws = min(N_SAMPLES, 2 * size)
        self.learner.size = 0
        for _ in range(n_draws):
            row = rows[draw_below(&self.state, size)]
            if not self.is_held_out[row]:
                self.learner.take(&self.vectors[row, 0])
        while self.learner.size < 2:
            self.learner.take(&self.vectors[rows[self.learner.size], 0])
        self.learner.principal(&self.weights[self.n_learnt, 0])
        if self.widens:
            self.learner.widen_margin(&self.weights[self.n_learnt, 0], fractile)
        self.n_learnt += 1
        return self.n_learnt - 1

    cdef void measure(self, const int32_t* rows, int64_t size, int64_t line) noexcept nogil:
        cdef int64_t i, j, dim = self.vectors.shape[1]
        cdef bint is_axis = self.directions.weights == NULL
        cdef int64_t ahead = 16 if is_axis else 1 + 512 // dim
        cdef const float* coming
        for i in range(size):
            coming = &self.vectors[rows[min(i + ahead, size - 1)], 0]
            if is_axis:
                sk_prefetch(coming + line)
            else:
                for j in range(0, dim, 16):
                    sk_prefetch(coming + j)
            self.keys[i] = 0 if self.stop[0] else project(
                self.kernels, self.directions, line, &self.vectors[rows[i], 0]
            )

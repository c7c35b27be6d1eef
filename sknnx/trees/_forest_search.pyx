"""Choosing a query's leaves in a forest: its own in each tree, then others by priority.

A leaf's cost is the sum of the squared distances from the query to the planes that must
be crossed to reach it. All trees share one queue.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t

from sknnx._core.ranking.vote_counter cimport VoteCounter
from sknnx._core.ranking.bucket_queue cimport (
    BucketQueue, Entry, new_queue, queue_clear, queue_pop, queue_push
)
from sknnx._core.simd cimport sk_prefetch
from sknnx.trees._planes cimport LEAF, Cut, Directions, open_directions, project

cdef enum:
    N_PATHS = 8  # Descents advance together, so that each fetches while the others compute.


cdef struct Path:
    float cost
    int64_t tree
    int32_t node


@cython.final
cdef class LeafSearch(VoteCounter):
    cdef object forest
    cdef const float[:, ::1] vectors
    cdef const Cut[::1] cuts
    cdef const int64_t[:, ::1] starts
    cdef Directions directions
    cdef BucketQueue queue

    def __init__(self, forest, computer, vectors, int64_t n_leaves):
        VoteCounter.__init__(self, computer, forest.rows, n_leaves)
        self.forest, self.vectors = forest, vectors
        self.cuts, self.starts = forest.cuts, forest.starts
        self.directions = open_directions(forest.weights, forest.columns)
        size = min(n_leaves * forest.shape.height, len(forest.cuts)) + 1
        self.queue = new_queue(self.arena, size)

    cdef void gather(self, int64_t query) noexcept nogil:
        cdef int64_t i, n_paths, n_trees = self.starts.shape[0]
        cdef Path[N_PATHS] paths
        cdef Entry entry
        queue_clear(&self.queue)
        while self.n_buckets < self.max_buckets and not self.stop[0]:
            n_paths = min(N_PATHS, self.max_buckets - self.n_buckets)
            if self.n_buckets < n_trees:
                n_paths = min(n_paths, n_trees - self.n_buckets)
                for i in range(n_paths):
                    paths[i] = Path(0, self.n_buckets + i, 0)
            else:
                n_paths = min(n_paths, self.queue.size, n_trees)
                for i in range(n_paths):
                    entry = queue_pop(&self.queue)
                    paths[i] = Path(entry.cost, entry.item >> 32, <int32_t>entry.item)
            if n_paths == 0:
                return
            self.descend(&self.vectors[query, 0], paths, n_paths)

    cdef void descend(
        self, const float* vector, Path* paths, int64_t n_paths
    ) noexcept nogil:
        cdef int64_t i, first
        cdef double margin
        cdef Cut cut
        cdef Path* path
        while n_paths:
            for i in range(n_paths - 1, -1, -1):
                path = paths + i
                if i:
                    self.fetch(path - 1)
                cut = self.cuts[self.starts[path.tree, 0] + path.node]
                if cut.direction == LEAF:
                    first = self.starts[path.tree, 1]
                    self.add(first + cut.first, first + cut.second)
                    n_paths -= 1
                    paths[i] = paths[n_paths]
                    continue
                sk_prefetch(&self.cuts[self.starts[path.tree, 0] + cut.first])
                first = self.starts[path.tree, 2] + cut.direction
                margin = project(self.computer.kernels, self.directions, first, vector)
                margin -= cut.threshold
                path.node = cut.first + (margin > 0)
                if self.max_buckets > self.starts.shape[0]:
                    queue_push(
                        &self.queue,
                        path.cost + margin * margin,
                        path.tree << 32 | cut.second - (margin > 0),
                    )

    cdef inline void fetch(self, const Path* path) noexcept nogil:
        cdef int64_t j, length = self.directions.length
        cdef int64_t which = self.cuts[self.starts[path.tree, 0] + path.node].direction
        if which != LEAF and self.directions.weights != NULL:
            which += self.starts[path.tree, 2]
            for j in range(0, length, 16):
                sk_prefetch(self.directions.weights + which * length + j)

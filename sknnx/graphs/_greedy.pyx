"""The book's greedy search, on a sparse graph of any degrees and by true distances.

The beam search rounds its scores to float32 and bounds each node's links. Neither will
do where the answer must be exact and a node may have any number of links.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t

from sknnx._core.ranking.heap cimport Neighbor, heap_clear, heap_offer, heap_write, precedes
from sknnx._core.distances.computer cimport DistanceComputer

import numpy as np

from sknnx._core.utils.threads import stop_flag


@cython.final
cdef class Greedy:
    """Searches for the computer's queries. For one thread at a time."""

    cdef DistanceComputer computer
    cdef const int64_t[::1] indptr, indices
    cdef const uint8_t[::1] stop
    cdef int64_t[::1] visited, expanded
    cdef uint8_t[::1] is_visited
    cdef Neighbor* best
    cdef Neighbor* waiting  # Those of the best that are not expanded yet, descending.
    cdef int64_t k, n_visited, n_waiting, n_expanded

    def __init__(self, DistanceComputer computer, indptr, indices, int64_t k):
        self.computer, self.indptr, self.indices, self.k = computer, indptr, indices, k
        self.visited, self.expanded = np.empty((2, computer.n), np.int64)
        self.is_visited, self.stop = np.zeros(computer.n, np.uint8), stop_flag()
        self.best = <Neighbor*>computer.arena.take(k * sizeof(Neighbor))
        self.waiting = <Neighbor*>computer.arena.take(computer.n * sizeof(Neighbor))

    @property
    def path(self) -> np.ndarray:
        """The nodes that the last walk expanded, in order."""
        return np.array(self.expanded[:self.n_expanded])

    cdef inline void visit(self, int64_t node) noexcept nogil:
        if self.is_visited[node]:
            return
        self.is_visited[node], self.visited[self.n_visited] = True, node
        self.n_visited += 1
        cdef Neighbor new = Neighbor(self.computer.distance(node), node)
        cdef int64_t rank = self.n_waiting
        if precedes(new, self.best[0]):
            heap_offer(self.best, self.k, new.distance, node)
            while rank and precedes(self.waiting[rank - 1], new):
                self.waiting[rank] = self.waiting[rank - 1]
                rank -= 1
            self.waiting[rank] = new
            self.n_waiting += 1

    cdef void walk(self, const int64_t[::1] starts) noexcept nogil:
        cdef int64_t j
        cdef Neighbor nearest
        heap_clear(self.best, self.k)
        self.n_visited = self.n_waiting = self.n_expanded = 0
        for j in range(starts.shape[0]):
            self.visit(starts[j])
        while self.n_waiting and not self.stop[0]:
            self.n_waiting -= 1
            nearest = self.waiting[self.n_waiting]
            if precedes(self.best[0], nearest):
                break
            self.expanded[self.n_expanded] = nearest.index
            self.n_expanded += 1
            for j in range(self.indptr[nearest.index], self.indptr[nearest.index + 1]):
                self.visit(self.indices[j])
        for j in range(self.n_visited):
            self.is_visited[self.visited[j]] = False

    def search(
        self,
        const int64_t[::1] starts,
        const int64_t[::1] borders,
        double[:, ::1] distances,
        int64_t[:, ::1] indices,
    ) -> None:
        """Walk from each run of starts between two borders, and merge what is found."""
        cdef int64_t query, part, j, k = distances.shape[1]
        cdef Neighbor* merged = <Neighbor*>self.computer.arena.take(k * sizeof(Neighbor))
        with nogil:
            for query in range(self.computer.n_queries):
                self.computer.set_query(query)
                heap_clear(merged, k)
                for part in range(borders.shape[0] - 1):
                    self.walk(starts[borders[part]:borders[part + 1]])
                    for j in range(self.k):
                        heap_offer(merged, k, self.best[j].distance, self.best[j].index)
                heap_write(merged, k, &distances[query, 0], &indices[query, 0])

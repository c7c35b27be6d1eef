"""NN-descent: a neighbour of a neighbour is likely to be a neighbour.

Every node keeps its best candidates so far. A join introduces the members of a small
group to each other: first the leaves of random trees, then each node's neighbours.
A list ends as the best of all that it was offered, in whatever order, so the threads
that share the lists do not affect the result.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memmove

from sknnx._core.utils.random cimport scramble
from sknnx._core.simd cimport sk_prefetch
from sknnx.graphs._node_distance cimport (
    NodeDistance, make_entry, node_of, rank_of, score_of
)
from sknnx.graphs._simd cimport sk_lock, sk_unlock

import numpy as np

from sknnx._core.utils.threads import stop_flag

cdef enum:
    BATCH = 256


@cython.final
cdef class RandomTree:
    """A random tree: each node goes with the nearer of two that are drawn."""

    cdef NodeDistance left, right
    cdef int32_t[::1] order, spare
    cdef uint8_t[::1] is_first
    cdef const uint8_t[::1] stop
    cdef int64_t leaf_size

    def __init__(self, nodes, int64_t n, int64_t leaf_size):
        self.left, self.right = NodeDistance(nodes, True), NodeDistance(nodes, True)
        self.order, self.spare = np.arange(n, dtype=np.int32), np.empty(n, np.int32)
        self.is_first, self.leaf_size = np.zeros(n, np.uint8), leaf_size
        self.stop = stop_flag()

    def grow(self, uint64_t seed) -> tuple:
        """The nodes leaf by leaf, and the borders of the leaves."""
        with nogil:
            self.split(0, self.order.shape[0], seed)
        borders = np.append(np.flatnonzero(self.is_first), self.order.shape[0])
        return np.asarray(self.order), borders

    cdef void split(self, int64_t first, int64_t n, uint64_t seed) noexcept nogil:
        cdef int64_t n_left
        while n > self.leaf_size and not self.stop[0]:
            seed = scramble(seed + 1)
            n_left = self.part(&self.order[first], n, seed)
            if min(n_left, n - n_left) <= n // 256:  # Ties or an outlier.
                n_left = n // 2
            self.split(first, n_left, ~seed)
            first, n = first + n_left, n - n_left
        self.is_first[first] = True

    cdef int64_t part(self, int32_t* nodes, int64_t n, uint64_t seed) noexcept nogil:
        cdef float[BATCH] to_left, to_right
        cdef int64_t i, size, done = 0, n_left = 0, n_right = 0
        cdef int32_t node
        self.left.set_node(nodes[seed % n])
        self.right.set_node(nodes[(seed % n + 1 + (seed >> 32) % (n - 1)) % n])
        while done < n:
            size = min(n - done, 16)
            self.left.score_fetching(
                nodes + done, size, nodes + done + size, n - done - size, to_left
            )
            self.right.score(nodes + done, size, to_right)
            for i in range(size):
                node = nodes[done + i]
                nodes[n_left] = self.spare[n_right] = node
                n_left += to_left[i] < to_right[i]
                n_right = done + i + 1 - n_left
            done += size
        memmove(nodes + n_left, &self.spare[0], 4 * n_right)
        return n_left


@cython.final
cdef class NeighborLists:
    """Each node's best candidates, as ascending entries. Joined ones are marked."""

    cdef object nodes
    cdef int64_t[:, ::1] entries
    cdef float[::1] thresholds  # The score of each list's last.
    cdef char[::1] locks
    cdef int64_t n, k

    def __init__(self, nodes, int64_t n, int64_t k):
        self.nodes, self.n, self.k = nodes, n, k
        self.entries = np.full((n, k), INT64_MAX, np.int64)
        self.thresholds, self.locks = np.full(n, INFINITY, np.float32), np.zeros(n, np.int8)

    cdef inline void offer(self, int32_t node, float score, int32_t other) noexcept nogil:
        cdef int64_t* row = &self.entries[node, 0]
        cdef int64_t entry = make_entry(score, other), rank
        sk_lock(&self.locks[node])
        rank = rank_of(row, self.k, entry)
        if rank < self.k and row[rank] >> 1 != entry >> 1:
            memmove(row + rank + 1, row + rank, 8 * (self.k - 1 - rank))
            row[rank] = entry
            if row[self.k - 1] != INT64_MAX:
                self.thresholds[node] = score_of(row[self.k - 1])
        sk_unlock(&self.locks[node])

    def join(
        self,
        const int32_t[::1] members,
        const int64_t[::1] firsts,
        const int32_t[::1] n_new,
        const int32_t[::1] sizes,
    ) -> None:
        """In each group, introduce its first `n_new` members to all the others."""
        cdef NodeDistance scorer = NodeDistance(self.nodes, True)
        cdef const uint8_t[::1] stop = stop_flag()
        cdef int64_t most = np.max(sizes) + 4, g, i, j, h, n, n_hits
        cdef float* scores = <float*>scorer.arena.take(4 * most)
        cdef float* thresholds = <float*>scorer.arena.take(4 * most)
        cdef int32_t* hits = <int32_t*>scorer.arena.take(4 * most)
        cdef const int32_t* group
        with nogil:
            for g in range(sizes.shape[0]):
                if stop[0] or n_new[g] == 0:
                    continue
                group, n = &members[firsts[g]], sizes[g]
                scorer.fetch(group, n)
                for i in range(n):
                    thresholds[i] = self.thresholds[group[i]]
                    for j in range(0, self.k, 8):
                        sk_prefetch(&self.entries[group[i], j])
                for i in range(n_new[g]):
                    scorer.set_node(group[i])
                    scorer.score(group + i + 1, n - i - 1, scores + i + 1)
                    n_hits = 0
                    for j in range(i + 1, n):
                        hits[n_hits] = j
                        n_hits += scores[j] <= max(thresholds[i], thresholds[j])
                    for h in range(n_hits):
                        j = hits[h]
                        if scores[j] <= thresholds[i]:
                            self.offer(group[i], scores[j], group[j])
                            thresholds[i] = self.thresholds[group[i]]
                        if scores[j] <= thresholds[j]:
                            self.offer(group[j], scores[j], group[i])
                            thresholds[j] = self.thresholds[group[j]]

    def gather(self, int32_t[:, ::1] groups, int32_t[::1] n_new, int32_t[::1] sizes) -> int:
        """Make each node's group from its links in both directions, the new ones first.

        Near links come first, until the group is full. Returns how many were new.
        """
        cdef int64_t node, rank, entry, is_old, n_marked = 0, capacity = groups.shape[1]
        cdef const uint8_t[::1] stop = stop_flag()
        cdef int32_t other
        with nogil:
            sizes[:] = 0
            for is_old in range(2):
                for node in range(self.n):
                    for rank in range(self.k if not stop[0] else 0):
                        entry = self.entries[node, rank]
                        if entry != INT64_MAX and entry & 1 == is_old:
                            add(&groups[node, 0], &sizes[node], capacity, node_of(entry))
                for node in range(self.n):
                    for rank in range(self.k if not stop[0] else 0):
                        entry = self.entries[node, rank]
                        if entry != INT64_MAX and entry & 1 == is_old:
                            other = node_of(entry)
                            add(&groups[other, 0], &sizes[other], capacity, node)
                if not is_old:
                    n_new[:] = sizes
            for node in range(self.n):
                for rank in range(self.k):
                    n_marked += ~self.entries[node, rank] & 1
                    self.entries[node, rank] |= 1
        return n_marked

    def write(self, int32_t[:, ::1] links) -> None:
        """Write each list to the start of a row of links."""
        cdef int64_t node, rank
        with nogil:
            for node in range(self.n):
                for rank in range(self.k):
                    if self.entries[node, rank] != INT64_MAX:
                        links[node, rank] = node_of(self.entries[node, rank])


cdef inline void add(
    int32_t* group, int32_t* size, int64_t capacity, int32_t node
) noexcept nogil:
    cdef int64_t j
    cdef bint is_known = False
    if size[0] < capacity:
        for j in range(size[0]):
            is_known |= group[j] == node
        group[size[0]] = node
        size[0] += not is_known

"""Choosing edges: alpha pruning, links for new nodes and lost ones, and reachability.

A node's row of links is padded with the node itself, which a walk has always met.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memmove

from sknnx._core.simd cimport sk_prefetch
from sknnx.graphs._beam_search cimport Beam
from sknnx.graphs._node_distance cimport NodeDistance, make_entry, node_of, place_of, score_of

import numpy as np

cdef enum:
    UNREACHED = -1
    # A hub may be offered any number of links at once; it considers this many more
    # than it has room for.
    SURPLUS = 256
    # The candidates that are weighed for each link that is lost.
    HEIRS = 12


@cython.final
cdef class Pruner:
    """Applies a `Rule` to a graph's base layer. For one thread at a time."""

    cdef Beam beam
    cdef NodeDistance gauge
    cdef int32_t[:, ::1] links
    cdef float alpha
    cdef int64_t n_links, max_degree, n_lasting, width, capacity
    # The candidates, ascending.
    cdef int64_t* pool
    cdef int64_t size
    cdef int32_t* nodes
    cdef int32_t* places
    cdef float* scores
    cdef float* shadows

    def __init__(self, graph, rule):
        self.beam = Beam(graph, True, rule.beam_width)
        self.gauge, self.links = self.beam.gauge, graph.layers[0]
        is_squared = graph.nodes.metric not in ("manhattan", "hamming")
        self.alpha = rule.alpha * (rule.alpha if is_squared else 1)
        self.n_links, self.max_degree = rule.n_links, rule.max_degree
        self.n_lasting, self.width = rule.n_lasting, self.links.shape[1]
        self.capacity = 2 * rule.beam_width + self.width + SURPLUS
        self.pool = <int64_t*>self.beam.arena.take(8 * (self.capacity + 1))
        self.nodes = <int32_t*>self.beam.arena.take(4 * self.capacity)
        self.places = <int32_t*>self.beam.arena.take(4 * self.capacity)
        self.scores = <float*>self.beam.arena.take(4 * (self.capacity + 3))
        self.shadows = <float*>self.beam.arena.take(4 * self.capacity)

    cdef inline void propose(self, int64_t entry) noexcept nogil:
        cdef int64_t* pool = self.pool
        cdef int64_t place = place_of(pool, self.size, entry)
        if place == self.size or pool[place] != entry:
            memmove(pool + place + 1, pool + place, 8 * (self.size - place))
            pool[place] = entry
            self.size += self.size < self.capacity

    cdef void propose_all(self, const int32_t* nodes, int64_t n) noexcept nogil:
        cdef int64_t i
        self.gauge.fetch(nodes, n)
        self.gauge.score(nodes, n, self.scores)
        for i in range(n):
            self.propose(make_entry(self.scores[i], nodes[i]))

    cdef inline int64_t degree(self, int32_t node) noexcept nogil:
        cdef const int32_t* row = &self.links[node, 0]
        cdef int64_t i, count = 0
        for i in range(self.width):
            count += row[i] != node
        return count

    cdef int64_t prune(self, int32_t* kept, int64_t most) noexcept nogil:
        """Choose from the pool, and return how many.

        A candidate's shadow is the most by which some chosen node is nearer to it than
        the pool's owner is. Those out of all shadow go first, so that long links get
        their room; those within alpha fill what is left. A marked entry is a link that
        the owner has already: it only casts its shadow.
        """
        cdef float* shadows = self.shadows
        cdef int64_t i, j, n, turn, place, count = 0
        cdef float limit, shadow
        for i in range(self.size):
            shadows[i] = INFINITY if self.pool[i] & 1 else 0
        for turn in range(1 + (self.alpha > 1)):
            limit = self.alpha if turn else 1
            for i in range(self.size):
                if shadows[i] <= limit:
                    kept[count], shadows[i] = node_of(self.pool[i]), INFINITY
                    count += 1
                    if count == most:
                        return count
                elif turn or not self.pool[i] & 1:
                    continue
                if self.alpha == INFINITY:
                    continue
                n = 0
                for j in range(i + 1, self.size):
                    self.nodes[n], self.places[n] = node_of(self.pool[j]), j
                    n += shadows[j] <= self.alpha
                self.gauge.aim_at(node_of(self.pool[i]))
                self.gauge.score(self.nodes, n, self.scores)
                for j in range(n):
                    place = self.places[j]
                    shadow = score_of(self.pool[place]) / (self.scores[j] + <float>1e-30)
                    shadows[place] = max(shadows[place], shadow)
            if self.alpha == INFINITY:
                break
        return count

    def choose(self, const int32_t[::1] nodes, int32_t[:, ::1] chosen) -> None:
        """Search for each node, and write the links that it should have."""
        cdef Beam beam = self.beam
        cdef int64_t i, j
        cdef int32_t node
        with nogil:
            for i in range(nodes.shape[0]):
                if beam.stop[0]:
                    break
                node, self.size = nodes[i], 0
                self.gauge.aim_at(node)
                beam.search(beam.capacity, beam.capacity, -1)
                for j in range(beam.size):
                    self.pool[self.size] = beam.entries[j] & ~1
                    self.size += node_of(beam.entries[j]) != node
                for j in range(min(beam.n_hops, beam.capacity)):
                    if beam.trail[j] > beam.entries[beam.size - 1]:
                        if node_of(beam.trail[j]) != node:
                            self.propose(beam.trail[j])
                self.propose_all(&self.links[node, 0], self.degree(node))
                for j in range(self.prune(&chosen[i, 0], self.n_links), chosen.shape[1]):
                    chosen[i, j] = node

    cdef void cut_back(self, int32_t node) noexcept nogil:
        """Rewrite a node's links from its present ones and the pool."""
        cdef int32_t* row = &self.links[node, 0]
        cdef int64_t j, first = min(self.n_lasting, self.degree(node))
        self.propose_all(row + first, self.degree(node) - first)
        first += self.prune(row + first, self.max_degree - first)
        for j in range(first, self.width):
            row[j] = node

    def link_back(self, const int64_t[::1] edges, int64_t first, int64_t last) -> None:
        """Add ascending edges ``source << 32 | target``, for the sources that begin in
        a range of them."""
        cdef int64_t j, degree, n = edges.shape[0]
        cdef int32_t node, target
        cdef int32_t* row
        cdef bint is_known
        with nogil:
            while 0 < first < last and edges[first] >> 32 == edges[first - 1] >> 32:
                first += 1
            while first < last and not self.beam.stop[0]:
                for j in range(0, self.width, 16):
                    sk_prefetch(&self.links[edges[min(first + 8, n - 1)] >> 32, j])
                node, self.size = edges[first] >> 32, 0
                row, degree = &self.links[node, 0], self.degree(node)
                while first < n and edges[first] >> 32 == node:
                    target, is_known = <int32_t>edges[first], False
                    first += 1
                    for j in range(self.width):
                        is_known |= row[j] == target
                    if is_known:
                        continue
                    if degree < self.width:
                        row[degree] = target
                        degree += 1
                        continue
                    if self.size == 0:
                        self.gauge.aim_at(node)
                    self.propose_all(&target, 1)
                if self.size:
                    self.cut_back(node)

    def trim(self, int32_t first, int32_t last) -> None:
        """Prune those of a range of nodes that have too many links."""
        cdef int32_t node
        with nogil:
            for node in range(first, last):
                if self.degree(node) > self.max_degree and not self.beam.stop[0]:
                    self.size = 0
                    self.gauge.aim_at(node)
                    self.cut_back(node)

    def mend(
        self,
        const int32_t[:, ::1] old_links,
        const int32_t[::1] origins,
        const int32_t[::1] numbers,
        int32_t first,
        int32_t last,
    ) -> np.ndarray:
        """Give a range of nodes their old links, and others for those that are lost.

        `origins` takes a node to its old number and `numbers` takes it back, or to -1.
        Returns the nodes that are new, or are left with under half of their links.
        """
        cdef int32_t[::1] lacking = np.empty(last - first, np.int32)
        cdef int32_t[::1] lost = np.empty(self.width, np.int32)
        cdef int64_t j, degree, n_lost, n_lacking = 0
        cdef int32_t node, other
        with nogil:
            for node in range(first, last):
                if self.beam.stop[0]:
                    break
                degree = n_lost = 0
                for j in range(self.width if origins[node] >= 0 else 0):
                    other = old_links[origins[node], j]
                    if numbers[other] < 0:
                        lost[n_lost] = other
                        n_lost += 1
                    elif other != origins[node]:
                        self.links[node, degree] = numbers[other]
                        degree += 1
                if n_lost:
                    self.inherit(node, &lost[0], n_lost, &old_links[0, 0], &numbers[0])
                lacking[n_lacking] = node
                n_lacking += origins[node] < 0 or 2 * self.degree(node) < degree + n_lost
        return np.array(lacking[:n_lacking])

    cdef void inherit(
        self,
        int32_t node,
        const int32_t* lost,
        int64_t n_lost,
        const int32_t* old_links,
        const int32_t* numbers,
    ) noexcept nogil:
        """Add up to one link for each lost node, from among the links that those had."""
        cdef int32_t* row = &self.links[node, 0]
        cdef int64_t i, j, n, degree = self.degree(node)
        self.gauge.aim_at(node)
        self.beam.restart(0, min(self.beam.capacity, HEIRS * n_lost + HEIRS))
        self.beam.meet(&node, 1)
        self.beam.meet(row, degree)
        self.beam.n_fetched = self.beam.n_scored = self.beam.n_met  # No candidates.
        for i in range(n_lost):
            n = 0
            for j in range(self.width):
                self.nodes[n] = numbers[old_links[lost[i] * self.width + j]]
                n += self.nodes[n] >= 0
            self.beam.meet(self.nodes, n)
        self.beam.admit(self.beam.layers, self.beam.n_met)
        self.size = self.beam.size
        memmove(self.pool, self.beam.entries, 8 * self.beam.size)
        if self.alpha < INFINITY:
            self.gauge.score(row, degree, self.scores)
            for j in range(degree):
                self.propose(make_entry(self.scores[j], row[j]) | 1)
        self.prune(row + degree, n_lost)

    cdef int64_t spread(
        self, int32_t root, int32_t* parents, int32_t* queue
    ) noexcept nogil:
        """Give a parent to all that a node newly leads to; return how many."""
        cdef int64_t j, head = 0, tail = 1
        cdef int32_t node, other
        queue[0] = root
        while head < tail and not self.beam.stop[0]:
            node = queue[head]
            sk_prefetch(&self.links[queue[min(head + 8, tail - 1)], 0])
            head += 1
            for j in range(self.width):
                other = self.links[node, j]
                if parents[other] == UNREACHED:
                    parents[other], queue[tail] = node, other
                    tail += 1
        return tail

    cdef int64_t spare_slot(self, int32_t node, const int32_t* parents) noexcept nogil:
        """A free slot, or else the last that the tree of parents can do without."""
        cdef int64_t slot = self.degree(node)
        if slot == self.width:
            slot -= 1
            while slot >= 0 and parents[self.links[node, slot]] == node:
                slot -= 1
        return slot

    cdef void adopt(self, int32_t orphan, int32_t* parents) noexcept nogil:
        """Link to a node from a reachable one near it."""
        cdef int64_t j
        self.gauge.aim_at(orphan)
        self.beam.search(16, min(self.beam.capacity, 16), -1)
        cdef int32_t other, host = self.beam.starts[0]
        cdef bint has_room = False
        for j in range(self.beam.size - 1, -1, -1):
            other = node_of(self.beam.entries[j])
            if parents[other] != UNREACHED:
                if self.degree(other) < self.width and j < 4:
                    host, has_room = other, True
                elif not has_room:
                    host = other
        while self.spare_slot(host, parents) < 0:  # The tree's leaves can spare any.
            host = self.links[host, orphan % self.width]
        self.links[host, self.spare_slot(host, parents)] = orphan
        parents[orphan] = host

    def connect(self) -> np.ndarray:
        """Make every node reachable. Returns how many each adopted node led to."""
        cdef int64_t i, n = self.links.shape[0]
        cdef int32_t[::1] parents = np.full(n, UNREACHED, np.int32)
        cdef int32_t[::1] queue = np.empty(n, np.int32), gains = np.zeros(n, np.int32)
        with nogil:
            for i in range(self.beam.starts.shape[0]):
                parents[self.beam.starts[i]] = self.beam.starts[i]
            for i in range(self.beam.starts.shape[0]):
                self.spread(self.beam.starts[i], &parents[0], &queue[0])
            for i in range(n):
                if parents[i] == UNREACHED and not self.beam.stop[0]:
                    self.adopt(i, &parents[0])
                    gains[i] = self.spread(i, &parents[0], &queue[0])
        return np.asarray(gains)

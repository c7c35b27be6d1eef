"""The beam search that every approximate graph is built and queried with.

It keeps the best nodes met so far, and expands the best that it has not expanded yet,
until there is none. A walk waits for memory more than it computes, so it runs one step
ahead: the neighbours of one node are fetched while those of the last are scored.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport INT64_MIN
from libc.string cimport memcpy, memmove, memset

from sknnx._core.simd cimport sk_prefetch
from sknnx.graphs._node_distance cimport make_entry, node_of, place_of, score_of
from sknnx.graphs._simd cimport sk_lowest_bit

from sknnx._core.utils.threads import stop_flag

cdef enum:
    BATCH = 64  # A bit for each fits one word.
    STRIDE = 4
    LONG = 96  # In more entries than this, bisection finds a place sooner than a scan.


cdef inline void fetch_links(const Layer* layer, int64_t entry) noexcept nogil:
    cdef const int32_t* links = layer.links + node_of(entry) * layer.width
    cdef int64_t i
    for i in range(0, layer.width, 16):
        sk_prefetch(links + i)


cdef inline int64_t insert(int64_t* entries, int64_t n, int64_t new) noexcept nogil:
    """Insert into n ascending entries, and return the place. Only the loop branches.

    `STRIDE` entries that precede all others lie before the first.
    """
    cdef int64_t j, place, above = new
    cdef int64_t[STRIDE] moved
    if n > LONG:
        place = place_of(entries, n, new)
        memmove(entries + place + 1, entries + place, 8 * (n - place))
        entries[place] = new
        return place
    while entries[n - STRIDE] > new:
        n -= STRIDE
        memcpy(moved, entries + n, 8 * STRIDE)  # Unlike memmove, it is inlined.
        memcpy(entries + n + 1, moved, 8 * STRIDE)
    place = n
    for j in range(STRIDE):
        entries[n - j] = max(entries[n - j - 1], above)
        above = min(entries[n - j - 1], new)
        place -= entries[n - j - 1] > new
    return place


@cython.final
cdef class Beam:
    """Scratch space for walks on one graph, of up to ``capacity`` entries."""

    def __init__(self, graph, bint between_nodes, int64_t capacity):
        uint8_rows = None if between_nodes else graph.uint8_rows
        self.gauge, self.arena = NodeDistance(graph.nodes, between_nodes, uint8_rows), Arena()
        self.arrays, self.starts, self.stop = graph.layers, graph.starts, stop_flag()
        self.n_layers, self.capacity = len(graph.layers), capacity
        self.layers = <Layer*>self.arena.take(self.n_layers * sizeof(Layer))
        cdef const int32_t[:, ::1] links
        for i, links in enumerate(graph.layers):
            self.layers[i] = Layer(&links[0, 0], links.shape[0], links.shape[1])
        cdef int64_t n = self.gauge.rows.shape[0]
        self.lookahead = max(2048 // (self.gauge.aim.size or self.gauge.computer.row_bytes), 6)
        self.entries = <int64_t*>self.arena.take(8 * (STRIDE + capacity + 1)) + STRIDE
        for i in range(STRIDE):
            (self.entries - STRIDE)[i] = INT64_MIN
        self.trail = <int64_t*>self.arena.take(8 * capacity)
        self.scores = <float*>self.arena.take(4 * (n + 4))
        self.met = <int32_t*>self.arena.take(4 * (n + 1))
        self.is_met = <uint64_t*>self.arena.take(n // 8 + 8)
        memset(self.is_met, 0, n // 8 + 8)

    cdef void search(self, int64_t width, int64_t n_kept, int32_t hint) noexcept nogil:
        """Go down the layers towards the gauge's aim. A hint, unless -1, is a start."""
        cdef int32_t node = self.starts[0]
        cdef int64_t level
        for level in range(self.n_layers - 1, 0, -1):
            self.restart(1, 1)
            self.meet(&node, 1)
            self.walk(self.layers + level)
            node = node_of(self.entries[0])
        self.restart(width, n_kept)
        self.meet(&node, 1)
        self.meet(&hint, 0 <= hint < self.layers[0].n_nodes)
        self.meet(&self.starts[0], self.starts.shape[0])
        self.walk(self.layers)

    cdef void explore(self, int32_t node, int64_t width, int64_t n_kept) noexcept nogil:
        """Walk from a node that is known to be in the right place."""
        self.restart(width, n_kept)
        self.meet(&node, 1)
        self.walk(self.layers)

    cdef void resume(self, int64_t width, int64_t n_kept) noexcept nogil:
        """Carry on with another width. A longer beam takes back what it had dropped."""
        cdef int64_t last = self.n_scored, floor = self.entries[self.size - 1] | 1
        if n_kept <= self.size:
            self.size, last = n_kept, 0
        self.width, self.n_kept = width, n_kept
        while last > 0:  # The later a node was met, the better it tends to be.
            self.offer(self.layers, max(last - BATCH, 0), min(last, <int64_t>BATCH), floor)
            last -= BATCH
        self.walk(self.layers)

    cdef void restart(self, int64_t width, int64_t n_kept) noexcept nogil:
        cdef int64_t i
        for i in range(self.n_met):
            self.is_met[self.met[i] >> 6] = 0
        self.width, self.n_kept = width, n_kept
        self.size = self.cursor = self.n_hops = 0
        self.n_met = self.n_fetched = self.n_scored = 0

    cdef inline void meet(self, const int32_t* nodes, int64_t n) noexcept nogil:
        """Queue those of the nodes that are new. No new one may be listed twice."""
        cdef int32_t* met = self.met
        cdef uint64_t* is_met = self.is_met
        cdef int64_t i, node, n_met = self.n_met
        cdef uint64_t is_new
        while n > 0:
            is_new = 0
            for i in range(min(n, <int64_t>BATCH) - 1, -1, -1):
                is_new = 2 * is_new + (~is_met[nodes[i] >> 6] >> (nodes[i] & 63) & 1)
            while is_new:
                node = met[n_met] = nodes[sk_lowest_bit(is_new)]
                is_met[node >> 6] |= <uint64_t>1 << (node & 63)
                n_met, is_new = n_met + 1, is_new & (is_new - 1)
            nodes, n = nodes + BATCH, n - BATCH
        self.n_met = n_met

    cdef void admit(self, const Layer* layer, int64_t last) noexcept nogil:
        """Score the queue up to `last`, and take the best into the beam."""
        cdef int64_t first, n, lead, n_ahead
        while self.n_scored < last:
            first, n = self.n_scored, min(last - self.n_scored, <int64_t>BATCH)
            lead = max(min(first + self.lookahead, self.n_met), self.n_fetched)
            self.gauge.fetch(self.met + self.n_fetched, lead - self.n_fetched)
            n_ahead = min(n, self.n_met - lead)
            self.gauge.score_fetching(
                self.met + first, n, self.met + lead, n_ahead, self.scores + first
            )
            self.n_fetched, self.n_scored = lead + n_ahead, first + n
            self.offer(layer, first, n, INT64_MIN)

    cdef inline void offer(
        self, const Layer* layer, int64_t first, int64_t n, int64_t floor
    ) noexcept nogil:
        """Take into the beam the best of a batch of scored nodes, above a floor."""
        cdef int64_t* entries = self.entries
        cdef const float* scores = self.scores + first
        cdef int64_t size = self.size, n_kept = self.n_kept, cursor = self.cursor
        cdef int64_t i, entry, place
        cdef float bar = score_of(entries[size - 1]) if size == n_kept else INFINITY
        cdef uint64_t passes = 0
        for i in range(n - 1, -1, -1):
            passes = 2 * passes + (scores[i] <= bar)
        while passes:
            i, passes = sk_lowest_bit(passes), passes & (passes - 1)
            entry = make_entry(scores[i], self.met[first + i])
            if entry <= floor:
                continue
            place = insert(entries, size, entry)
            size += size < n_kept
            cursor = min(cursor, place)
            if place <= cursor + 1:
                fetch_links(layer, entry)
        self.size, self.cursor = size, cursor

    cdef void walk(self, const Layer* layer) noexcept nogil:
        cdef int64_t* entries = self.entries
        cdef int64_t entry, waiting, following
        while True:
            while self.cursor < self.size and entries[self.cursor] & 1:
                self.cursor += 1
            waiting = self.n_met
            if (
                self.cursor < min(self.size, self.width)
                and waiting < layer.n_nodes
                and not self.stop[0]
            ):
                entry = entries[self.cursor]
                entries[self.cursor] = entry | 1
                self.trail[min(self.n_hops, self.capacity - 1)] = entry
                self.n_hops += 1
                following = self.cursor + 1
                while following < self.size and entries[following] & 1:
                    following += 1
                fetch_links(layer, entries[min(following, self.size - 1)])
                self.meet(layer.links + node_of(entry) * layer.width, layer.width)
                # While the walk still gains ground, a step ahead would be wasted.
                self.admit(layer, waiting if self.cursor else self.n_met)
            elif self.n_scored < waiting:
                self.admit(layer, waiting)
            else:
                return

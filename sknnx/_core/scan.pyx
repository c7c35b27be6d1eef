"""The batch scan: each list is read once, for all the queries that probe it.

Scoring several queries against the same block makes the scan bound by arithmetic
rather than memory, and the next list is fetched while this one is scored. A query
meets its lists in ascending order whatever the batch, so its answer is its own.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t
from libc.string cimport memset

from sknnx._core.codes cimport Bounds, Lists, cut_for
from sknnx._core.heap cimport heap_write
from sknnx._core.memory cimport Arena
from sknnx._core.ruler cimport Ruler
from sknnx._core.shortlist cimport Shortlist, Shortlists
from sknnx._core.simd cimport (
    SK_BLOCK,
    SK_MAX_TILE,
    sk_blocks,
    sk_code_size,
    sk_prefetch,
    sk_probe,
)

from sknnx._core.threads import stop_flag


cdef struct Visit:
    int32_t query  # Its position in the batch.
    int32_t size  # How many of the list's points it scans.


@cython.final
cdef class Scan:
    cdef Arena arena
    cdef Lists lists
    cdef Shortlists shortlists
    cdef const float[:, ::1] vectors
    cdef const uint8_t[::1] stop
    cdef bint exact
    # The visits, grouped by list: list c has those from first_visit[c] on.
    cdef Visit* visits
    cdef int64_t* first_visit
    # For the visits of the list at hand.
    cdef int8_t* codes
    cdef sk_probe* probes
    cdef Bounds* bounds
    # For one tile of points.
    cdef float* scores
    cdef float* minima
    cdef int32_t* hits
    cdef int64_t stride

    def __init__(self, Lists lists, Shortlists shortlists, vectors, bint exact):
        self.lists, self.shortlists, self.vectors = lists, shortlists, vectors
        self.exact, self.stop = exact, stop_flag()
        cdef int64_t n = shortlists.queries.shape[0]
        self.stride = lists.tile_size + SK_BLOCK
        self.arena = Arena()
        self.codes = <int8_t*>self.arena.take(n * sk_code_size(lists.width))
        self.probes = <sk_probe*>self.arena.take(n * sizeof(sk_probe))
        self.bounds = <Bounds*>self.arena.take(n * sizeof(Bounds))
        self.scores = <float*>self.arena.take(4 * SK_MAX_TILE * self.stride)
        self.minima = <float*>self.arena.take(4 * self.stride)
        self.hits = <int32_t*>self.arena.take(4 * self.stride)

    cdef void group(self, const int32_t[:, ::1] routes, double last_share):
        """Sort the visits by list. Partial ones come last, to share tiles."""
        cdef int64_t n = self.shortlists.queries.shape[0], n_probes = routes.shape[1]
        cdef int64_t n_lists = self.lists.sizes.shape[0], i, j, which, size
        cdef int64_t* ends = <int64_t*>self.arena.take(8 * (n_lists + 1))
        self.first_visit = ends
        self.visits = <Visit*>self.arena.take(n * n_probes * sizeof(Visit))
        with nogil:
            memset(ends, 0, 8 * (n_lists + 1))
            for i in range(n):
                for j in range(n_probes):
                    ends[routes[self.shortlists.queries[i], j]] += 1
            for which in range(n_lists):
                ends[which + 1] += ends[which]
            for i in range(n):
                which = routes[self.shortlists.queries[i], n_probes - 1]
                size = <int64_t>(last_share * self.lists.sizes[which] + 0.5)
                ends[which] -= 1
                self.visits[ends[which]] = Visit(i, size)
            for i in range(n):
                for j in range(n_probes - 1):
                    which = routes[self.shortlists.queries[i], j]
                    ends[which] -= 1
                    self.visits[ends[which]] = Visit(i, self.lists.sizes[which])

    cdef int64_t next_list(self, int64_t which) noexcept nogil:
        """The first list from `which` on that has visitors, or the number of lists."""
        while which < self.lists.sizes.shape[0] and (
            self.first_visit[which] == self.first_visit[which + 1]
            or self.lists.sizes[which] == 0
        ):
            which += 1
        return which

    cdef void run(self) noexcept nogil:
        cdef int64_t which = self.next_list(0), following
        while which < self.lists.sizes.shape[0] and not self.stop[0]:
            following = self.next_list(which + 1)
            self.encode_visitors(which)
            self.scan_list(which, following)
            which = following

    cdef void encode_visitors(self, int64_t which) noexcept nogil:
        cdef Visit* visits = self.visits + self.first_visit[which]
        cdef int64_t count = self.first_visit[which + 1] - self.first_visit[which]
        cdef int64_t v, j, query, code_size = sk_code_size(self.lists.width)
        cdef const float* coming
        cdef double slack
        for v in range(count):
            if v + 1 < count:
                coming = &self.vectors[self.shortlists.queries[visits[v + 1].query], 0]
                for j in range(0, self.lists.width, 16):
                    sk_prefetch(coming + j)
            sk_prefetch(self.shortlists.lists + visits[v].query)
            query = self.shortlists.queries[visits[v].query]
            self.bounds[v] = self.lists.prepare(
                &self.vectors[query, 0],
                which,
                self.exact,
                self.codes + v * code_size,
                self.probes + v,
            )
            # The lack gets the tolerance that the points' biases have.
            slack = self.shortlists.terms[query, 1]
            slack += self.lists.tolerance * self.shortlists.terms[query, 0]
            if slack == INFINITY:
                self.bounds[v].base, self.bounds[v].spread = -1e300, INFINITY
            else:
                self.bounds[v].base += self.shortlists.terms[query, 0] - slack
                self.bounds[v].spread += 2 * slack

    cdef void scan_list(self, int64_t which, int64_t following) noexcept nogil:
        cdef Visit* visits = self.visits + self.first_visit[which]
        cdef int64_t count = self.first_visit[which + 1] - self.first_visit[which]
        cdef int64_t n_turns = (count + SK_MAX_TILE - 1) // SK_MAX_TILE
        cdef int64_t size = self.lists.sizes[which], start = self.lists.starts[which]
        cdef int64_t done = 0, length, ahead, n_ahead, turn, first, last, v
        cdef sk_blocks blocks
        while done < size and not self.stop[0]:
            length = min(self.lists.tile_size, size - done)
            ahead, n_ahead = start + done + length, size - done - length
            if n_ahead == 0 and following < self.lists.sizes.shape[0]:
                ahead, n_ahead = self.lists.starts[following], self.lists.sizes[following]
            n_ahead = min(n_ahead, self.lists.tile_size)
            for turn in range(n_turns):
                first, last = count * turn // n_turns, count * (turn + 1) // n_turns
                # Visits are sorted, so the first of a turn goes farthest.
                if visits[first].size <= done:
                    break
                blocks = self.lists.blocks(
                    start + done, min(length, visits[first].size - done)
                )
                blocks.ahead = <size_t>&self.lists.codes[0, 0] + self.lists.width * (
                    ahead + n_ahead * turn // n_turns
                )
                blocks.ahead_step = min(128 * n_ahead // (length * n_turns), 128)
                self.lists.kernels.scan(
                    &blocks, self.probes + first, last - first, self.scores, self.stride
                )
                for v in range(first, last):
                    self.collect(
                        visits[v].query,
                        self.bounds + v,
                        self.scores + (v - first) * self.stride,
                        start + done,
                        min(length, visits[v].size - done),
                    )
            done += length

    cdef void collect(
        self, int64_t i, Bounds* bounds, const float* scores, int64_t first, int64_t n
    ) noexcept nogil:
        """Offer a query the points, from slot `first` on, that may be among its best."""
        cdef Shortlist* shortlist = self.shortlists.lists + i
        cdef float cut = -INFINITY
        if n <= 0:
            return
        if shortlist.threshold == INFINITY:
            # Start with the best few, so that most others need no look.
            cut = cut_for(self.lists.kernels, scores, n, self.shortlists.k, self.minima)
            self.offer_between(i, bounds, scores, first, n, -INFINITY, cut)
        cdef double limit = shortlist.threshold - bounds.base
        limit += 2e-7 * fabs(limit)  # Round it up to a float.
        if limit > cut:
            self.offer_between(i, bounds, scores, first, n, cut, <float>limit)

    cdef void offer_between(
        self,
        int64_t i,
        Bounds* bounds,
        const float* scores,
        int64_t first,
        int64_t n,
        float low,
        float high,
    ) noexcept nogil:
        cdef int64_t h, slot
        cdef double lower, gap
        for h in range(self.lists.kernels.between(scores, n, low, high, self.hits)):
            lower = scores[self.hits[h]] + bounds.base
            if lower <= self.shortlists.lists[i].threshold:
                slot = first + self.hits[h]
                gap = bounds.spread + bounds.spread_per_step * self.lists.steps[slot]
                gap += 2.1 * self.lists.tolerance * self.lists.biases[slot]
                self.shortlists.offer(i, self.lists.ids[slot], lower, lower + gap)


def scan_lists(
    lists,
    Ruler ruler,
    framed,
    const int64_t[::1] queries,
    const int32_t[:, ::1] routes,
    double last_share,
    bint exact,
    double[:, ::1] distances,
    int64_t[:, ::1] indices,
) -> None:
    """Write the neighbours of the listed queries among the lists on their routes.

    Only the first `last_share` of a route's last list is scanned.
    """
    cdef int64_t i, k = distances.shape[1]
    cdef Shortlists shortlists = Shortlists(
        ruler, queries, framed.terms, k, exact, lists.has_repeats
    )
    cdef Scan scan = Scan(Lists(lists), shortlists, framed.vectors, exact)
    scan.group(routes, last_share)
    with nogil:
        scan.run()
        for i in range(queries.shape[0]):
            if scan.stop[0]:
                break
            shortlists.settle(i)
            heap_write(
                shortlists.best, k, &distances[queries[i], 0], &indices[queries[i], 0]
            )

"""The batch scan: each list is read once, for all the queries that probe it.

Scoring several queries against the same block makes the scan bound by arithmetic
rather than memory, and the next list is fetched while this one is scored. A query
meets its lists in ascending order whatever the batch, so its answer is its own.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t

from sknnx._core.lists.sq_codes cimport Bounds, SQListsView, cut_for
from sknnx._core.utils.memory cimport Arena
from sknnx._core.distances.computer cimport DistanceComputer
from sknnx._core.ranking.bounded_rerank cimport Candidates, BoundedReranker
from sknnx._core.simd cimport (
    SK_MAX_TILE,
    sk_blocks,
    sk_code_size,
    sk_prefetch,
    sk_prefetch_far,
    sk_query,
)
from sknnx._core.lists.schedule cimport QueriesByList

from sknnx._core.utils.threads import stop_flag


@cython.final
cdef class SQScan:
    cdef Arena arena
    cdef SQListsView lists
    cdef BoundedReranker shortlists
    cdef const float[:, ::1] vectors
    cdef const uint8_t[::1] stop
    cdef bint exact
    cdef const uint8_t* allowed  # Other rows are not offered. NULL allows all.
    cdef QueriesByList visits
    # For the visits of the list at hand.
    cdef int8_t* codes
    cdef sk_query* probes
    cdef Bounds* bounds
    # For one tile of points.
    cdef float* scores
    cdef float* minima
    cdef int32_t* hits
    cdef int64_t stride

    def __init__(self, SQListsView lists, BoundedReranker shortlists, vectors, bint exact):
        self.lists, self.shortlists, self.vectors = lists, shortlists, vectors
        self.exact, self.stop = exact, stop_flag()
        cdef int64_t n = shortlists.queries.shape[0]
        self.stride = lists.tile_size + 80  # Room to read past the end.
        self.arena = Arena()
        self.codes = <int8_t*>self.arena.take(n * sk_code_size(lists.width))
        self.probes = <sk_query*>self.arena.take(n * sizeof(sk_query))
        self.bounds = <Bounds*>self.arena.take(n * sizeof(Bounds))
        self.scores = <float*>self.arena.take(4 * SK_MAX_TILE * self.stride)
        self.minima = <float*>self.arena.take(4 * self.stride)
        self.hits = <int32_t*>self.arena.take(4 * self.stride)

    cdef void run(self) noexcept nogil:
        cdef int64_t which = self.visits.next_list(0), following
        while which < self.lists.sizes.shape[0] and not self.stop[0]:
            following = self.visits.next_list(which + 1)
            self.encode_visitors(which)
            self.scan_list(which, following)
            which = following

    cdef void encode_visitors(self, int64_t which) noexcept nogil:
        cdef int32_t* visits = self.visits.visitors + self.visits.first[which]
        cdef int64_t count = self.visits.first[which + 1] - self.visits.first[which]
        cdef int64_t v, j, query, code_size = sk_code_size(self.lists.width)
        cdef const float* coming
        cdef double slack
        for v in range(count):
            if v + 1 < count:
                coming = &self.vectors[self.shortlists.queries[visits[v + 1]], 0]
                for j in range(0, self.lists.width, 16):
                    sk_prefetch(coming + j)
            for j in range(0, 96, 16):
                sk_prefetch(self.shortlists.lists[visits[v]].tightest + j)
            query = self.shortlists.queries[visits[v]]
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
        cdef int32_t* visits = self.visits.visitors + self.visits.first[which]
        cdef int64_t count = self.visits.first[which + 1] - self.visits.first[which]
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
            for v in range(ahead, ahead + n_ahead, 16):
                sk_prefetch_far(&self.lists.ids[v])
                sk_prefetch_far(&self.lists.steps[v])
                sk_prefetch_far(&self.lists.biases[v])
            for turn in range(n_turns):
                first, last = count * turn // n_turns, count * (turn + 1) // n_turns
                blocks = self.lists.blocks(start + done, length)
                blocks.ahead = <size_t>&self.lists.codes[0, 0] + self.lists.width * (
                    ahead + n_ahead * turn // n_turns
                )
                blocks.ahead_step = min(128 * n_ahead // (length * n_turns), 128)
                self.lists.kernels.scan(
                    &blocks, self.probes + first, last - first, self.scores, self.stride
                )
                for v in range(first, last):
                    self.collect(
                        visits[v],
                        self.bounds + v,
                        self.scores + (v - first) * self.stride,
                        start + done,
                        length,
                    )
            done += length

    cdef void collect(
        self, int64_t i, Bounds* bounds, const float* scores, int64_t first, int64_t n
    ) noexcept nogil:
        """Offer a query the points, from slot `first` on, that may be among its best."""
        cdef Candidates* shortlist = self.shortlists.lists + i
        cdef float cut = -INFINITY
        if shortlist.threshold == INFINITY:
            # Start with the best few, so that most others need no look.
            cut = cut_for(self.lists.kernels, scores, n, self.shortlists.k, self.minima)
            self.offer_between(i, bounds, scores, first, n, -INFINITY, cut)
        cdef double limit = max(shortlist.threshold, bounds.near) - bounds.base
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
        cdef double lower, gap, extra
        for h in range(self.lists.kernels.between(scores, n, low, high, self.hits)):
            slot, lower = first + self.hits[h], scores[self.hits[h]] + bounds.base
            gap = bounds.spread + bounds.spread_per_step * self.lists.steps[slot]
            gap += 2.1 * self.lists.tolerance * self.lists.biases[slot]
            if lower <= bounds.near:
                extra = bounds.extra_per_step * self.lists.steps[slot]
                lower, gap = lower - extra, gap + 2 * extra
            if self.allowed != NULL and not self.allowed[self.lists.ids[slot]]:
                continue
            if lower <= self.shortlists.lists[i].threshold:
                self.shortlists.offer(i, self.lists.ids[slot], lower, lower + gap)


def scan_lists(
    lists,
    DistanceComputer computer,
    normalized,
    const int64_t[::1] queries,
    const int32_t[:, ::1] routes,
    bint exact,
    row_filter,
    double[:, ::1] distances,
    int64_t[:, ::1] indices,
) -> None:
    """Write the neighbours of the listed queries among the lists on their routes.

    A route may end early, with -1.
    """
    cdef int64_t i, k = distances.shape[1]
    cdef const uint8_t[::1] mask = None if row_filter is None else row_filter.allowed.view("u1")
    # Unless all lists are scanned, the other rows have to compete for the reach.
    cdef int64_t depth = k if exact or row_filter is None else row_filter.n_fetched
    cdef bint repeats = lists.has_repeats
    cdef BoundedReranker shortlists = BoundedReranker(
        computer, queries, normalized.terms, depth, exact, repeats, None if exact else row_filter
    )
    cdef SQScan scan = SQScan(SQListsView(lists), shortlists, normalized.vectors, exact)
    if row_filter is not None and exact:
        scan.allowed = &mask[0]
    scan.visits = QueriesByList(routes, queries, lists.sizes)
    with nogil:
        scan.run()
        for i in range(queries.shape[0]):
            if scan.stop[0]:
                break
            shortlists.write(i, distances, indices)

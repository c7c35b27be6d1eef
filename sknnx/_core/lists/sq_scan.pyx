"""The scan of `SQLists`: each list is read once, for all the queries that probe it.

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
from sknnx._core.lists.schedule cimport QueriesByList, Run, next_run

from sknnx._core.utils.threads import stop_flag


@cython.final
cdef class SQScan:
    cdef Arena arena
    cdef SQListsView lists
    cdef BoundedReranker reranker
    cdef const float[:, ::1] vectors
    cdef const uint8_t[::1] stop
    cdef bint exact
    cdef const uint8_t* allowed  # Other rows are not offered. NULL allows all.
    cdef QueriesByList by_list
    # For the queries of the list at hand.
    cdef int8_t* codes
    cdef sk_query* encoded
    cdef Bounds* bounds
    # For one tile of points.
    cdef float* scores
    cdef float* minima
    cdef int32_t* hits
    cdef int64_t stride

    def __init__(self, SQListsView lists, BoundedReranker reranker, vectors, bint exact):
        self.lists, self.reranker, self.vectors = lists, reranker, vectors
        self.exact, self.stop = exact, stop_flag()
        cdef int64_t n = reranker.queries.shape[0]
        self.stride = lists.tile_size + 80  # Room to read past the end.
        self.arena = Arena()
        self.codes = <int8_t*>self.arena.take(n * sk_code_size(lists.width))
        self.encoded = <sk_query*>self.arena.take(n * sizeof(sk_query))
        self.bounds = <Bounds*>self.arena.take(n * sizeof(Bounds))
        self.scores = <float*>self.arena.take(4 * SK_MAX_TILE * self.stride)
        self.minima = <float*>self.arena.take(4 * self.stride)
        self.hits = <int32_t*>self.arena.take(4 * self.stride)

    cdef void run(self) noexcept nogil:
        cdef Run run = Run(-1, 0, 0, 0, 0, 0)
        while not self.stop[0] and next_run(self.by_list, &run, self.lists.tile_size):
            if run.first == self.by_list.starts[run.which]:
                self.encode_queries(run.which)
            self.scan(run)

    cdef void encode_queries(self, int64_t which) noexcept nogil:
        cdef int32_t* probing = self.by_list.queries + self.by_list.first[which]
        cdef int64_t count = self.by_list.n_queries(which)
        cdef int64_t v, j, query, code_size = sk_code_size(self.lists.width)
        cdef const float* coming
        cdef double slack
        for v in range(count):
            if v + 1 < count:
                coming = &self.vectors[self.reranker.queries[probing[v + 1]], 0]
                for j in range(0, self.lists.width, 16):
                    sk_prefetch(coming + j)
            for j in range(0, 96, 16):
                sk_prefetch(self.reranker.lists[probing[v]].least_uppers + j)
            query = self.reranker.queries[probing[v]]
            self.bounds[v] = self.lists.prepare(
                &self.vectors[query, 0],
                which,
                self.exact,
                self.codes + v * code_size,
                self.encoded + v,
            )
            # The offset gets the tolerance that the points' biases have.
            slack = self.reranker.terms[query, 1]
            slack += self.lists.tolerance * self.reranker.terms[query, 0]
            if slack == INFINITY:
                self.bounds[v].base, self.bounds[v].spread = -1e300, INFINITY
            else:
                self.bounds[v].base += self.reranker.terms[query, 0] - slack
                self.bounds[v].spread += 2 * slack

    cdef inline void scan(self, Run run) noexcept nogil:
        cdef int32_t* probing = self.by_list.queries + self.by_list.first[run.which]
        cdef int64_t count = self.by_list.n_queries(run.which)
        cdef int64_t n_turns = (count + SK_MAX_TILE - 1) // SK_MAX_TILE
        cdef int64_t turn, first, last, v
        cdef sk_blocks blocks
        cdef const float* scores
        for v in range(run.ahead, run.ahead + run.n_ahead, 16):
            sk_prefetch_far(&self.lists.ids[v])
            sk_prefetch_far(&self.lists.steps[v])
            sk_prefetch_far(&self.lists.biases[v])
        for turn in range(n_turns):
            first, last = count * turn // n_turns, count * (turn + 1) // n_turns
            blocks = self.lists.blocks(run.first, run.length)
            blocks.ahead = <size_t>&self.lists.codes[0, 0] + self.lists.width * (
                run.ahead + run.n_ahead * turn // n_turns
            )
            blocks.ahead_step = min(128 * run.n_ahead // (run.length * n_turns), 128)
            self.lists.kernels.scan(
                &blocks, self.encoded + first, last - first, self.scores, self.stride
            )
            for v in range(first, last):
                scores = self.scores + (v - first) * self.stride
                self.collect(probing[v], self.bounds + v, scores, run.first, run.length)

    cdef void collect(
        self, int64_t i, Bounds* bounds, const float* scores, int64_t first, int64_t n
    ) noexcept nogil:
        """Offer a query the points, from slot `first` on, that may be among its best."""
        cdef Candidates* candidates = self.reranker.lists + i
        cdef float cut = -INFINITY
        if candidates.threshold == INFINITY:
            # Start with the best few, so that most others need no look.
            cut = cut_for(self.lists.kernels, scores, n, self.reranker.k, self.minima)
            self.offer_between(i, bounds, scores, first, n, -INFINITY, cut)
        cdef double limit = max(candidates.threshold, bounds.near) - bounds.base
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
        cdef double lower, spread, extra
        for h in range(self.lists.kernels.between(scores, n, low, high, self.hits)):
            slot, lower = first + self.hits[h], scores[self.hits[h]] + bounds.base
            spread = bounds.spread + bounds.spread_per_step * self.lists.steps[slot]
            spread += 2.1 * self.lists.tolerance * self.lists.biases[slot]
            if lower <= bounds.near:
                extra = bounds.extra_per_step * self.lists.steps[slot]
                lower, spread = lower - extra, spread + 2 * extra
            if self.allowed != NULL and not self.allowed[self.lists.ids[slot]]:
                continue
            if lower <= self.reranker.lists[i].threshold:
                self.reranker.offer(i, self.lists.ids[slot], lower, lower + spread)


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
    cdef const uint8_t[::1] mask
    # Unless all lists are scanned, the other rows have to compete for the fetched ranks.
    cdef int64_t depth = k if exact or row_filter is None else row_filter.n_fetched
    late_filter = None if exact else row_filter
    cdef BoundedReranker reranker = BoundedReranker(
        computer, queries, normalized.terms, depth, exact, lists.has_repeats, late_filter
    )
    cdef SQScan scan = SQScan(SQListsView(lists), reranker, normalized.vectors, exact)
    if row_filter is not None and exact:
        mask = row_filter.allowed.view("u1")
        scan.allowed = &mask[0]
    scan.by_list = QueriesByList(routes, queries, lists.layout)
    with nogil:
        scan.run()
        for i in range(queries.shape[0]):
            if scan.stop[0]:
                break
            reranker.write(i, distances, indices)

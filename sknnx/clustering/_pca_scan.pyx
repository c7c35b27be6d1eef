"""The batch scan over heads.

Every row in a query's lists is scored on its head. The query keeps those within a window,
a ratio of the k-th least score so far, and `_refine` picks its neighbours among them.

A row that is in two lists has the same score in both, so the window counts distinct
scores. A query with a long route meets its nearest list first, which tightens its window
early, and otherwise meets them in ascending order, whatever the batch.
"""

cimport cython
from libc.stdint cimport (
    INT16_MAX,
    INT16_MIN,
    int8_t,
    int16_t,
    int32_t,
    int64_t,
    uint8_t,
    uint16_t,
)
from libc.string cimport memcpy

from sknnx._core.utils.memory cimport Arena
from sknnx._core.distances.computer cimport DistanceComputer
from sknnx._core.ranking.bounded_rerank cimport BoundedReranker
from sknnx._core.simd cimport sk_prefetch, sk_prefetch_far
from sknnx._core.lists.schedule cimport QueriesByList
from sknnx.clustering._refine cimport Entry, Refiner, fetch
from sknnx.clustering._simd cimport (
    SK_GRID_BLOCK,
    SK_GRID_RUN,
    SK_GRID_TILE,
    grid_kernels,
    sk_grid_blocks,
    sk_grid_kernels,
    sk_grid_probe,
)

from sknnx._core.utils.threads import stop_flag

cdef enum:
    STRIDE = SK_GRID_RUN + 96  # Room to read past the end.
    LONG_ROUTE = 32
    GROWTH = 4  # A pool that fills can move once, to this many times the room.


cdef struct CandidateBuffer:
    # What a query has kept: the rows that were under its cut when it met them.
    sk_grid_probe probe
    int16_t* least  # The least distinct scores, ascending.
    Entry* entries
    int32_t count, capacity
    int16_t cut


@cython.final
cdef class PCAScan:
    cdef Arena arena
    cdef const sk_grid_kernels* kernels
    cdef const uint8_t[::1] stop
    cdef const uint8_t[:, ::1] codes
    cdef const uint16_t[::1] norms
    cdef const int32_t[::1] ids
    cdef const int64_t[::1] starts, sizes
    cdef Refiner refiner
    cdef CandidateBuffer* pools
    cdef Entry* spare
    cdef int64_t width, k, n_least, capacity
    cdef float window, margin
    cdef int16_t* scores
    cdef int16_t* minima
    cdef int32_t* hits

    def __init__(
        self,
        lists,
        const float[:, ::1] heads,
        const int64_t[::1] queries,
        int64_t k,
        float window,
        Refiner refiner,
    ):
        self.arena, self.kernels, self.stop = Arena(), grid_kernels(), stop_flag()
        self.codes, self.norms, self.ids = lists.codes, lists.norms, lists.ids
        self.starts, self.sizes, self.refiner = lists.starts, lists.sizes, refiner
        self.width, self.k, self.capacity = heads.shape[1], k, pool_capacity(k)
        self.window, self.margin = window, lists.margin
        self.n_least = (k + 15) // 16 * 16
        cdef int64_t i, j, n = queries.shape[0]
        cdef int64_t size = (2 * (self.width + 16 + self.n_least) + 63) // 64 * 64
        cdef int8_t* heads_and_least = <int8_t*>self.arena.take(n * size)
        cdef Entry* entries = <Entry*>self.arena.take(n * self.capacity * sizeof(Entry))
        self.spare = <Entry*>self.arena.take(GROWTH * n * self.capacity * sizeof(Entry))
        self.pools = <CandidateBuffer*>self.arena.take(n * sizeof(CandidateBuffer))
        self.scores = <int16_t*>self.arena.take(2 * SK_GRID_TILE * STRIDE)
        self.minima = <int16_t*>self.arena.take(2 * STRIDE)
        self.hits = <int32_t*>self.arena.take(4 * SK_GRID_RUN)
        cdef CandidateBuffer* pool
        cdef int8_t* code
        with nogil:
            for i in range(n):
                if i + 4 < n:
                    fetch(&heads[queries[i + 4], 0], 4 * self.width)
                pool = self.pools + i
                code = heads_and_least + i * size
                self.kernels.aim(&heads[queries[i], 0], self.width, code, &pool.probe)
                pool.least = <int16_t*>(code + size) - self.n_least
                (pool.least - 1)[0] = INT16_MIN
                for j in range(self.n_least):
                    pool.least[j] = INT16_MAX
                pool.entries = entries + i * self.capacity
                pool.count, pool.capacity, pool.cut = 0, self.capacity, INT16_MAX

    def follow(self, routes, queries) -> None:
        cdef QueriesByList visits
        cdef int64_t n_first = routes.shape[1] >= LONG_ROUTE
        for leg in (routes[:, :n_first], routes[:, n_first:]):
            visits = QueriesByList(leg, queries, self.sizes)
            with nogil:
                self.run(visits)

    cdef void run(self, QueriesByList visits) noexcept nogil:
        cdef int64_t which = visits.next_list(0), following, done, length, ahead, n_ahead
        while which < self.sizes.shape[0] and not self.stop[0]:
            following, done = visits.next_list(which + 1), 0
            while done < self.sizes[which] and not self.stop[0]:
                length = min(<int64_t>SK_GRID_RUN, self.sizes[which] - done)
                ahead = self.starts[which] + done + length
                n_ahead = self.sizes[which] - done - length
                if n_ahead == 0 and following < self.sizes.shape[0]:
                    ahead, n_ahead = self.starts[following], self.sizes[following]
                n_ahead = min(n_ahead, <int64_t>SK_GRID_RUN)
                self.scan(visits, which, self.starts[which] + done, length, ahead, n_ahead)
                done += length
            which = following

    cdef void scan(
        self,
        QueriesByList visits,
        int64_t which,
        int64_t first,
        int64_t length,
        int64_t ahead,
        int64_t n_ahead,
    ) noexcept nogil:
        """Score a run of slots for all of a list's visitors, and fetch the next run."""
        cdef const int32_t* visitors = visits.visitors + visits.first[which]
        cdef int64_t count = visits.first[which + 1] - visits.first[which]
        cdef int64_t n_left = visits.first[self.sizes.shape[0]] - visits.first[which]
        cdef int64_t n_turns = (count + SK_GRID_TILE - 1) // SK_GRID_TILE
        cdef int64_t turn, v, low = 0, n, share = (n_ahead + n_turns - 1) // n_turns
        cdef int64_t n_each = count // n_turns, n_more = count % n_turns
        cdef sk_grid_probe[SK_GRID_TILE] probes
        cdef sk_grid_blocks blocks
        cdef CandidateBuffer* pool
        blocks.codes = &self.codes[first // SK_GRID_BLOCK, 0]
        blocks.norms = &self.norms[first]
        blocks.n_blocks = (length + SK_GRID_BLOCK - 1) // SK_GRID_BLOCK
        blocks.width = self.width
        blocks.ahead_step = min(128 * share // (SK_GRID_BLOCK * blocks.n_blocks) + 2, 128)
        for v in range(ahead, ahead + n_ahead, 16):
            sk_prefetch_far(&self.ids[v])
            sk_prefetch_far(&self.norms[v])
        for turn in range(n_turns):
            n = n_each + (turn < n_more)
            for v in range(low + n, min(low + n + SK_GRID_TILE, n_left)):
                pool = self.pools + visitors[v]
                fetch(pool.probe.code, 2 * self.width)
                sk_prefetch(pool.least)
                sk_prefetch(pool.entries + pool.count)
                sk_prefetch(self.pools + visitors[min(v + SK_GRID_TILE, n_left - 1)])
            for v in range(n):
                probes[v] = self.pools[visitors[low + v]].probe
            blocks.ahead = <size_t>&self.codes[0, 0] + self.width * (ahead + share * turn)
            self.kernels.scan(&blocks, probes, n, self.scores, STRIDE)
            for v in range(n):
                self.collect(visitors[low + v], self.scores + v * STRIDE, first, length)
            low += n

    cdef inline void collect(
        self, int64_t i, const int16_t* scores, int64_t first, int64_t n
    ) noexcept nogil:
        cdef CandidateBuffer* pool = self.pools + i
        cdef const int32_t* ids = &self.ids[first]
        cdef int32_t* hits = self.hits
        cdef int64_t h, n_better = 0, many = 2 * self.k + 12
        cdef int64_t n_hits = self.kernels.under(scores, n, pool.cut, many, hits)
        if n_hits == 0:
            return
        cdef int16_t kth = pool.least[self.k - 1]
        if n_hits > many:  # This run alone may lower the cut: its rows are distinct.
            kth = min(kth, self.kernels.cut(scores, n, self.k, self.minima))
            self.lower_cut(pool, kth)
            n_hits = self.kernels.under(scores, n, pool.cut, n, hits)
        for h in range(n_hits):
            self.minima[n_better] = scores[hits[h]]
            n_better += scores[hits[h]] <= kth
        for h in range(n_better):
            self.kernels.admit(pool.least, self.n_least, self.minima[h])
        self.lower_cut(pool, pool.least[self.k - 1])
        cdef int64_t count = pool.count
        for h in range(n_hits):
            pool.entries[count] = Entry(ids[hits[h]], scores[hits[h]])
            count += scores[hits[h]] <= pool.cut
            if count == pool.capacity:
                pool.count = count
                count = self.make_room(i)
        pool.count = count

    cdef inline void lower_cut(self, CandidateBuffer* pool, int32_t kth) noexcept nogil:
        cdef double cut = kth + (self.window - 1) * (kth + pool.probe.lack) + self.margin
        if cut < pool.cut:
            pool.cut = <int16_t>(<int32_t>(cut + 32768) - 32768)

    cdef int64_t make_room(self, int64_t i) noexcept nogil:
        cdef CandidateBuffer* pool = self.pools + i
        if 4 * narrow(pool) <= 3 * pool.capacity:
            return pool.count
        if pool.capacity == self.capacity:
            memcpy(self.spare, pool.entries, pool.count * sizeof(Entry))
            pool.entries, pool.capacity = self.spare, GROWTH * self.capacity
            self.spare += pool.capacity
        else:  # The heads cannot tell these apart.
            if self.refiner is not None:
                self.refiner.offer(i, pool.entries, pool.count)
            pool.count = 0
        return pool.count


cdef inline int64_t narrow(CandidateBuffer* pool) noexcept nogil:
    """Drop the entries that are over the cut by now; return how many are left."""
    cdef Entry* entries = pool.entries
    cdef int64_t j, kept = 0
    cdef int32_t cut = pool.cut
    cdef Entry entry
    for j in range(pool.count):
        entry = entries[kept] = entries[j]
        kept += entry.score <= cut
    pool.count = kept
    return kept


cdef inline int64_t pool_capacity(int64_t k) noexcept nogil:
    return 6 * k + 196


def pool_bytes(k: int) -> int:
    return (1 + GROWTH) * pool_capacity(k) * sizeof(Entry)


def skim_lists(
    lists,
    DistanceComputer computer,
    Q,
    normalized,
    const int64_t[::1] queries,
    routes,
    float window,
    row_filter,
    found,
) -> None:
    """Write the neighbours of the listed queries among the lists on their routes."""
    cdef int64_t i, depth = found[0].shape[1] if row_filter is None else row_filter.n_fetched
    cdef BoundedReranker shortlists = BoundedReranker(
        computer, queries, normalized.terms, depth, False, lists.has_repeats, row_filter
    )
    cdef Refiner refiner = Refiner(
        lists, Q, shortlists, GROWTH * pool_capacity(depth), found
    )
    cdef PCAScan skim = PCAScan(lists, normalized.vectors, queries, depth, window, refiner)
    cdef CandidateBuffer* pool
    skim.follow(routes, queries)
    with nogil:
        for i in range(queries.shape[0]):
            if skim.stop[0]:
                break
            pool = skim.pools + i
            if i + 1 < queries.shape[0]:
                fetch(pool[1].entries, pool[1].count * sizeof(Entry))
                computer.prefetch_query(queries[i + 1])
            refiner.finish(i, pool.entries, narrow(pool))


def least_gaps(
    lists, heads, const int64_t[::1] queries, routes, float[:, ::1] gaps
) -> None:
    """Write the listed queries' least distinct scores, as half squared gaps."""
    cdef PCAScan skim = PCAScan(lists, heads, queries, gaps.shape[1], 1, None)
    cdef int64_t i, j
    skim.follow(routes, queries)
    with nogil:
        for i in range(queries.shape[0]):
            for j in range(gaps.shape[1]):
                gaps[queries[i], j] = skim.pools[i].least[j] + skim.pools[i].probe.lack

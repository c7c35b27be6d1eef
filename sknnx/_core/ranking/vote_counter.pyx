"""From overlapping buckets to neighbours, by votes.

A forest or a set of hash tables gives a query many buckets, and each is a vote for its
rows. A near row gets more votes than a far one, and a vote costs a hundredth of a
distance, so only the rows with the most are elected. Those are measured, unless a screen
shows that they are too far.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from sknnx._core.ranking.heap cimport heap_clear, heap_write
from sknnx._core.ranking.rerank cimport rerank
from sknnx._core.ranking.sq4_codes cimport SQ4Scorer
from sknnx._core.simd cimport sk_prefetch

from sknnx._core.utils.threads import stop_flag

cdef enum:
    LEAST_ELECTED = 96
    BOX_SIZE = 2048
    BUCKETS_AHEAD = 8
    VOTES_AHEAD = 24


cdef int64_t cast(
    int32_t* box, int64_t n, uint8_t* votes, int32_t* nominees
) noexcept nogil:
    """Give each row in the box a vote; list those that now have two, and say how many."""
    cdef int64_t i, row, n_nominees = 0
    cdef int had
    memset(box + n, 0, 4 * VOTES_AHEAD)
    for i in range(n):
        sk_prefetch(votes + box[i + VOTES_AHEAD])
        row = box[i]
        had = votes[row]
        votes[row] = had + (had < 255)
        nominees[n_nominees] = row
        n_nominees += had == 1
    return n_nominees


cdef class VoteCounter:
    """A subclass gathers each query's buckets, which are runs of ``rows``."""

    def __init__(self, DistanceComputer computer, rows, int64_t most_buckets):
        self.computer, self.rows, self.most_buckets = computer, rows, most_buckets
        self.arena, self.stop = Arena(), stop_flag()
        self.buckets = <Bucket*>self.arena.take(most_buckets * sizeof(Bucket))
        self.votes = <uint8_t*>self.arena.take(computer.n)
        self.counts = <uint8_t*>self.arena.take(computer.n)
        self.nominees = <int32_t*>self.arena.take(4 * computer.n + 4)
        self.elected = <int32_t*>self.arena.take(4 * computer.n + 4)
        memset(self.votes, 0, computer.n)

    def nearest(
        self,
        double share,
        SQ4Scorer scorer,
        double[:, ::1] distances,
        int64_t[:, ::1] indices,
    ) -> None:
        """For each query, elect about as many rows as that share of its votes."""
        cdef int64_t k = distances.shape[1], query, first, last
        cdef Neighbor* heap = <Neighbor*>self.arena.take(k * sizeof(Neighbor))
        with nogil:
            for query in range(self.computer.n_queries):
                self.n_buckets = 0
                self.gather(query)
                first = last = self.elect(share, max(LEAST_ELECTED, k + k // 4))
                if scorer is not None and last > k:
                    scorer.set_query(query)
                    scorer.lead(self.elected, last, heap, k)
                    first = k
                self.computer.set_query(query)
                heap_clear(heap, k)
                self.measure(0, first, heap, k)
                if first < last:
                    last = scorer.keep(self.elected, first, last, heap[0].distance)
                    self.measure(first, last, heap, k)
                heap_write(heap, k, &distances[query, 0], &indices[query, 0])
                if self.stop[0]:
                    break

    cdef void measure(
        self, int64_t first, int64_t last, Neighbor* heap, int64_t k
    ) noexcept nogil:
        """Offer a run of the elected rows to the heap."""
        cdef int64_t ahead = min(max(2048 // self.computer.row_bytes, 1), 8)
        cdef const int32_t* rows = self.elected + first
        rerank(self.computer, rows, last - first, ahead, heap, k, &self.stop[0])

    cdef void gather(self, int64_t query) noexcept nogil:
        """Add up to `most_buckets` buckets, the most promising first."""

    cdef void add(self, int64_t first, int64_t last) noexcept nogil:
        self.buckets[self.n_buckets] = Bucket(first, last)
        self.n_buckets += 1

    cdef int64_t count(self) noexcept nogil:
        """Cast the votes; nominate rows in the order in which they get their second.

        Buckets are poured into a box first, so that fetching can run ahead of counting.
        """
        cdef const int32_t* rows = &self.rows[0]
        cdef int32_t[BOX_SIZE + VOTES_AHEAD] box
        cdef int64_t i, slot, n, n_boxed = 0, n_nominees = 0
        cdef Bucket bucket
        for i in range(self.n_buckets):
            bucket = self.buckets[min(i + BUCKETS_AHEAD, self.n_buckets - 1)]
            for slot in range(bucket.first, min(bucket.last + 15, bucket.first + 128), 16):
                sk_prefetch(rows + slot)
            bucket = self.buckets[i]
            while bucket.first < bucket.last:
                n = min(bucket.last - bucket.first, BOX_SIZE - n_boxed)
                memcpy(box + n_boxed, rows + bucket.first, 4 * n)
                bucket.first, n_boxed = bucket.first + n, n_boxed + n
                if n_boxed == BOX_SIZE:
                    n_nominees += cast(box, n_boxed, self.votes, self.nominees + n_nominees)
                    n_boxed = 0
        return n_nominees + cast(box, n_boxed, self.votes, self.nominees + n_nominees)

    cdef int64_t elect(self, double share, int64_t least) noexcept nogil:
        """List the rows with the most votes; return how many."""
        cdef int64_t i, slot, n_votes = 0, n_elected = 0, n_tied
        cdef uint8_t* votes = self.votes
        cdef int32_t* elected = self.elected
        cdef uint8_t* counts = self.counts
        cdef int32_t[256] tally
        for i in range(self.n_buckets):
            n_votes += self.buckets[i].last - self.buckets[i].first
        cdef int64_t n_seats = max(<int64_t>(share * n_votes), least)
        cdef int64_t n_nominees = self.count()
        if n_nominees == 0:  # Votes tell nothing apart.
            n_seats = n_votes
        if n_nominees <= n_seats:
            for i in range(n_nominees):
                elected[i] = self.nominees[i]
            n_elected = n_nominees
            for i in range(self.n_buckets):
                if n_elected >= n_seats:
                    break
                for slot in range(self.buckets[i].first, self.buckets[i].last):
                    elected[n_elected] = self.rows[slot]
                    n_elected += votes[self.rows[slot]] == 1
            self.clear(n_votes)
            return n_elected

        memset(tally, 0, sizeof(tally))
        for i in range(n_nominees):  # Each count is fetched once, and kept in order.
            counts[i] = votes[self.nominees[i]]
        for i in range(n_nominees):
            tally[counts[i]] += 1
        cdef int bar = 255
        n_tied = n_seats
        while tally[bar] < n_tied:
            n_tied, bar = n_tied - tally[bar], bar - 1
        if n_tied == n_seats:  # These lead, so any may be the query's copy.
            n_tied = tally[bar]
        for i in range(n_nominees):
            elected[n_elected] = self.nominees[i]
            n_tied -= counts[i] == bar
            n_elected += (counts[i] > bar) | ((counts[i] == bar) & (n_tied >= 0))
        self.clear(n_votes)
        return n_elected

    cdef void clear(self, int64_t n_votes) noexcept nogil:
        cdef const int32_t* rows = &self.rows[0]
        cdef uint8_t* votes = self.votes
        cdef int64_t i, slot
        if 48 * n_votes > self.computer.n:
            memset(votes, 0, self.computer.n)
            return
        for i in range(self.n_buckets):
            for slot in range(self.buckets[i].first, self.buckets[i].last):
                votes[rows[slot]] = 0

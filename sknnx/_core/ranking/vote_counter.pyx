"""Collision counting: from a query's overlapping buckets to its neighbours.

A forest or a set of hash tables gives a query many buckets, and each is a vote for its
rows. A near row gets more votes than a far one, and a vote costs a hundredth of a
distance, so only the rows with the most become candidates. Those are re-ranked by exact
distance, unless their 4-bit codes show that they are too far.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from sknnx._core.ranking.heap cimport Neighbor, heap_clear, heap_write
from sknnx._core.ranking.rerank cimport rerank
from sknnx._core.ranking.sq4_codes cimport SQ4Scorer
from sknnx._core.simd cimport sk_prefetch

from sknnx._core.utils.threads import stop_flag

cdef enum:
    MIN_CANDIDATES = 96
    BUFFER_SIZE = 2048
    BUCKETS_AHEAD = 8
    VOTES_AHEAD = 24


cdef int64_t add_votes(
    int32_t* buffer, int64_t n, uint8_t* votes, int32_t* repeated
) noexcept nogil:
    """Give each buffered row a vote; list those that reach two, and return how many."""
    cdef int64_t i, row, n_repeated = 0
    cdef int had
    memset(buffer + n, 0, 4 * VOTES_AHEAD)
    for i in range(n):
        sk_prefetch(votes + buffer[i + VOTES_AHEAD])
        row = buffer[i]
        had = votes[row]
        votes[row] = had + (had < 255)
        repeated[n_repeated] = row
        n_repeated += had == 1
    return n_repeated


cdef class VoteCounter:
    """A subclass gathers each query's buckets, which are runs of ``rows``."""

    def __init__(self, DistanceComputer computer, rows, int64_t max_buckets):
        self.computer, self.rows, self.max_buckets = computer, rows, max_buckets
        self.arena, self.stop = Arena(), stop_flag()
        self.buckets = <Bucket*>self.arena.take(max_buckets * sizeof(Bucket))
        self.votes = <uint8_t*>self.arena.take(computer.n)
        self.repeated_votes = <uint8_t*>self.arena.take(computer.n)
        self.repeated = <int32_t*>self.arena.take(4 * computer.n + 4)
        self.candidates = <int32_t*>self.arena.take(4 * computer.n + 4)
        memset(self.votes, 0, computer.n)

    def nearest(
        self,
        double fraction,
        SQ4Scorer scorer,
        double[:, ::1] distances,
        int64_t[:, ::1] indices,
    ) -> None:
        """Search each query, with about ``fraction`` candidates for each vote."""
        cdef int64_t k = distances.shape[1], query, first, last
        cdef int64_t min_count = max(MIN_CANDIDATES, k + k // 4)
        cdef Neighbor* heap = <Neighbor*>self.arena.take(k * sizeof(Neighbor))
        cdef int64_t ahead = min(max(2048 // self.computer.row_bytes, 1), 8)
        cdef int32_t* rows = self.candidates
        cdef const uint8_t* stop = &self.stop[0]
        with nogil:
            for query in range(self.computer.n_queries):
                self.n_buckets = 0
                self.gather(query)
                first = last = self.select_candidates(fraction, min_count)
                if scorer is not None and last > k:
                    scorer.set_query(query)
                    scorer.top_to_front(rows, last, heap, k)
                    first = k
                self.computer.set_query(query)
                heap_clear(heap, k)
                rerank(self.computer, rows, first, ahead, heap, k, stop)
                if first < last:
                    last = scorer.prune(rows, first, last, heap[0].distance)
                    rerank(self.computer, rows + first, last - first, ahead, heap, k, stop)
                heap_write(heap, k, &distances[query, 0], &indices[query, 0])
                if stop[0]:
                    break

    cdef void gather(self, int64_t query) noexcept nogil:
        """Add up to `max_buckets` buckets, the most promising first."""

    cdef void add(self, int64_t first, int64_t last) noexcept nogil:
        self.buckets[self.n_buckets] = Bucket(first, last)
        self.n_buckets += 1

    cdef int64_t count_votes(self) noexcept nogil:
        """List the rows in the order in which they get a second vote; return how many.

        Buckets are copied to a buffer first, so that prefetching can run ahead of counting.
        """
        cdef const int32_t* rows = &self.rows[0]
        cdef uint8_t* votes = self.votes
        cdef int32_t* repeated = self.repeated
        cdef int32_t[BUFFER_SIZE + VOTES_AHEAD] buffer
        cdef int64_t i, slot, n, n_held = 0, n_repeated = 0
        cdef Bucket bucket
        for i in range(self.n_buckets):
            bucket = self.buckets[min(i + BUCKETS_AHEAD, self.n_buckets - 1)]
            for slot in range(bucket.first, min(bucket.last + 15, bucket.first + 128), 16):
                sk_prefetch(rows + slot)
            bucket = self.buckets[i]
            while bucket.first < bucket.last:
                n = min(bucket.last - bucket.first, BUFFER_SIZE - n_held)
                memcpy(buffer + n_held, rows + bucket.first, 4 * n)
                bucket.first, n_held = bucket.first + n, n_held + n
                if n_held == BUFFER_SIZE:
                    n_repeated += add_votes(buffer, n_held, votes, repeated + n_repeated)
                    n_held = 0
        return n_repeated + add_votes(buffer, n_held, votes, repeated + n_repeated)

    cdef int64_t select_candidates(self, double fraction, int64_t min_count) noexcept nogil:
        """List the rows with the most votes; return how many."""
        cdef int64_t i, slot, n_votes = 0, n_selected = 0, n_tied
        cdef uint8_t* votes = self.votes
        cdef int32_t* candidates = self.candidates
        cdef uint8_t* counts = self.repeated_votes
        cdef int32_t[256] histogram
        for i in range(self.n_buckets):
            n_votes += self.buckets[i].last - self.buckets[i].first
        cdef int64_t n_wanted = max(<int64_t>(fraction * n_votes), min_count)
        cdef int64_t n_repeated = self.count_votes()
        if n_repeated == 0:  # Votes tell nothing apart.
            n_wanted = n_votes
        if n_repeated <= n_wanted:
            for i in range(n_repeated):
                candidates[i] = self.repeated[i]
            n_selected = n_repeated
            for i in range(self.n_buckets):
                if n_selected >= n_wanted:
                    break
                for slot in range(self.buckets[i].first, self.buckets[i].last):
                    candidates[n_selected] = self.rows[slot]
                    n_selected += votes[self.rows[slot]] == 1
            self.clear_votes(n_votes)
            return n_selected

        memset(histogram, 0, sizeof(histogram))
        for i in range(n_repeated):  # Read each row's scattered votes only once.
            counts[i] = votes[self.repeated[i]]
        for i in range(n_repeated):
            histogram[counts[i]] += 1
        cdef int cutoff = 255
        n_tied = n_wanted
        while histogram[cutoff] < n_tied:
            n_tied, cutoff = n_tied - histogram[cutoff], cutoff - 1
        if n_tied == n_wanted:  # All have the most votes, so any may be the query's copy.
            n_tied = histogram[cutoff]
        for i in range(n_repeated):
            candidates[n_selected] = self.repeated[i]
            n_tied -= counts[i] == cutoff
            n_selected += (counts[i] > cutoff) | ((counts[i] == cutoff) & (n_tied >= 0))
        self.clear_votes(n_votes)
        return n_selected

    cdef void clear_votes(self, int64_t n_votes) noexcept nogil:
        cdef const int32_t* rows = &self.rows[0]
        cdef uint8_t* votes = self.votes
        cdef int64_t i, slot
        if 48 * n_votes > self.computer.n:
            memset(votes, 0, self.computer.n)
            return
        for i in range(self.n_buckets):
            for slot in range(self.buckets[i].first, self.buckets[i].last):
                votes[rows[slot]] = 0

"""Walker's alias method, and wedge sampling's draws on it.

A table has a cell for each item. A draw picks a cell uniformly, and a coin decides
between the cell's own item and its alias. An item is ``2 * row + is_negative``.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport INT32_MIN, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from sknnx._core.utils.memory cimport Arena
from sknnx._core.utils.random cimport advance, below, mix
from sknnx._core.ranking.select cimport select
from sknnx._core.simd cimport sk_prefetch

from sknnx._core.utils.threads import stop_flag

cdef enum:
    BURST = 256  # The draws whose cells are fetched together.

cdef int32_t POOLED = INT32_MIN  # In place of a count that has been read.


cdef struct Cell:
    uint32_t coin  # Under it, the own item.
    uint32_t items[2]


cdef double make_table(
    Cell* cells, double* weights, int64_t n, int32_t* queue
) noexcept nogil:
    """Give cells that have their own items a coin and an alias; return the total weight."""
    cdef int64_t i, n_light = 0, first_heavy = n, light, heavy
    cdef double total = 0
    for i in range(n):
        total += weights[i]
    for i in range(n):
        weights[i] = weights[i] / total * n if total else 1
        cells[i].coin, cells[i].items[1] = 0, cells[i].items[0]
        if weights[i] < 1:
            queue[n_light], n_light = i, n_light + 1
        else:
            first_heavy -= 1
            queue[first_heavy] = i
    while n_light and first_heavy < n:
        light, heavy = queue[n_light - 1], queue[first_heavy]
        cells[light].coin = <uint32_t>(max(weights[light], 0) * 4294967296.0)
        cells[light].items[1] = cells[heavy].items[0]
        weights[heavy] -= 1 - weights[light]
        if weights[heavy] < 1:
            queue[n_light - 1], first_heavy = heavy, first_heavy + 1
        else:
            n_light -= 1
    return total


cdef inline uint32_t toss(const Cell* cell, uint64_t word) noexcept nogil:
    return cell.items[<uint32_t>word >= cell.coin]


cdef int64_t longest(const int64_t[::1] starts, int64_t first, int64_t n) noexcept:
    cdef int64_t i, length = 0
    for i in range(first, first + n):
        length = max(length, starts[i + 1] - starts[i])
    return length


def fill_tables(lists, int64_t first, uint32_t[:, ::1] tables, double[::1] masses) -> None:
    """Make the tables of the lists from ``first`` on."""
    cdef const int64_t[::1] starts = lists.starts
    cdef const int32_t[::1] rows = lists.places
    cdef const double[::1] values = lists.values
    cdef int64_t i, j, start, n = longest(starts, first, masses.shape[0])
    cdef Arena arena = Arena()
    cdef double* weights = <double*>arena.take(8 * n)
    cdef int32_t* queue = <int32_t*>arena.take(4 * n)
    cdef Cell* cells
    with nogil:
        for i in range(masses.shape[0]):
            start, n = starts[first + i], starts[first + i + 1] - starts[first + i]
            cells = <Cell*>&tables[start, 0]
            for j in range(n):
                cells[j].items[0] = 2 * <uint32_t>rows[start + j] + (values[start + j] < 0)
                weights[j] = fabs(values[start + j])
            masses[i] = make_table(cells, weights, n, queue)


@cython.final
cdef class WedgeSampler:
    """A query's own table seeds its draws: they depend on neither batch nor scale."""

    cdef const int64_t[::1] starts, query_starts
    cdef const int32_t[::1] features
    cdef const double[::1] masses, query_values
    cdef const uint32_t[:, ::1] cells
    cdef const uint8_t[::1] stop
    cdef uint64_t seed
    cdef Arena arena
    cdef Cell* table  # Over the query's terms.
    cdef double* weights
    cdef int32_t* queue
    cdef int32_t* tallies

    def __init__(self, tables, queries):
        self.starts, self.cells, self.masses = tables.starts, tables.cells, tables.masses
        self.query_starts, self.features, self.query_values = queries
        self.seed, self.stop, self.arena = tables.seed, stop_flag(), Arena()
        cdef int64_t n = longest(self.query_starts, 0, self.query_starts.shape[0] - 1)
        self.table = <Cell*>self.arena.take(n * sizeof(Cell))
        self.weights = <double*>self.arena.take(8 * n)
        self.queue = <int32_t*>self.arena.take(4 * n)
        self.tallies = <int32_t*>self.arena.take(4 * n)

    cdef int64_t draw(
        self, int64_t query, int64_t n_draws, int32_t* counts, int32_t* drawn
    ) noexcept nogil:
        """Add to the counts, and list the rows in ``drawn``, if given; return how many.

        All features are drawn first, so that each table is then read in one go.
        """
        cdef int64_t first = self.query_starts[query], i, j, feature, done = 0
        cdef int64_t n = self.query_starts[query + 1] - first
        cdef uint64_t word, key = self.seed
        for j in range(n):
            feature = self.features[first + j]
            self.table[j].items[0], self.tallies[j] = j, 0
            self.weights[j] = 0 if feature < 0 else self.masses[feature]
            self.weights[j] *= fabs(self.query_values[first + j])
        if not make_table(self.table, self.weights, n, self.queue):
            return 0
        for j in range(n):
            key = mix(mix(key, self.features[first + j]), self.table[j].coin)
        for i in range(n_draws):
            word = mix(key, i)
            self.tallies[toss(self.table + below(word, n), word)] += 1
            if self.stop[0]:
                return 0
        for j in range(n):
            while self.tallies[j] and self.features[first + j] >= 0 and not self.stop[0]:
                i = min(self.tallies[j], BURST)
                self.tallies[j] -= i
                word = advance(mix(~key, j), self.tallies[j])
                self.draw_rows(first + j, word, i, counts, drawn + done if drawn else NULL)
                done += i
        return done

    cdef inline void draw_rows(
        self, int64_t term, uint64_t key, int64_t n, int32_t* counts, int32_t* drawn
    ) noexcept nogil:
        cdef int64_t i, start = self.starts[self.features[term]]
        cdef int64_t size = self.starts[self.features[term] + 1] - start
        cdef const Cell* cells = <const Cell*>&self.cells[start, 0]
        cdef uint32_t item, is_negative = self.query_values[term] < 0
        cdef uint64_t words[BURST]
        for i in range(n):
            words[i] = mix(key, i)
            sk_prefetch(cells + below(words[i], size))
        for i in range(n):
            item = toss(cells + below(words[i], size), words[i]) ^ is_negative
            counts[item >> 1] += 1 - 2 * <int32_t>(item & 1)
            if drawn != NULL:
                drawn[i] = item >> 1


def count_draws(tables, queries, int64_t n_draws, int32_t[:, ::1] counts) -> None:
    cdef WedgeSampler sampler = WedgeSampler(tables, queries)
    cdef int64_t query
    with nogil:
        for query in range(counts.shape[0]):
            sampler.draw(query, n_draws, &counts[query, 0], NULL)


def list_most_drawn(tables, queries, int64_t n_draws, int64_t[:, ::1] rows) -> None:
    """List the rows with the highest counts, in no order."""
    cdef WedgeSampler sampler = WedgeSampler(tables, queries)
    cdef int64_t n = tables.n_rows, n_kept = rows.shape[1], query, i, row, n_read, size
    cdef bint is_few = 2 * n_draws < n  # Then reading every count would take longer.
    cdef Arena arena = Arena()
    cdef int32_t* counts = <int32_t*>memset(arena.take(4 * n), 0, 4 * n)
    cdef int32_t* drawn = <int32_t*>arena.take(4 * n_draws) if is_few else NULL
    cdef double* keys = <double*>arena.take(8 * (n + 1))
    cdef int32_t* pool = <int32_t*>arena.take(4 * (n + 1))
    cdef int32_t count
    with nogil:
        for query in range(rows.shape[0]):
            n_read, size = sampler.draw(query, n_draws, counts, drawn), 0
            for i in range(n_read if is_few else n):
                row = drawn[i] if is_few else i
                count = counts[row]
                keys[size], pool[size] = -<double>count, row
                counts[row] = POOLED if count > 0 else count
                size += count > 0
            if size < n_kept:
                size = add_the_rest(keys, pool, size, n_kept, counts, n)
            select(keys, pool, 0, size, n_kept)
            for i in range(n_kept):
                rows[query, i] = pool[i]
            for i in range(n_read if is_few else n):
                counts[drawn[i] if is_few else i] = 0


cdef int64_t add_the_rest(
    double* keys,
    int32_t* pool,
    int64_t size,
    int64_t n_kept,
    const int32_t* counts,
    int64_t n,
) noexcept nogil:
    """Add rows without a positive count, until no later one could be kept."""
    cdef int64_t row, n_wanted = n_kept - size
    for row in range(n):
        if counts[row] != POOLED:
            keys[size], pool[size] = -counts[row], row
            size += 1
            n_wanted -= counts[row] == 0
            if not n_wanted:
                break
    return size

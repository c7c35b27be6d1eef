"""Encodes rows at four bits a feature (SQ4), and estimates distances from the codes.

A row x is coded as y = step (code - levels), and y - x is uniform within half a step on
each axis. With the bias 2 <x, y> - |x|^2, the estimate |q|^2 - 2 <q, y> + bias is off from
|q - x|^2 by 2 <q - x, y - x>: the nearer the row, the better the estimate.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from sknnx._core.ranking.heap cimport heap_clear, replace_root
from sknnx._core.simd cimport current_kernels, sk_prefetch
from sknnx._core.transforms.normalize cimport RowNormalizer

# 4.5 deviations of a rounding error, in steps. It loses 3 in a million borderline rows.
cdef double MARGIN = 4.5 / sqrt(12)
cdef int64_t BYTES_AHEAD = 1536


cdef inline float max_abs(const float* x, int64_t width) noexcept nogil:
    """The largest magnitude, in eight lanes so that no step waits for the last."""
    cdef float[8] lanes
    cdef int64_t i, j
    memset(lanes, 0, sizeof(lanes))
    for i in range(0, width, 8):
        for j in range(8):
            lanes[j] = max(<float>fabs(x[i + j]), lanes[j])
    for j in range(8):
        lanes[0] = max(lanes[j], lanes[0])
    return lanes[0]


def encode_rows(sq4_filter, X, uint16_t[:, ::1] codes, float[:, ::1] terms) -> None:
    cdef RowNormalizer reader = RowNormalizer(sq4_filter.normalizer, X)
    cdef const float[::1] all_levels = sq4_filter.levels
    cdef const float* levels = &all_levels[0]
    cdef int64_t i, j, n_words = codes.shape[1], width = 4 * n_words
    cdef float* x = <float*>memset(reader.arena.take(4 * width), 0, 4 * width)
    cdef float* y = <float*>reader.arena.take(4 * width)
    cdef int32_t* code = <int32_t*>reader.arena.take(4 * width)
    cdef float step, inverse, half = 0.5
    cdef uint16_t* words
    with nogil:
        for i in range(codes.shape[0]):
            reader.project(i, x)
            step = max(max_abs(x, width) / 7, 1e-15)
            inverse, words = 1 / step, &codes[i, 0]
            for j in range(width):
                code[j] = <int32_t>(x[j] * inverse + levels[j] + half)
                y[j] = 2 * step * (code[j] - levels[j]) - x[j]
            for j in range(n_words):
                words[j] = code[j] | code[n_words + j] << 4
                words[j] |= code[2 * n_words + j] << 8 | code[3 * n_words + j] << 12
            terms[i, 0], terms[i, 1] = step, current_kernels().dot(x, y, width)


cdef inline int32_t product(
    const uint16_t* words, const int16_t* weights, int64_t n
) noexcept nogil:
    """A word's four products add up within 16 bits, so compilers keep to narrow lanes."""
    cdef int32_t total = 0
    cdef int64_t j
    for j in range(n):
        total += <int16_t>(
            (words[j] & 15) * weights[j]
            + (words[j] >> 4 & 15) * weights[n + j]
            + (words[j] >> 8 & 15) * weights[2 * n + j]
            + (words[j] >> 12) * weights[3 * n + j]
        )
    return total


@cython.final
cdef class SQ4Scorer:
    """Estimates the scores of candidate rows from their codes, a query at a time."""

    def __init__(self, sq4_filter, Q):
        self.codes, self.terms = sq4_filter.codes, sq4_filter.terms
        self.levels = sq4_filter.levels
        self.vectors, self.query_terms = sq4_filter.normalizer.queries(Q)
        self.is_product = sq4_filter.normalizer.metric == "inner_product"
        self.is_euclidean = sq4_filter.normalizer.metric == "euclidean"
        self.arena = Arena()
        self.estimates = <Estimate*>self.arena.take(self.codes.shape[0] * sizeof(Estimate))
        self.weights = <int16_t*>self.arena.take(2 * self.levels.shape[0])
        memset(self.weights, 0, 2 * self.levels.shape[0])

    cdef void set_query(self, int64_t query) noexcept nogil:
        cdef const float* vector = &self.vectors[query, 0]
        cdef int64_t j, width = self.vectors.shape[1]
        cdef double limit = max(min(32767 // 60, 2 ** 27 // width), 1)  # No sum overflows.
        self.query, self.query_step = query, max(max_abs(vector, width), 1e-30) / limit
        cdef double zero = 0, inverse = 1 / self.query_step
        for j in range(width):
            self.weights[j] = <int32_t>(vector[j] * inverse + 32768.5) - 32768
            zero += self.weights[j] * <double>self.levels[j]
        self.zero, self.squared_norm = zero, current_kernels().dot(vector, vector, width)

    cdef void top_to_front(
        self, int32_t* rows, int64_t n, Neighbor* heap, int64_t k
    ) noexcept nogil:
        """Score the rows, and move the best k to the front. ``heap`` is scratch."""
        cdef int64_t i, j, row, n_words = self.codes.shape[1]
        cdef int64_t ahead = BYTES_AHEAD // (2 * n_words) + 2
        cdef const uint16_t* codes = &self.codes[0, 0]
        cdef const float* terms = &self.terms[0, 0]
        cdef bint straddles = (<size_t>codes | 2 * n_words) % 64 != 0
        cdef double factor = self.query_step * (1 if self.is_product else 2), score
        heap_clear(heap, k)
        for i in range(-ahead, n):
            row = rows[min(i + ahead, n - 1)]
            sk_prefetch(terms + 2 * row)
            for j in range(0, n_words, 32):
                sk_prefetch(codes + row * n_words + j)
            if straddles:
                sk_prefetch(codes + (row + 1) * n_words - 1)
            if i < 0:
                continue
            row = rows[i]
            score = self.zero - product(codes + row * n_words, self.weights, n_words)
            score *= factor * terms[2 * row]
            if not self.is_product:
                score += self.squared_norm + terms[2 * row + 1]
            self.estimates[i] = Estimate(score, terms[2 * row])
            if score < heap[0].distance:
                replace_root(heap, k, Neighbor(score, i))
        cdef int64_t free = 0
        for j in range(k):  # Those in front already stay; the others swap with the rest.
            if 0 <= heap[j].index < k:
                self.estimates[heap[j].index].step = INFINITY
        for j in range(k):
            i = heap[j].index
            if i >= k:
                while self.estimates[free].step == INFINITY:
                    free += 1
                rows[i], rows[free] = rows[free], rows[i]
                self.estimates[i] = self.estimates[free]
                free += 1

    cdef int64_t prune(
        self, int32_t* rows, int64_t first, int64_t last, double distance
    ) noexcept nogil:
        """Keep only the rows that may lie within a distance; return where they end."""
        cdef const double* terms = &self.query_terms[self.query, 0]
        cdef double limit = terms[2] * distance * (distance if self.is_euclidean else 1)
        limit += terms[3] + terms[1]
        limit += 1e-5 * (fabs(limit) + (0 if self.is_product else self.squared_norm))
        # The row's rounding grows with its distance, the query's with the code's norm.
        cdef double spread = 8 * sqrt(self.levels.shape[0]) * self.query_step
        spread = MARGIN * (1 + spread if self.is_product else 2 * (sqrt(limit) + spread))
        cdef int64_t i, end = first
        for i in range(first, last):
            rows[end] = rows[i]
            end += not self.estimates[i].score > limit + spread * self.estimates[i].step
        return end

"""Filling Sinnamon's buckets, and reading upper bounds on products from them."""

from libc.math cimport INFINITY, nextafterf
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from sknnx._core.utils.random cimport below, mix

import numpy as np


def hash_features(
    const int64_t[::1] features, uint64_t seed, int64_t n_mappings, uint64_t size
) -> np.ndarray:
    """Map each feature to ``n_mappings`` independent hashes under ``size``."""
    result = np.empty((features.shape[0], n_mappings), np.int64)
    cdef int64_t[:, ::1] hashes = result
    cdef int64_t i, j
    with nogil:
        for i in range(features.shape[0]):
            for j in range(n_mappings):
                hashes[i, j] = below(mix(mix(seed, features[i]), j), size)
    return result


cdef inline float round_up(double value) noexcept nogil:
    return nextafterf(<float>value, INFINITY) if <float>value < value else <float>value


def fill_buckets(
    rows,
    const int64_t[:, ::1] buckets,
    const int64_t[:, ::1] bits,
    int64_t n_buckets,
    float[:, ::1] headers,
    uint8_t[:, ::1] filters,
) -> None:
    """Write each row's extremes, rounded outwards; empty buckets get infinities."""
    cdef const int64_t[::1] starts = rows.starts
    cdef const int32_t[::1] features = rows.places
    cdef const double[::1] values = rows.values
    cdef bint has_lowers = headers.shape[1] > 1 + n_buckets
    cdef int64_t row, entry, j, bit
    cdef float* bound
    with nogil:
        for row in range(headers.shape[0]):
            for j in range(1, headers.shape[1]):
                headers[row, j] = -INFINITY if j <= n_buckets else INFINITY
            for entry in range(starts[row], starts[row + 1]):
                for j in range(buckets.shape[1]):
                    bound = &headers[row, 1 + buckets[features[entry], j]]
                    bound[0] = max(bound[0], round_up(values[entry]))
                    if has_lowers:
                        bound[n_buckets] = min(bound[n_buckets], -round_up(-values[entry]))
                for j in range(bits.shape[1]):
                    bit = bits[features[entry], j]
                    filters[row, bit >> 3] |= 1 << (bit & 7)


cdef inline bint may_have(
    const uint8_t* bloom, const int64_t* bits, int64_t n_bits
) noexcept nogil:
    cdef int64_t j
    cdef int has_all = 1
    for j in range(n_bits):
        has_all &= bloom[bits[j] >> 3] >> (bits[j] & 7)
    return has_all


def add_bounds(
    terms,
    const int64_t[:, ::1] buckets,
    const int64_t[:, ::1] bits,
    int64_t n_buckets,
    const float[:, ::1] headers,
    const uint8_t[:, ::1] filters,
    supports,
    double[:, ::1] products,
) -> None:
    """Add to ``products[row, query]``, for each feature in the queries' ``terms``."""
    cdef const int64_t[::1] starts = terms.starts
    cdef const int32_t[::1] queries = terms.places
    cdef const double[::1] weights = terms.values
    cdef bint is_listed = supports is not None, is_filtered = bits.shape[1] > 0
    cdef const int64_t[::1] row_starts = supports.starts if is_listed else starts
    cdef const int32_t[::1] listed = supports.places if is_listed else queries
    cdef bint has_lowers = headers.shape[1] > 1 + n_buckets
    cdef int64_t row, i, j, feature, first = 0, last = buckets.shape[0]
    cdef const float* bound
    cdef double upper, lower
    with nogil:
        for row in range(headers.shape[0]):
            if is_listed:
                first, last = row_starts[row], row_starts[row + 1]
            for i in range(first, last):
                feature = listed[i] if is_listed else i
                if feature < 0:
                    continue
                if is_filtered:
                    if not may_have(&filters[row, 0], &bits[feature, 0], bits.shape[1]):
                        continue
                upper, lower = INFINITY, -INFINITY if has_lowers else 0.0
                for j in range(buckets.shape[1]):
                    bound = &headers[row, 1 + buckets[feature, j]]
                    upper = min(upper, bound[0])
                    if has_lowers:
                        lower = max(lower, bound[n_buckets])
                if is_filtered:  # The filter may be wrong, and the value 0.
                    upper, lower = max(upper, 0), min(lower, 0)
                for j in range(starts[feature], starts[feature + 1]):
                    products[row, queries[j]] += max(weights[j], 0) * upper + (
                        min(weights[j], 0) * lower
                    )

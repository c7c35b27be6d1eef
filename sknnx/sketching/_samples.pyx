"""The random numbers of sampling sketches, and their estimate of a product."""

from libc.stdint cimport int32_t, int64_t, uint64_t

from sknnx._core.utils.random cimport fraction, mix

import numpy as np


def feature_fractions(const int64_t[::1] features, uint64_t seed) -> np.ndarray:
    """Each feature's own uniform number."""
    result = np.empty(features.shape[0])
    cdef double[::1] fractions = result
    cdef int64_t i
    with nogil:
        for i in range(features.shape[0]):
            fractions[i] = fraction(mix(seed, features[i]))
    return result


def add_weighted(
    rows,
    const double[::1] row_factors,
    terms,
    const double[::1] term_factors,
    double[:, ::1] products,
) -> None:
    """Add each product of two entries, times the greater of their factors."""
    cdef const int64_t[::1] row_starts = rows.starts, starts = terms.starts
    cdef const int32_t[::1] features = rows.places, queries = terms.places
    cdef const double[::1] values = rows.values, weights = terms.values
    cdef int64_t row, entry, j
    with nogil:
        for row in range(products.shape[0]):
            for entry in range(row_starts[row], row_starts[row + 1]):
                if features[entry] < 0:
                    continue
                for j in range(starts[features[entry]], starts[features[entry] + 1]):
                    products[row, queries[j]] += (
                        values[entry] * weights[j]
                        * max(row_factors[entry], term_factors[j])
                    )

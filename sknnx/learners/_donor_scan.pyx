"""The inner loop of `KNNImputer`: from bounds on distances to each gap's nearest donors."""

from libc.math cimport INFINITY, isnan
from libc.stdint cimport int64_t

cdef enum:
    RUN = 16  # Rows that are ruled out together, in a loop that the compiler vectorizes.

cdef double UNDERFLOW = 1e-30  # More than a float32 product can have lost to it.


cdef inline double mean_square(
    const double* q, const double* u, Py_ssize_t n_features
) noexcept nogil:
    """The mean squared difference over the features that both rows have."""
    cdef double total = 0, square
    cdef Py_ssize_t f, count = 0
    cdef bint is_shared
    for f in range(n_features):
        square = (q[f] - u[f]) * (q[f] - u[f])
        is_shared = not isnan(square)
        total += square if is_shared else 0
        count += is_shared
    return total / count


cdef inline void insert(
    double* values, int64_t* rows, Py_ssize_t k, double value, int64_t row
) noexcept nogil:
    """Put a row in a sorted list, behind its equals, and drop the last."""
    k -= 1
    while k > 0 and values[k - 1] > value:
        values[k], rows[k] = values[k - 1], rows[k - 1]
        k -= 1
    values[k], rows[k] = value, row


cdef inline bint any_within(
    const float* sums, const float* counts, float limit
) noexcept nogil:
    cdef int j, n_within = 0
    for j in range(RUN):
        n_within += sums[j] <= limit * counts[j]
    return n_within > 0


def scan(
    const double[:, ::1] Q,
    const double[:, ::1] X,
    Py_ssize_t first,
    const float[:, ::1] sums,
    const float[:, ::1] counts,
    double unit,
    const int64_t[::1] indptr,
    const int64_t[::1] features,
    double[:, ::1] values,
    int64_t[:, ::1] donors,
):
    """Offer the rows of X from ``first`` on to the gaps of the queries.

    Query i has the gaps from ``indptr[i]`` to ``indptr[i + 1]``. Each has a feature, and
    sorted lists of its donors and their mean squared differences. Such a mean is at least
    ``unit * sums / counts``, whose number of columns is a multiple of 16.
    """
    cdef Py_ssize_t i, j, run, start, gap, row, k = values.shape[1], d = X.shape[1]
    cdef Py_ssize_t n_rows = min(sums.shape[1], X.shape[0] - first)
    cdef double bound, value, worst
    cdef float limit
    cdef bint is_stale
    with nogil:
        for i in range(Q.shape[0]):
            is_stale = True
            for run in range((n_rows + RUN - 1) // RUN):
                start = run * RUN
                if is_stale:
                    worst, is_stale = 0, False
                    for gap in range(indptr[i], indptr[i + 1]):
                        worst = max(worst, values[gap, k - 1])
                    limit = <float>min(worst / unit * 1.00001 + UNDERFLOW, 1e30)
                if not any_within(&sums[i, start], &counts[i, start], limit):
                    continue
                for j in range(start, min(start + RUN, n_rows)):
                    if sums[i, j] > limit * counts[i, j] or counts[i, j] == 0:
                        continue
                    row, value = first + j, -INFINITY
                    bound = (sums[i, j] - UNDERFLOW) / counts[i, j] * unit
                    for gap in range(indptr[i], indptr[i + 1]):
                        if bound >= values[gap, k - 1] or isnan(X[row, features[gap]]):
                            continue
                        if value < 0:
                            value = mean_square(&Q[i, 0], &X[row, 0], d)
                        if value < values[gap, k - 1]:
                            insert(&values[gap, 0], &donors[gap, 0], k, value, row)
                            is_stale = True

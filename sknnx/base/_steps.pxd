from libc.stdint cimport int64_t


cdef class EffortSteps:
    cdef readonly list efforts
    cdef const double[::1] limits
    cdef double outermost, largest_norm
    cdef int64_t k, first_added, n_steps_added
    cdef bint is_product

    cdef double mean_distance(self, const double* distances, double norm) noexcept
    cdef int64_t count(self, double distance, int64_t nearest) noexcept
    cdef int64_t count_one(self, Q, tuple found) except -2

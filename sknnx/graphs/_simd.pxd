from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t


cdef extern from "walk.h" nogil:
    ctypedef enum sk_measure:
        SK_WALK_SQUARES
        SK_WALK_GAPS
        SK_WALK_UNEQUAL
        SK_WALK_PRODUCTS

    ctypedef struct sk_aim:
        const uint8_t* codes
        int64_t size
        bint is_packed
        sk_measure measure
        uint8_t* query
        int32_t query_squares

    ctypedef struct sk_walk_kernels:
        void (*score)(
            const sk_aim*, const int32_t*, int64_t, const int32_t*, int64_t, float*
        ) noexcept nogil
        void (*aim_at)(sk_aim*, const uint8_t*) noexcept nogil
        float (*aim_along)(
            sk_aim*, const double*, double, const double*, double, int64_t, int
        ) noexcept nogil
        void (*pack)(const sk_aim*, uint8_t*) noexcept nogil
        uint64_t (*fingerprint)(const double*, int64_t) noexcept nogil

    const sk_walk_kernels* sk_walk_level(const char* name)
    void sk_fetch_code(const sk_aim* aim, int32_t node)
    int sk_lowest_bit(uint64_t bits)
    void sk_lock(char* lock)
    void sk_unlock(char* lock)


cdef const sk_walk_kernels* walk_kernels() noexcept nogil

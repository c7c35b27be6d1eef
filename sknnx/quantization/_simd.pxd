from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t


cdef extern from "lookup.h" nogil:
    enum:
        LK_BLOCK
        LK_TILE
        LK_MOST_NARROW

    ctypedef struct lk_biases:
        float low
        float step
        uint16_t* levels

    ctypedef struct lk_run:
        int64_t first
        int64_t last
        int64_t n_rows
        int is_packed
        const uint8_t* codes
        const lk_biases* biases
        const float* factors
        const uint32_t* masks

    ctypedef struct lk_probe:
        const void* table
        float low
        float step
        float base
        float limit
        uint64_t* keys
        int64_t count
        int64_t room

    ctypedef struct lk_books:
        const float* columns
        const int64_t* starts
        const int64_t* bounds
        int64_t n_books
        int64_t n_words

    ctypedef int64_t (*lk_scan)(const lk_run*, lk_probe**, int) noexcept nogil

    ctypedef struct lk_kernels:
        void (*nearest)(
            const float*, int64_t, int64_t, int64_t,
            const float*, int64_t, const float*, int64_t, float*, int32_t*,
        ) noexcept nogil
        void (*tabulate)(
            const lk_books*, const float*, float, const float*, float*
        ) noexcept nogil
        void (*add_rows)(
            const float*, const float**, int64_t, float, int64_t, float*
        ) noexcept nogil
        int64_t (*cheapest)(
            const float*, const float*, float, float, int64_t
        ) noexcept nogil
        void (*narrow)(const float*, int64_t, int64_t, uint8_t*, lk_probe*) noexcept nogil
        lk_scan scan_narrow
        lk_scan scan_wide
        lk_scan scan_levels

    const lk_kernels* lk_level(const char* name)
    int lk_place(int slot)
    uint64_t lk_key(float score, int64_t slot)
    float lk_score(uint64_t key)
    float lk_finish(const lk_run* run, const lk_probe* probe, int64_t slot, float total)


cdef const lk_kernels* current_lookups() noexcept nogil

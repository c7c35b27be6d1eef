from libc.stdint cimport (
    int8_t,
    int16_t,
    int32_t,
    int64_t,
    uint8_t,
    uint16_t,
    uintptr_t,
)


cdef extern from "grid.h" nogil:
    enum:
        SK_GRID_BLOCK
        SK_GRID_LIMIT
        SK_GRID_OFFSET
        SK_GRID_RADIUS
        SK_GRID_TILE
        SK_GRID_RUN

    ctypedef struct sk_grid_probe:
        const int8_t* code
        float lack

    ctypedef struct sk_grid_blocks:
        const uint8_t* codes
        const uint16_t* norms
        int64_t n_blocks
        int64_t width
        uintptr_t ahead
        int64_t ahead_step

    ctypedef struct sk_fine:
        float step
        float bias

    ctypedef struct sk_grid_kernels:
        float (*place)(const float*, int64_t, int8_t*) noexcept nogil
        void (*aim)(const float*, int64_t, int8_t*, sk_grid_probe*) noexcept nogil
        void (*scan)(
            const sk_grid_blocks*, const sk_grid_probe*, int, int16_t*, int64_t
        ) noexcept nogil
        int64_t (*under)(const int16_t*, int64_t, int16_t, int64_t, int32_t*) noexcept nogil
        int16_t (*cut)(const int16_t*, int64_t, int64_t, int16_t*) noexcept nogil
        void (*admit)(int16_t*, int64_t, int16_t) noexcept nogil
        void (*refine_row)(const float*, int64_t, sk_fine*) noexcept nogil
        sk_fine (*refine_query)(const float*, int64_t, int16_t*) noexcept nogil
        int32_t (*fine_dot)(const sk_fine*, const int16_t*, int64_t) noexcept nogil

    const sk_grid_kernels* sk_grid_level(const char* name)


cdef const sk_grid_kernels* grid_kernels() noexcept nogil

from libc.stdint cimport (
    int8_t,
    int16_t,
    int32_t,
    int64_t,
    uint8_t,
    uint16_t,
    uintptr_t,
)


cdef extern from "pca.h" nogil:
    enum:
        SK_PCA_BLOCK
        SK_PCA_LIMIT
        SK_PCA_OFFSET
        SK_PCA_RADIUS
        SK_PCA_TILE
        SK_PCA_RUN

    ctypedef struct sk_pca_query:
        const int8_t* code
        float offset

    ctypedef struct sk_pca_blocks:
        const uint8_t* codes
        const uint16_t* norms
        int64_t n_blocks
        int64_t width
        uintptr_t ahead
        int64_t ahead_step

    ctypedef struct sk_refine_code:
        float step
        float bias

    ctypedef struct sk_pca_kernels:
        float (*quantize)(const float*, int64_t, int8_t*) noexcept nogil
        void (*encode_query)(const float*, int64_t, int8_t*, sk_pca_query*) noexcept nogil
        void (*scan)(
            const sk_pca_blocks*, const sk_pca_query*, int, int16_t*, int64_t
        ) noexcept nogil
        int64_t (*under)(const int16_t*, int64_t, int16_t, int64_t, int32_t*) noexcept nogil
        int16_t (*cut)(const int16_t*, int64_t, int64_t, int16_t*) noexcept nogil
        void (*admit)(int16_t*, int64_t, int16_t) noexcept nogil
        void (*refine_row)(const float*, int64_t, sk_refine_code*) noexcept nogil
        sk_refine_code (*refine_query)(const float*, int64_t, int16_t*) noexcept nogil
        int32_t (*refine_dot)(const sk_refine_code*, const int16_t*, int64_t) noexcept nogil

    const sk_pca_kernels* sk_pca_level(const char* name)


cdef const sk_pca_kernels* pca_kernels() noexcept nogil

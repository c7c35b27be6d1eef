/* The kernels that scan PCA codes: rows' leading principal components, rounded by one step.
 *
 * A code is `width` integers in [-90, 90] (a multiple of 8 of them), of norm at most 181.
 * So two products never saturate a 16-bit sum, a dot product is under 2^15, and 16-bit
 * additions that wrap still end on its exact value. Thirty-two points share a block, and
 * are stored plus 91:
 *
 *             point 0   point 1        point 31
 *     row 0   c0 c1     c0 c1     ...  c0 c1        64 bytes
 *     row 1   c2 c3     c2 c3     ...  c2 c3
 *     ...                                           width / 2 rows
 *
 * A score is half a squared distance, less 2^15. A query that lies outside that range is
 * shrunk into it, and the points' norms count for as much less: that keeps their order.
 * All of it is integer arithmetic, so every instruction set gives the same.
 *
 * A row's refine code has all its features: two floats, and then one signed byte each.
 */
#ifndef SKNNX_PCA_H
#define SKNNX_PCA_H

#include "kernels.h"

enum {
    SK_PCA_BLOCK = 32,
    SK_PCA_LIMIT = 90,
    SK_PCA_OFFSET = 91,
    SK_PCA_RADIUS = 181,
    SK_PCA_TILE = SK_MAX_TILE,
    SK_PCA_RUN = 1024 /* The most scores that `under` looks at in one go. */
};

/* score = saturated((norm * gain >> 16) + base + wrapped(start + the products)) */
typedef struct {
    const int8_t *code; /* Negated, and each pair twice: c0 c1 c0 c1 c2 c3 c2 c3 ... */
    float offset;         /* Half the squared distance is, in proportion, score + offset. */
    uint16_t gain;
    int16_t base, start;
} sk_pca_query;

typedef struct {
    const uint8_t *codes;
    const uint16_t *norms; /* Squared. */
    int64_t n_blocks, width;
    uintptr_t ahead; /* As in sk_blocks. */
    int64_t ahead_step;
} sk_pca_blocks;

typedef struct {
    float step;
    float bias; /* The squared norm of what the bytes stand for, less that of their error. */
} sk_refine_code;

typedef struct {
    /* Round a vector, given in steps, to a code; return what it was divided by to fit. */
    float (*quantize)(const float *vector, int64_t width, int8_t *code);
    /* Prepare a vector for `scan`; `code` takes 2 * width bytes. */
    void (*encode_query)(const float *vector, int64_t width, int8_t *code, sk_pca_query *query);
    /* Score up to SK_PCA_TILE queries; query i writes from scores + i * stride. */
    void (*scan)(const sk_pca_blocks *blocks, const sk_pca_query *queries, int n_queries,
                 int16_t *scores, int64_t stride);
    /* Count the scores that are at most the cut, and list their positions unless there
     * are over `most`. `scores` must be readable up to the next multiple of 64. */
    int64_t (*under)(const int16_t *scores, int64_t n, int16_t cut, int64_t most,
                     int32_t *positions);
    /* A value that k of the scores, and not many more, lie at or under. */
    int16_t (*cut)(const int16_t *scores, int64_t n, int64_t k, int16_t *scratch);
    /* Insert a value into n ascending ones, dropping the last, unless it is among them.
     * n is a multiple of 16, and sorted[-1] is the least possible. */
    void (*admit)(int16_t *sorted, int64_t n, int16_t value);
    void (*refine_row)(const float *x, int64_t width, sk_refine_code *refine);
    /* Round a query to 16 bits, such that its products with a refine code fit 32. */
    sk_refine_code (*refine_query)(const float *x, int64_t width, int16_t *code);
    int32_t (*refine_dot)(const sk_refine_code *refine, const int16_t *query, int64_t width);
} sk_pca_kernels;

/* The table for one of the core's levels. */
const sk_pca_kernels *sk_pca_level(const char *name);

#endif

/* The kernels that skim heads: rows' leading principal components, on one grid.
 *
 * A head is `width` integers in [-90, 90] (a multiple of 8 of them), of norm at most 181.
 * So two products never saturate a 16-bit sum, a dot product is under 2^15, and 16-bit
 * additions that wrap still end on its exact value. Thirty-two points share a block, and
 * are stored plus 91:
 *
 *             point 0   point 1        point 31
 *     row 0   c0 c1     c0 c1     ...  c0 c1        64 bytes
 *     row 1   c2 c3     c2 c3     ...  c2 c3
 *     ...                                           width / 2 rows
 *
 * A score is half a squared distance, less 2^15. A query that lies outside the grid is
 * shrunk into it, and the points' norms count for as much less: that keeps their order.
 * All of it is integer arithmetic, so every instruction set gives the same.
 *
 * A row's fine code has all its features: two floats, and then one signed byte each.
 */
#ifndef SKNNX_GRID_H
#define SKNNX_GRID_H

#include "kernels.h"

enum {
    SK_GRID_BLOCK = 32,
    SK_GRID_LIMIT = 90,
    SK_GRID_OFFSET = 91,
    SK_GRID_RADIUS = 181,
    SK_GRID_TILE = SK_MAX_TILE,
    SK_GRID_RUN = 1024 /* The most scores that `under` looks at in one go. */
};

/* score = saturated((norm * gain >> 16) + base + wrapped(start + the products)) */
typedef struct {
    const int8_t *code; /* Negated, and each pair twice: c0 c1 c0 c1 c2 c3 c2 c3 ... */
    float lack;         /* Half the squared distance is, in proportion, score + lack. */
    uint16_t gain;
    int16_t base, start;
} sk_grid_probe;

typedef struct {
    const uint8_t *codes;
    const uint16_t *norms; /* Squared. */
    int64_t n_blocks, width;
    uintptr_t ahead; /* As in sk_blocks. */
    int64_t ahead_step;
} sk_grid_blocks;

typedef struct {
    float step;
    float bias; /* The squared norm of what the bytes stand for, less that of their error. */
} sk_fine;

typedef struct {
    /* Round a head, given in steps, into the grid; return what it was divided by to fit. */
    float (*place)(const float *head, int64_t width, int8_t *code);
    /* Make a head the probe; `code` takes 2 * width bytes. */
    void (*aim)(const float *head, int64_t width, int8_t *code, sk_grid_probe *probe);
    /* Score up to SK_GRID_TILE probes; probe i writes from scores + i * stride. */
    void (*scan)(const sk_grid_blocks *blocks, const sk_grid_probe *probes, int n_probes,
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
    void (*refine_row)(const float *x, int64_t width, sk_fine *fine);
    /* Round a query to 16 bits, such that its products with a fine code fit 32. */
    sk_fine (*refine_query)(const float *x, int64_t width, int16_t *code);
    int32_t (*fine_dot)(const sk_fine *fine, const int16_t *query, int64_t width);
} sk_grid_kernels;

/* The table for one of the core's levels. */
const sk_grid_kernels *sk_grid_level(const char *name);

#endif

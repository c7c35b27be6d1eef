/* Macros that the loops of every kernel share. */
#ifndef SKNNX_LANES_H
#define SKNNX_LANES_H

#include <string.h>

#include "kernels.h"

#define SK_SUM(a, b) ((a) + (b))
#define SK_MAX(a, b) ((a) > (b) ? (a) : (b))
#define SK_MIN(a, b) ((a) < (b) ? (a) : (b))

/* Keeps GCC from unrolling a loop over lanes before it vectorises it. */
#if defined(__GNUC__) && !defined(__clang__)
#define SK_LANES _Pragma("GCC unroll 1")
#define SK_UNROLL _Pragma("GCC unroll 8")
#else
#define SK_LANES
#define SK_UNROLL
#endif

SK_INLINE int32_t load_word(const int8_t *bytes)
{
    int32_t word;
    memcpy(&word, bytes, sizeof word);
    return word;
}

/* Calls `tile` with its count of queries as a constant, so that it unrolls. */
#define SK_SCAN_OF(blocks_type, query_type, score_type, scan, tile)                 \
    void scan(const blocks_type *blocks, const query_type *queries, int n_queries,  \
              score_type *scores, int64_t stride)                                   \
    {                                                                               \
        switch (n_queries) {                                                        \
        case 1: tile(blocks, queries, 1, scores, stride); break;                    \
        case 2: tile(blocks, queries, 2, scores, stride); break;                    \
        case 3: tile(blocks, queries, 3, scores, stride); break;                    \
        case 4: tile(blocks, queries, 4, scores, stride); break;                    \
        default: tile(blocks, queries, SK_MAX_TILE, scores, stride);                \
        }                                                                           \
    }
#define SK_SCAN(scan, tile) SK_SCAN_OF(sk_blocks, sk_query, float, scan, tile)

#endif

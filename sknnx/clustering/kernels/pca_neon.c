/* The PCA codes' kernels for 64-bit Arm. */
#include "pca.h"

#ifdef SK_HAS_NEON
#include <arm_neon.h>

#include "lanes.h"

SK_INLINE int16x8_t finish(int16x8_t sums, const uint16_t *norms, const sk_pca_query *query)
{
    const uint16x8_t squares = vld1q_u16(norms);
    const uint16x8_t scaled = vcombine_u16(vshrn_n_u32(vmull_n_u16(vget_low_u16(squares), query->gain), 16),
                                           vshrn_n_u32(vmull_high_n_u16(squares, query->gain), 16));
    return vqaddq_s16(vaddq_s16(vreinterpretq_s16_u16(scaled), vdupq_n_s16(query->base)), sums);
}

/* The points lose their offset as they are loaded, so the sums need no start. */
SK_INLINE void tile(const sk_pca_blocks *blocks, const sk_pca_query *queries, const int n,
                    int16_t *scores, int64_t stride)
{
    const int8_t *rows = (const int8_t *)blocks->codes;
    uintptr_t ahead = blocks->ahead;
    for (int64_t first = 0; first < blocks->n_blocks * SK_PCA_BLOCK; first += SK_PCA_BLOCK) {
        int16x8_t sums[SK_PCA_TILE][4] = {0};
        for (int64_t i = 0; i < 2 * blocks->width; i += 4, rows += 64) {
            const int8x16x2_t halves[2] = {vld2q_s8(rows), vld2q_s8(rows + 32)};
            sk_prefetch_far(ahead);
            ahead += blocks->ahead_step / 2;
            for (int c = 0; c < 2; c++)
                for (int side = 0; side < 2; side++) {
                    const int8x16_t points = vsubq_s8(halves[side].val[c], vdupq_n_s8(SK_PCA_OFFSET));
                    for (int q = 0; q < n; q++) {
                        const int8x16_t query = vld1q_dup_s8(queries[q].code + i + c);
                        int16x8_t *pair = sums[q] + 2 * side;
                        pair[0] = vmlal_s8(pair[0], vget_low_s8(points), vget_low_s8(query));
                        pair[1] = vmlal_high_s8(pair[1], points, query);
                    }
                }
        }
        for (int q = 0; q < n; q++)
            for (int part = 0; part < 4; part++)
                vst1q_s16(scores + q * stride + first + 8 * part,
                          finish(sums[q][part], blocks->norms + first + 8 * part, queries + q));
    }
}

/* A bit for each of 64 scores, set if it is at most the cut. */
SK_INLINE uint64_t passing(const int16_t *scores, int16_t cut)
{
    const uint8x16_t weights = vreinterpretq_u8_u64(vdupq_n_u64(0x8040201008040201));
    uint8x16_t bits[4];
    for (int part = 0; part < 4; part++, scores += 16)
        bits[part] = vandq_u8(weights, vcombine_u8(vmovn_u16(vcleq_s16(vld1q_s16(scores), vdupq_n_s16(cut))),
                                                   vmovn_u16(vcleq_s16(vld1q_s16(scores + 8), vdupq_n_s16(cut)))));
    const uint8x16_t sums = vpaddq_u8(vpaddq_u8(bits[0], bits[1]), vpaddq_u8(bits[2], bits[3]));
    return vgetq_lane_u64(vreinterpretq_u64_u8(vpaddq_u8(sums, sums)), 0);
}

#include "pca_loops.h"

const sk_pca_kernels sk_pca_neon = SK_PCA_TABLE;
#endif

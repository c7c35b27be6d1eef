/* The kernels for 64-bit Arm: plain NEON, and NEON with dot-product instructions. */
#include "kernels.h"

#ifdef SK_HAS_NEON
#include <arm_neon.h>

#define SK_PLAIN_ENCODE
#include "loops.h"

#if defined(__ARM_FEATURE_DOTPROD)
#define DOTPROD
#elif defined(__clang__)
#define DOTPROD __attribute__((target("dotprod")))
/* Before version 16, Clang has this intrinsic only if the whole file may use it. */
DOTPROD SK_INLINE int32x4_t sdot(int32x4_t sums, int8x16_t left, int8x16_t right)
{
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(left), "w"(right));
    return sums;
}
#define vdotq_s32 sdot
#else
#define DOTPROD __attribute__((target("arch=armv8.2-a+dotprod")))
#endif

static int64_t between(const float *scores, int64_t n, float low, float high,
                       int32_t *positions)
{
    int64_t count = 0, i = 0;
    for (; i + 16 <= n; i += 16) {
        float32x4_t left = vminq_f32(vld1q_f32(scores + i), vld1q_f32(scores + i + 4));
        float32x4_t right =
            vminq_f32(vld1q_f32(scores + i + 8), vld1q_f32(scores + i + 12));
        if (vminvq_f32(vminq_f32(left, right)) <= high)
            count += plain_between(scores, i, i + 16, low, high, positions + count);
    }
    return count + plain_between(scores, i, n, low, high, positions + count);
}

SK_INLINE int8x16_t repeat_word(const int8_t *bytes)
{
    return vreinterpretq_s8_s32(vdupq_n_s32(load_word(bytes)));
}

SK_INLINE void store_scores(const sk_blocks *blocks, const sk_query *query, int64_t first,
                            const int32x4_t dots[4], float *scores)
{
    for (int part = 0; part < 4; part++, first += 4) {
        float32x4_t unit = vmulq_n_f32(vld1q_f32(blocks->steps + first), query->factor);
        int32x4_t padded = vaddq_s32(dots[part], vdupq_n_s32(query->margin));
        float32x4_t term = vmulq_f32(unit, vcvtq_f32_s32(padded));
        vst1q_f32(scores + first, vaddq_f32(vld1q_f32(blocks->biases + first), term));
    }
}

/* Add one segment's part of a query's dot products with a block. */
SK_INLINE void add_segment(const int8_t *rows, const int8_t *query, int64_t length,
                           int32_t starts, int32x4_t dots[4])
{
    int16x8_t low[4], high[4];
    for (int part = 0; part < 4; part++)
        low[part] = high[part] = vdupq_n_s16(0);
    for (int64_t i = 0; i < length; i += 4, rows += 64) {
        int8x16_t word = repeat_word(query + i);
        for (int part = 0; part < 4; part++) {
            int8x16_t points = vld1q_s8(rows + 16 * part);
            low[part] = vmlal_s8(low[part], vget_low_s8(points), vget_low_s8(word));
            high[part] = vmlal_high_s8(high[part], points, word);
        }
    }
    for (int part = 0; part < 4; part++) {
        int16x8_t halves = vpaddq_s16(low[part], high[part]);
        halves = vaddq_s16(halves, vreinterpretq_s16_s32(vdupq_n_s32(starts)));
        dots[part] = vpadalq_s16(dots[part], halves);
    }
}

static void scan(const sk_blocks *blocks, const sk_query *queries, int n_queries,
                 float *scores, int64_t stride)
{
    const int64_t width = blocks->width;
    for (int64_t first = 0; first < blocks->n_blocks * SK_BLOCK; first += SK_BLOCK)
        for (int q = 0; q < n_queries; q++) {
            const int8_t *rows = (const int8_t *)blocks->codes + first * width;
            const int8_t *query = queries[q].code;
            int32x4_t dots[4] = {0};
            for (int64_t i = 0; i < width; i += SK_SEGMENT)
                add_segment(rows + i * SK_BLOCK, query + i, SK_MIN(SK_SEGMENT, width - i),
                            load_word(query + width + i / SK_SEGMENT * 4), dots);
            store_scores(blocks, queries + q, first, dots, scores + q * stride);
        }
}

/* sdot sums in 32 bits, so it needs neither segments nor starting sums. */
DOTPROD SK_INLINE void dotprod_tile(const sk_blocks *blocks, const sk_query *queries,
                                    const int n, float *scores, int64_t stride)
{
    const int8_t *rows = (const int8_t *)blocks->codes;
    uintptr_t ahead = blocks->ahead;
    for (int64_t first = 0; first < blocks->n_blocks * SK_BLOCK; first += SK_BLOCK) {
        int32x4_t dots[SK_MAX_TILE][4] = {0};
        for (int64_t i = 0; i < blocks->width; i += 4, rows += 64) {
            int8x16_t points[4];
            sk_prefetch_far(ahead);
            ahead += blocks->ahead_step / 2;
            for (int part = 0; part < 4; part++)
                points[part] =
                    vsubq_s8(vld1q_s8(rows + 16 * part), vdupq_n_s8(SK_POINT_OFFSET));
            for (int q = 0; q < n; q++) {
                int8x16_t word = repeat_word(queries[q].code + i);
                for (int part = 0; part < 4; part++)
                    dots[q][part] = vdotq_s32(dots[q][part], points[part], word);
            }
        }
        for (int q = 0; q < n; q++)
            store_scores(blocks, queries + q, first, dots[q], scores + q * stride);
    }
}

DOTPROD static SK_SCAN(dotprod_scan, dotprod_tile)

const sk_kernels sk_neon = SK_TABLE("neon", scan);
const sk_kernels sk_neon_dotprod = SK_TABLE("neon-dotprod", dotprod_scan);
#endif

/* The walk's kernels in plain C, and the choice between the levels. */
#include <stdlib.h>

#include "walk.h"

SK_INLINE int32_t term(uint8_t level, uint8_t query, const sk_measure measure)
{
    const int16_t gap = (int16_t)(level - query);
    switch (measure) {
    case SK_WALK_SQUARES: return gap * gap;
    case SK_WALK_GAPS: return abs(level - query);
    case SK_WALK_UNEQUAL: return level != query;
    default: return -level * (int8_t)query;
    }
}

SK_INLINE void score_four(const sk_aim *aim, const uint8_t *const *codes, float *scores,
                          const sk_measure measure, const int is_packed)
{
    for (int row = 0; row < 4; row++) {
        const uint8_t *code = codes[row], *query = aim->query;
        int32_t total = 0;
        for (int64_t i = 0; i < aim->size; i += 64)
            sk_prefetch(codes[row + 4] + i);
        for (int64_t i = 0; i < aim->size; i += 32)
            for (int j = 0; j < 32; j++)
                if (is_packed)
                    total += term((code[i + j] << 3) & 120, query[2 * i + j], measure) +
                             term((code[i + j] >> 1) & 120, query[2 * i + j + 32], measure);
                else
                    total += term(code[i + j], query[i + j], measure);
        scores[row] = (float)total;
    }
}

#include "walk_loops.h"

extern const sk_walk_kernels sk_walk_avx2, sk_walk_neon;

const sk_walk_kernels *sk_walk_level(const char *name)
{
    static const sk_walk_kernels portable = SK_WALK_TABLE;
    if (strcmp(name, "portable") == 0)
        return &portable;
#if defined(SK_HAS_AVX2)
    return &sk_walk_avx2;
#elif defined(SK_HAS_NEON)
    return &sk_walk_neon;
#else
    return &portable;
#endif
}

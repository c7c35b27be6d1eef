/* The look-up kernels in plain C, and the choice among the levels. */
#include "lookup_loops.h"

SK_INLINE int narrow_block(const lk_run *run, lk_probe *const *probes, int n, int64_t first)
{
    const uint8_t *block = run->codes + first * run->n_rows;
    int is_full = 0;
    for (int p = 0; p < n; p++) {
        const uint8_t *table = probes[p]->table;
        float sums[LK_BLOCK];
        for (int j = 0; j < LK_BLOCK; j++) {
            int sum = 0;
            for (int64_t row = 0; row < run->n_rows; row++) {
                const unsigned byte = block[LK_BLOCK * row + j];
                if (run->is_packed)
                    sum += table[32 * row + (byte & 15)] + table[32 * row + 16 + (byte >> 4)];
                else
                    sum += table[256 * row + byte];
            }
            sums[lk_slot(j)] = (float)sum;
        }
        is_full |= collect(run, probes[p], first, sums);
    }
    return is_full;
}

LK_BY_BLOCKS(scan_narrow, narrow_block)

static const lk_kernels lk_portable = LK_TABLE("portable");
extern const lk_kernels lk_avx2, lk_neon;

const lk_kernels *lk_level(const char *name)
{
#if defined(SK_HAS_AVX2)
    if (strcmp(name, "portable"))
        return &lk_avx2;
#elif defined(SK_HAS_NEON)
    if (strcmp(name, "portable"))
        return &lk_neon;
#endif
    (void)name;
    return &lk_portable;
}

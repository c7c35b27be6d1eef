/* The PCA codes' kernels for x86-64 with AVX2. */
#include "pca.h"

#ifdef SK_HAS_AVX2
#include "avx2.h"

SK_INLINE void tile(const sk_pca_blocks *blocks, const sk_pca_query *queries, const int n,
                    int16_t *scores, int64_t stride)
{
    const int64_t end = 2 * blocks->width, ahead_step = blocks->ahead_step;
    const uint8_t *rows = blocks->codes;
    uintptr_t ahead = blocks->ahead;
    const int8_t *codes[SK_PCA_TILE];
    __m256i starts[SK_PCA_TILE], gains[SK_PCA_TILE], bases[SK_PCA_TILE];
    for (int q = 0; q < n; q++) {
        codes[q] = queries[q].code;
        starts[q] = _mm256_set1_epi16(queries[q].start);
        gains[q] = _mm256_set1_epi16((int16_t)queries[q].gain);
        bases[q] = _mm256_set1_epi16(queries[q].base);
    }
    for (int64_t first = 0; first < blocks->n_blocks * SK_PCA_BLOCK; first += SK_PCA_BLOCK) {
        __m256i sums[SK_PCA_TILE][2];
        for (int q = 0; q < n; q++)
            sums[q][0] = sums[q][1] = starts[q];
        int64_t i = 0;
        do {
            sk_prefetch_far(ahead);
            sk_prefetch_far(ahead + ahead_step / 2);
            ahead += ahead_step;
            for (int row = 0; row < 2; row++, rows += 64, i += 4) {
                const __m256i left = LOAD(rows), right = LOAD(rows + 32);
                for (int q = 0; q < n; q++) {
                    const __m256i query = _mm256_set1_epi32(load_word(codes[q] + i));
                    multiply_add(&sums[q][0], left, query);
                    multiply_add(&sums[q][1], right, query);
                }
            }
        } while (i < end);
        for (int side = 0; side < 2; side++) {
            const __m256i norms = LOAD(blocks->norms + first + 16 * side);
            for (int q = 0; q < n; q++) {
                const __m256i own = _mm256_add_epi16(_mm256_mulhi_epu16(norms, gains[q]), bases[q]);
                _mm256_storeu_si256((__m256i *)(scores + q * stride + first + 16 * side),
                                    _mm256_adds_epi16(own, sums[q][side]));
            }
        }
    }
}

/* A bit for each of 64 scores, set if it is at most the cut. */
SK_INLINE uint64_t passing(const int16_t *scores, int16_t cut)
{
    const __m256i limit = _mm256_set1_epi16(cut);
    uint64_t over = 0;
    for (int half = 0; half < 64; half += 32) {
        const __m256i bytes = _mm256_packs_epi16(_mm256_cmpgt_epi16(LOAD(scores + half), limit),
                                                 _mm256_cmpgt_epi16(LOAD(scores + half + 16), limit));
        over |= (uint64_t)(uint32_t)_mm256_movemask_epi8(_mm256_permute4x64_epi64(bytes, 0xd8)) << half;
    }
    return ~over;
}

#include "pca_loops.h"

SK_END_TARGET
const sk_pca_kernels sk_pca_avx2 = SK_PCA_TABLE;
#endif

/* The kernels for x86-64 with AVX2. */
#include "kernels.h"

#ifdef SK_HAS_AVX2
#include "avx2.h"

SK_INLINE void tile(const sk_blocks *blocks, const sk_probe *probes, const int n,
                    float *scores, int64_t stride)
{
    const int64_t width = blocks->width, ahead_step = blocks->ahead_step;
    const uint8_t *rows = blocks->codes;
    uintptr_t ahead = blocks->ahead;
    const int8_t *queries[SK_MAX_TILE];
    for (int q = 0; q < n; q++)
        queries[q] = probes[q].code;

    for (int64_t first = 0; first < blocks->n_blocks * SK_BLOCK; first += SK_BLOCK) {
        __m256i dots[SK_MAX_TILE][2], sums[SK_MAX_TILE][2];
        for (int q = 0; q < n; q++)
            dots[q][0] = dots[q][1] = _mm256_set1_epi32(probes[q].margin);
        for (int64_t i = 0, starts = width; i < width; starts += 4) {
            const int64_t end = SK_MIN(i + SK_SEGMENT, width);
            for (int q = 0; q < n; q++)
                sums[q][0] = sums[q][1] = _mm256_set1_epi32(load_word(queries[q] + starts));
            do {
                sk_prefetch_far(ahead);
                sk_prefetch_far(ahead + ahead_step / 2);
                ahead += ahead_step;
                for (int row = 0; row < 2; row++, rows += 64, i += 4) {
                    __m256i left = LOAD(rows), right = LOAD(rows + 32);
                    for (int q = 0; q < n; q++) {
                        __m256i query = _mm256_set1_epi32(load_word(queries[q] + i));
                        multiply_add(&sums[q][0], left, query);
                        multiply_add(&sums[q][1], right, query);
                    }
                }
            } while (i < end);
            for (int q = 0; q < n; q++)
                for (int side = 0; side < 2; side++)
                    dots[q][side] = _mm256_add_epi32(
                        dots[q][side], _mm256_madd_epi16(sums[q][side], _mm256_set1_epi16(1)));
        }
        for (int side = 0; side < 2; side++) {
            __m256 steps = _mm256_loadu_ps(blocks->steps + first + 8 * side);
            __m256 biases = _mm256_loadu_ps(blocks->biases + first + 8 * side);
            for (int q = 0; q < n; q++) {
                __m256 unit = _mm256_mul_ps(_mm256_set1_ps(probes[q].factor), steps);
                __m256 term = _mm256_mul_ps(unit, _mm256_cvtepi32_ps(dots[q][side]));
                _mm256_storeu_ps(scores + q * stride + first + 8 * side,
                                 _mm256_add_ps(biases, term));
            }
        }
    }
}

/* A bit for each of 32 scores, set if it is at most the ceiling. */
SK_INLINE uint64_t passing(const float *scores, float high)
{
    const __m256 ceiling = _mm256_set1_ps(high);
    __m256i passes[4];
    for (int part = 0; part < 4; part++)
        passes[part] = _mm256_castps_si256(
            _mm256_cmp_ps(_mm256_loadu_ps(scores + 8 * part), ceiling, _CMP_LE_OQ));
    __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32(passes[0], passes[1]),
                                       _mm256_packs_epi32(passes[2], passes[3]));
    bytes = _mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
    return (uint32_t)_mm256_movemask_epi8(bytes);
}

#include "x86_loops.h"

static SK_SCAN(scan, tile)

SK_END_TARGET
const sk_kernels sk_avx2 = SK_TABLE("avx2", scan);
#endif

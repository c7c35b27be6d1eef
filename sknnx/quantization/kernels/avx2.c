/* The look-up kernels for x86-64 with AVX2. */
#include "lookup.h"

#ifdef SK_HAS_AVX2
#include "avx2.h"

#define LK_OWN_NEAREST
#include "lookup_loops.h"

#define LOAD_16(address) _mm_loadu_si128((const __m128i *)(address))

static void nearest(const float *vectors, int64_t n, int64_t stride, int64_t width,
                    const float *words, int64_t word_stride, const float *halves,
                    int64_t n_words, float *scratch, int32_t *labels)
{
    __m256 least[2] = {_mm256_set1_ps(INFINITY), _mm256_set1_ps(INFINITY)};
    __m256i best[2] = {_mm256_setzero_si256(), _mm256_setzero_si256()};
    transpose(vectors, n, stride, width, scratch);
    for (int32_t c = 0; c < n_words; c += 4, words += 4 * word_stride) {
        __m256 sums[4][2];
        LK_UNROLL for (int w = 0; w < 4; w++)
            sums[w][0] = sums[w][1] = _mm256_set1_ps(halves[c + w]);
        for (int64_t i = 0; i < width; i++)
            LK_UNROLL for (int w = 0; w < 4; w++)
                LK_UNROLL for (int side = 0; side < 2; side++)
                    sums[w][side] -= _mm256_loadu_ps(scratch + 16 * i + 8 * side) *
                                     _mm256_set1_ps(words[w * word_stride + i]);
        /* Labels only grow, so a maximum does the work of a blend. */
        LK_UNROLL for (int w = 0; w < 4; w++)
            LK_UNROLL for (int side = 0; side < 2; side++) {
                const __m256 wins = _mm256_cmp_ps(sums[w][side], least[side], _CMP_LT_OQ);
                best[side] = _mm256_max_epi32(
                    best[side], _mm256_castps_si256(wins) & _mm256_set1_epi32(c + w));
                least[side] = _mm256_min_ps(sums[w][side], least[side]);
            }
    }
    const __m256i found[2] = {best[0], best[1]};
    memcpy(labels, found, n * sizeof *labels);
}

/* Score a block from the sums of its even and its odd bytes, and append what passes. */
SK_INLINE int finish(const lk_run *run, lk_probe *probe, int64_t first, __m256i even,
                     __m256i odd, const __m256 *biases)
{
    const __m256i lower = _mm256_set1_epi32(0xffff);
    const __m256i sums[4] = {even & lower, odd & lower, _mm256_srli_epi32(even, 16),
                             _mm256_srli_epi32(odd, 16)};
    float scores[LK_BLOCK];
    uint32_t passed = 0;
    LK_UNROLL for (int part = 0; part < 4; part++) {
        __m256 score = probe->low + probe->step * _mm256_cvtepi32_ps(sums[part]);
        if (run->factors)
            score *= _mm256_loadu_ps(run->factors + first + 8 * part);
        score += probe->base;
        if (biases)
            score += biases[part];
        _mm256_storeu_ps(scores + 8 * part, score);
        const __m256 passes = _mm256_cmp_ps(score, _mm256_set1_ps(probe->limit), _CMP_LE_OQ);
        passed |= (uint32_t)_mm256_movemask_ps(passes) << 8 * part;
    }
    if (!passed)
        return 0;
    passed &= open_slots(run, first);
    uint64_t *key = probe->keys + probe->count;
    for (; passed; passed &= passed - 1)
        *key++ = lk_key(scores[__builtin_ctz(passed)], first + __builtin_ctz(passed));
    probe->count = key - probe->keys;
    return probe->count >= probe->room;
}

SK_INLINE __m256i shuffle(const uint8_t *table, __m256i indices)
{
    return _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(LOAD_16(table)), indices);
}

/* `both` adds whole 16-bit words, and is rid of the odd bytes at the end. */
SK_INLINE void widen(__m256i bytes, __m256i *both, __m256i *odd)
{
    *both = _mm256_add_epi16(*both, bytes);
    *odd = _mm256_add_epi16(*odd, _mm256_srli_epi16(bytes, 8));
    /* Keeps the compiler from interleaving the probes, and so from spilling. */
    __asm__ volatile("" : "+x"(*both), "+x"(*odd));
}

SK_INLINE void sum_halves(const uint8_t *block, int64_t n_rows, const uint8_t **tables,
                          const int n, __m256i *both, __m256i *odd)
{
    const __m256i nibble = _mm256_set1_epi8(15);
    for (int64_t at = 0; at < LK_BLOCK * n_rows; at += 2 * LK_BLOCK) {
        const __m256i one = LOAD(block + at), two = LOAD(block + at + LK_BLOCK);
        const __m256i a = one & nibble, b = _mm256_srli_epi16(one, 4) & nibble;
        const __m256i c = two & nibble, d = _mm256_srli_epi16(two, 4) & nibble;
        sk_prefetch((uintptr_t)block + at + 1024);
        LK_UNROLL for (int p = 0; p < n; p++) {
            const uint8_t *table = tables[p] + at;
            __m256i four = _mm256_add_epi8(shuffle(table, a), shuffle(table + 16, b));
            four = _mm256_add_epi8(four, shuffle(table + 32, c));
            four = _mm256_add_epi8(four, shuffle(table + 48, d));
            widen(four, both + p, odd + p);
        }
    }
}

/* A shuffle reads an index's low four bits, and gives zero if its top bit is set. That
 * leaves eight look-ups, among which the other three bits choose. */
SK_INLINE void sum_bytes(const uint8_t *block, int64_t n_rows, const uint8_t **tables,
                         const int n, __m256i *both, __m256i *odd)
{
    for (int64_t row = 0; row < n_rows; row++) {
        const __m256i low = LOAD(block + LK_BLOCK * row), high = low ^ _mm256_set1_epi8(-128);
        const __m256i by_64 = _mm256_add_epi8(low, low), by_32 = _mm256_add_epi8(by_64, by_64);
        const __m256i by_16 = _mm256_add_epi8(by_32, by_32);
        sk_prefetch((uintptr_t)block + LK_BLOCK * row + 1024);
        LK_UNROLL for (int p = 0; p < n; p++) {
            __m256i halves[2];
            LK_UNROLL for (int half = 0; half < 2; half++) {
                const uint8_t *table = tables[p] + 256 * row + 64 * half;
                __m256i found[4];
                LK_UNROLL for (int j = 0; j < 4; j++)
                    found[j] = shuffle(table + 16 * j, low) | shuffle(table + 16 * j + 128, high);
                halves[half] = _mm256_blendv_epi8(_mm256_blendv_epi8(found[0], found[1], by_16),
                                                  _mm256_blendv_epi8(found[2], found[3], by_16),
                                                  by_32);
            }
            widen(_mm256_blendv_epi8(halves[0], halves[1], by_64), both + p, odd + p);
        }
    }
}

SK_INLINE int64_t tile(const lk_run *run, lk_probe *const *probes, const int n)
{
    const int is_plain = !run->biases && !run->factors;
    const uint8_t *tables[LK_TILE];
    __m256i limits[LK_TILE];
    LK_UNROLL for (int p = 0; p < n; p++) {
        tables[p] = probes[p]->table;
        limits[p] = _mm256_set1_epi16(is_plain ? sum_limit(probes[p]) : 0);
    }
    for (int64_t first = run->first; first < run->last; first += LK_BLOCK) {
        const uint8_t *block = run->codes + first * run->n_rows;
        if (is_closed(run, first))
            continue;
        __m256i both[LK_TILE], odd[LK_TILE];
        LK_UNROLL for (int p = 0; p < n; p++)
            both[p] = odd[p] = _mm256_setzero_si256();
        if (run->is_packed)
            sum_halves(block, run->n_rows, tables, n, both, odd);
        else
            sum_bytes(block, run->n_rows, tables, n, both, odd);
        __m256 biases[4];
        LK_UNROLL for (int part = 0; part < 4; part++) {
            biases[part] = _mm256_setzero_ps();
            if (run->biases) {
                const lk_biases *own = run->biases + first / LK_BLOCK;
                const __m256i levels = _mm256_cvtepu16_epi32(LOAD_16(own->levels + 8 * part));
                biases[part] = own->low + own->step * _mm256_cvtepi32_ps(levels);
            }
        }
        int is_full = 0;
        LK_UNROLL for (int p = 0; p < n; p++) {
            const __m256i even = _mm256_sub_epi16(both[p], _mm256_slli_epi16(odd[p], 8));
            const __m256i least = _mm256_min_epi16(even, odd[p]);
            if (!is_plain || _mm256_movemask_epi8(_mm256_cmpgt_epi16(limits[p], least)))
                is_full |= finish(run, probes[p], first, even, odd[p],
                                  run->biases ? biases : NULL);
        }
        if (is_full)
            return first + LK_BLOCK;
    }
    return run->last;
}

LK_UNROLLED(scan_narrow, tile)

SK_END_TARGET
const lk_kernels lk_avx2 = LK_TABLE("avx2");
#endif

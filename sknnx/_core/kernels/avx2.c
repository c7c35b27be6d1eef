/* The kernels for x86-64 with AVX2. Only this file may use its instructions. */
#include "kernels.h"

#ifdef SK_HAS_AVX2
#include <immintrin.h>
#include <math.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#include "loops.h"

#define LOAD(address) _mm256_loadu_si256((const __m256i *)(address))

/* Lanes 0 and 2 of the result hold the sums of the two halves. */
SK_INLINE __m128 sum_halves(__m256 lanes)
{
    __m128 four = _mm_add_ps(_mm256_castps256_ps128(lanes), _mm256_extractf128_ps(lanes, 1));
    return _mm_add_ps(four, _mm_movehdup_ps(four));
}

SK_INLINE float sum_lanes(__m256 lanes)
{
    __m128 halves = sum_halves(lanes);
    return _mm_cvtss_f32(_mm_add_ss(halves, _mm_movehl_ps(halves, halves)));
}

SK_INLINE float max_lanes(__m128 four)
{
    __m128 two = _mm_max_ps(four, _mm_movehl_ps(four, four));
    return _mm_cvtss_f32(_mm_max_ss(two, _mm_movehdup_ps(two)));
}

SK_INLINE __m256 residual(const float *x, const float *center, int64_t i)
{
    return _mm256_sub_ps(_mm256_loadu_ps(x + i), _mm256_loadu_ps(center + i));
}

SK_INLINE sk_encoding measure(const float *x, const float *center, int64_t width, int limit)
{
    __m256 largest = _mm256_setzero_ps(), total = largest;
    __m128 half = _mm_setzero_ps();
    for (int64_t start = 0; start < width; start += SK_SEGMENT) {
        int64_t i = start, end = SK_MIN(start + SK_SEGMENT, width);
        __m256 even = _mm256_setzero_ps(), odd = even;
        for (; i < end; i += 16) {
            __m256 a = residual(x, center, i);
            __m256 b = i + 8 < end ? residual(x, center, i + 8) : _mm256_setzero_ps();
            a = _mm256_mul_ps(a, a), b = _mm256_mul_ps(b, b);
            largest = _mm256_max_ps(largest, _mm256_max_ps(a, b));
            even = _mm256_add_ps(even, a), odd = _mm256_add_ps(odd, b);
        }
        even = _mm256_add_ps(even, odd);
        total = _mm256_add_ps(total, even);
        half = _mm_max_ps(half, _mm_moveldup_ps(sum_halves(even)));
    }
    __m128 peak = _mm_max_ps(_mm256_castps256_ps128(largest), _mm256_extractf128_ps(largest, 1));
    float step = choose_step(sqrtf(max_lanes(peak)), max_lanes(half), limit);
    return (sk_encoding){step, sum_lanes(total), 0};
}

static sk_encoding encode(const float *x, const float *center, int64_t width, int limit,
                          int8_t *code)
{
    sk_encoding result = measure(x, center, width, limit);
    const __m256 inverse = _mm256_set1_ps(1 / result.step);
    __m256 errors = _mm256_setzero_ps();
    for (int64_t start = 0; start < width; start += SK_SEGMENT) {
        __m128i sums = _mm_setzero_si128();
        for (int64_t i = start; i < SK_MIN(start + SK_SEGMENT, width); i += 8) {
            __m256 scaled = _mm256_mul_ps(residual(x, center, i), inverse);
            __m256i whole = _mm256_cvtps_epi32(scaled);
            __m256 error = _mm256_sub_ps(scaled, _mm256_cvtepi32_ps(whole));
            __m128i shorts = _mm_packs_epi32(_mm256_castsi256_si128(whole),
                                             _mm256_extracti128_si256(whole, 1));
            errors = _mm256_add_ps(errors, _mm256_mul_ps(error, error));
            sums = _mm_add_epi16(sums, shorts);
            _mm_storel_epi64((__m128i *)(code + i), _mm_packs_epi16(shorts, shorts));
        }
        sums = _mm_madd_epi16(sums, _mm_set1_epi16(-SK_POINT_OFFSET));
        sums = _mm_add_epi32(sums, _mm_srli_si128(sums, 8));
        uint16_t starts[2] = {_mm_extract_epi16(sums, 0), _mm_extract_epi16(sums, 2)};
        memcpy(code + width + start / SK_SEGMENT * 4, starts, sizeof starts);
    }
    result.squared_error = sum_lanes(errors);
    return result;
}

/* sums += the products of a row with four coordinates of a query. As assembly,
 * because compilers reorder the intrinsics until the sums no longer fit in registers. */
SK_INLINE void multiply_add(__m256i *sums, __m256i row, __m256i query)
{
    __m256i products;
    __asm__("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0"
            : "+x"(*sums), "=&x"(products)
            : "x"(row), "x"(query));
}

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
                if (n < SK_MAX_TILE) /* A full tile is slow enough for one. */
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

static SK_SCAN(scan, tile)

static int64_t between(const float *scores, int64_t n, float low, float high,
                       int32_t *positions)
{
    const __m256 ceiling = _mm256_set1_ps(high);
    int64_t count = 0, i = 0;
    while (i + 8 <= n) {
        /* One mask for 64 scores keeps hard-to-predict branches few. */
        const int64_t first = i, last = SK_MIN(i + 64, n - n % 8);
        uint64_t mask = 0;
        for (; i < last; i += 8) {
            __m256 passes = _mm256_cmp_ps(_mm256_loadu_ps(scores + i), ceiling, _CMP_LE_OQ);
            mask |= (uint64_t)_mm256_movemask_ps(passes) << (i - first);
        }
        for (; mask; mask &= mask - 1) {
            int64_t position = first + __builtin_ctzll(mask);
            positions[count] = (int32_t)position;
            count += scores[position] > low;
        }
    }
    return count + plain_between(scores, i, n, low, high, positions + count);
}

#ifdef __clang__
#pragma clang attribute pop
#endif

const sk_kernels sk_avx2 = SK_TABLE("avx2", scan);
#endif

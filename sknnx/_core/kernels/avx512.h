/* What follows this header, up to SK_END_TARGET, is compiled for AVX-512. */
#include "x86.h"

SK_TARGET("avx512f,avx512bw,avx512dq,avx512vl,popcnt,bmi,bmi2")
SK_MULTIPLY_ADD(__m512i, "v")

/* With fewer blocks at a time, loads and broadcasts crowd out the products. */
enum { SIDES = 3 };

/* Add the products of one row of `sides` blocks with the word at i of each of n queries. */
SK_INLINE void multiply_rows(__m512i sums[][SIDES], const uint8_t *rows,
                             int64_t block_bytes, const int sides,
                             const int8_t *const *codes, int64_t i, const int n)
{
    __m512i row[SIDES];
    for (int side = 0; side < sides; side++)
        row[side] = _mm512_loadu_si512(rows + side * block_bytes);
    for (int q = 0; q < n; q++) {
        const __m512i query = _mm512_set1_epi32(load_word(codes[q] + i));
        for (int side = 0; side < sides; side++)
            multiply_add(&sums[q][side], row[side], query);
    }
}

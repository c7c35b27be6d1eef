/* Loops that do nothing but multiply, or read. Each returns how much it did. */
#include <immintrin.h>
#include <stdint.h>

#include "pca.h"

#ifdef __AVX512BW__
typedef __m512i vector;
#else
typedef __m256i vector;
#endif

enum { SUMS = 10, TURNS = 1 << 22 };

#define PRODUCTS(name, instructions, bytes_each)                                   \
    double name(void)                                                              \
    {                                                                              \
        vector sums[SUMS] = {{0}}, factor = {0}, scratch;                          \
        for (int turn = 0; turn < TURNS; turn++)                                   \
            _Pragma("GCC unroll 16") for (int i = 0; i < SUMS; i++)                \
                __asm__ volatile(instructions : "+v"(sums[i]), "=&v"(scratch)      \
                                 : "v"(factor));                                   \
        return (double)TURNS * SUMS * sizeof(vector) / bytes_each;                 \
    }

PRODUCTS(byte_products, "vpmaddubsw %2, %2, %1\n\tvpaddw %1, %0, %0", 1)
PRODUCTS(float_products, "vfmadd231ps %2, %2, %0", 4)

/* Read `n_rows` runs of `row_bytes`, asking for each well before it is needed. */
double read_rows(const char *memory, const int64_t *starts, int64_t n_rows, int64_t row_bytes)
{
    const int64_t lookahead = 2048 / row_bytes + 1;
    for (int64_t row = 0; row + lookahead < n_rows; row++)
        for (int64_t i = 0; i < row_bytes; i += 64) {
            __builtin_prefetch(memory + starts[row + lookahead] + i, 0, 2);
            (void)*(const volatile char *)(memory + starts[row] + i);
        }
    return (double)(n_rows - lookahead) * row_bytes;
}

/* One list of a usual size, for a full tile of queries. The values do not matter. */
enum { POINTS = 480, WIDTH = 256, SCANS = 5000 };

#define ZEROS(type, name, n) _Alignas(64) type name[n] = {0}

double scan_residuals(const sk_kernels *kernels)
{
    ZEROS(uint8_t, codes, POINTS * WIDTH);
    ZEROS(int8_t, queries, SK_MAX_TILE * 2 * WIDTH);
    ZEROS(float, terms, POINTS);
    ZEROS(float, scores, SK_MAX_TILE * POINTS);
    const sk_blocks blocks = {codes, terms, terms, POINTS / SK_BLOCK, WIDTH, (uintptr_t)codes};
    sk_query encoded[SK_MAX_TILE];
    for (int i = 0; i < SK_MAX_TILE; i++)
        encoded[i] = (sk_query){queries + i * 2 * WIDTH};
    for (int turn = 0; turn < SCANS; turn++)
        kernels->scan(&blocks, encoded, SK_MAX_TILE, scores, POINTS);
    return (double)SCANS * SK_MAX_TILE * POINTS * WIDTH;
}

double scan_pca_codes(const sk_pca_kernels *kernels)
{
    ZEROS(uint8_t, codes, POINTS * WIDTH);
    ZEROS(int8_t, queries, SK_PCA_TILE * 2 * WIDTH);
    ZEROS(uint16_t, norms, POINTS);
    ZEROS(int16_t, scores, SK_PCA_TILE * POINTS);
    const sk_pca_blocks blocks = {codes, norms, POINTS / SK_PCA_BLOCK, WIDTH, (uintptr_t)codes};
    sk_pca_query encoded[SK_PCA_TILE];
    for (int i = 0; i < SK_PCA_TILE; i++)
        encoded[i] = (sk_pca_query){queries + i * 2 * WIDTH};
    for (int turn = 0; turn < SCANS; turn++)
        kernels->scan(&blocks, encoded, SK_PCA_TILE, scores, POINTS);
    return (double)SCANS * SK_PCA_TILE * POINTS * WIDTH;
}

/* What the AVX2 kernels share. Include it once the target is set. */
#include "lanes.h"

#define LOAD(address) _mm256_loadu_si256((const __m256i *)(address))

/* sums += the products of a row with a word of a query. As assembly,
 * because compilers reorder the intrinsics until the sums no longer fit in registers. */
SK_INLINE void multiply_add(__m256i *sums, __m256i row, __m256i query)
{
    __m256i products;
    __asm__("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0"
            : "+x"(*sums), "=&x"(products)
            : "x"(row), "x"(query));
}

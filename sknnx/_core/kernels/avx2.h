/* What follows this header, up to SK_END_TARGET, is compiled for AVX2. */
#include "x86.h"

SK_TARGET("avx2,popcnt")
SK_MULTIPLY_ADD(__m256i, "x")

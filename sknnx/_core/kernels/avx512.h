/* What follows this header, up to SK_END_TARGET, is compiled for AVX-512. */
#include "x86.h"

SK_TARGET("avx512f,avx512bw,avx512dq,avx512vl,popcnt,bmi,bmi2")
SK_MULTIPLY_ADD(__m512i, "v")

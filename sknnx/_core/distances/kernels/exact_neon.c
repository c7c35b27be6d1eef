/* The exact kernels for 64-bit ARM. */
#include "exact.h"

#ifdef SK_HAS_NEON
#include <arm_neon.h>

typedef float32x4_t floats;
typedef uint64x2_t bits;

#define load vld1q_f32
#define store vst1q_f32
#define splat vdupq_n_f32
#define minus vsubq_f32
#define plus vaddq_f32
#define larger vmaxnmq_f32
#define smaller vminq_f32
#define magnitude vabsq_f32
#define add_product vfmaq_f32
#define any_within(a, limit) (vmaxvq_u32(vcleq_f32(a, limit)) != 0)

#define load_bits vld1q_u64
#define store_bits vst1q_u64
SK_INLINE bits parity(bits a, bits b, bits c) { return veorq_u64(veorq_u64(a, b), c); }
SK_INLINE bits majority(bits a, bits b, bits c) { return vbslq_u64(veorq_u64(a, b), c, a); }
#define count_bits __builtin_popcountll

#include "exact_loops.h"

const sk_exact_kernels sk_exact_neon = SK_EXACT_TABLE;
#endif

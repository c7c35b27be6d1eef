/* The look-up kernels for 64-bit Arm. */
#include "lookup.h"

#ifdef SK_HAS_NEON
#include <arm_neon.h>

#include "lookup_loops.h"

/* Whether any of the four slots from `slot` on passes. */
SK_INLINE uint32x4_t passes(const lk_run *run, const lk_probe *probe, int64_t slot,
                            uint32x4_t sums)
{
    float32x4_t score = probe->low + probe->step * vcvtq_f32_u32(sums);
    if (run->factors)
        score *= vld1q_f32(run->factors + slot);
    score += probe->base;
    if (run->biases) {
        const lk_biases *own = run->biases + slot / LK_BLOCK;
        const uint32x4_t levels = vmovl_u16(vld1_u16(own->levels + slot % LK_BLOCK));
        score += own->low + own->step * vcvtq_f32_u32(levels);
    }
    return vcleq_f32(score, vdupq_n_f32(probe->limit));
}

/* Take the sums of a block's even and odd bytes, by halves, and append what passes. */
SK_INLINE int finish(const lk_run *run, lk_probe *probe, int64_t first, uint16x8_t sums[2][2])
{
    uint32x4_t any = vdupq_n_u32(0);
    LK_UNROLL for (int half = 0; half < 2; half++)
        LK_UNROLL for (int odd = 0; odd < 2; odd++) {
            const uint32x4_t pairs = vreinterpretq_u32_u16(sums[half][odd]);
            const int64_t slot = first + 8 * odd + 4 * half;
            any |= passes(run, probe, slot, pairs & 0xffff);
            any |= passes(run, probe, slot + 16, pairs >> 16);
        }
    if (!vmaxvq_u32(any))
        return 0;
    uint16_t row[LK_BLOCK];
    float floats[LK_BLOCK];
    LK_UNROLL for (int half = 0; half < 2; half++)
        vst2q_u16(row + 16 * half, ((uint16x8x2_t){{sums[half][0], sums[half][1]}}));
    for (int j = 0; j < LK_BLOCK; j++)
        floats[lk_slot(j)] = row[j];
    return collect(run, probe, first, floats);
}

/* [0] adds whole 16-bit words, and is rid of the odd bytes, [1], at the end. */
SK_INLINE void widen(uint8x16_t bytes, uint16x8_t sums[2])
{
    sums[0] += vreinterpretq_u16_u8(bytes);
    sums[1] = vsraq_n_u16(sums[1], vreinterpretq_u16_u8(bytes), 8);
}

SK_INLINE void sum_halves(const uint8_t *block, int64_t n_rows, lk_probe *const *probes,
                          const int n, uint16x8_t sums[][2][2])
{
    for (int64_t at = 0; at < LK_BLOCK * n_rows; at += 2 * LK_BLOCK)
        LK_UNROLL for (int half = 0; half < 2; half++) {
            const uint8x16_t one = vld1q_u8(block + at + 16 * half);
            const uint8x16_t two = vld1q_u8(block + at + 16 * half + LK_BLOCK);
            LK_UNROLL for (int p = 0; p < n; p++) {
                const uint8_t *table = (const uint8_t *)probes[p]->table + at;
                widen(vqtbl1q_u8(vld1q_u8(table), one & 15) +
                          vqtbl1q_u8(vld1q_u8(table + 16), one >> 4) +
                          vqtbl1q_u8(vld1q_u8(table + 32), two & 15) +
                          vqtbl1q_u8(vld1q_u8(table + 48), two >> 4),
                      sums[p][half]);
            }
        }
}

/* A look-up covers 64 entries, and gives zero for an index beyond them. */
SK_INLINE void sum_bytes(const uint8_t *block, int64_t n_rows, lk_probe *const *probes,
                         const int n, uint16x8_t sums[][2][2])
{
    for (int64_t row = 0; row < n_rows; row++)
        LK_UNROLL for (int p = 0; p < n; p++) {
            const uint8_t *table = (const uint8_t *)probes[p]->table + 256 * row;
            uint8x16_t found[2] = {vdupq_n_u8(0), vdupq_n_u8(0)};
            LK_UNROLL for (int first = 0; first < 256; first += 64) {
                const uint8x16x4_t part = vld1q_u8_x4(table + first);
                LK_UNROLL for (int half = 0; half < 2; half++) {
                    const uint8x16_t indices = vld1q_u8(block + LK_BLOCK * row + 16 * half);
                    found[half] |= vqtbl4q_u8(part, indices ^ vdupq_n_u8(first));
                }
            }
            LK_UNROLL for (int half = 0; half < 2; half++)
                widen(found[half], sums[p][half]);
        }
}

SK_INLINE int64_t tile(const lk_run *run, lk_probe *const *probes, const int n)
{
    const int is_plain = !run->biases && !run->factors;
    int16_t limits[LK_TILE];
    for (int p = 0; p < n; p++)
        limits[p] = sum_limit(probes[p]);
    for (int64_t first = run->first; first < run->last; first += LK_BLOCK) {
        const uint8_t *block = run->codes + first * run->n_rows;
        if (is_closed(run, first))
            continue;
        uint16x8_t sums[LK_TILE][2][2] = {0};
        if (run->is_packed)
            sum_halves(block, run->n_rows, probes, n, sums);
        else
            sum_bytes(block, run->n_rows, probes, n, sums);
        int is_full = 0;
        LK_UNROLL for (int p = 0; p < n; p++) {
            uint16x8_t least = vdupq_n_u16(0xffff);
            LK_UNROLL for (int half = 0; half < 2; half++) {
                sums[p][half][0] -= sums[p][half][1] << 8;
                least = vminq_u16(least, vminq_u16(sums[p][half][0], sums[p][half][1]));
            }
            if (!is_plain || vminvq_u16(least) < limits[p])
                is_full |= finish(run, probes[p], first, sums[p]);
        }
        if (is_full)
            return first + LK_BLOCK;
    }
    return run->last;
}

LK_UNROLLED(scan_narrow, tile)

const lk_kernels lk_neon = LK_TABLE("neon");
#endif

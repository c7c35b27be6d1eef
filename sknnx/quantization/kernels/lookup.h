/* Micro-kernels for codebooks and their look-up tables, one set for each level.
 *
 * A code is a few bytes; a byte holds one index of 8 bits, or two of 4 with the
 * earlier in its low half. Thirty-two slots share a block, byte by byte:
 *
 *     row 0   s0 s8 s16 s24  s1 s9 s17 s25  ...  s7 s15 s23 s31     32 bytes
 *     row 1   the same for the second byte of each code
 *     ...
 *
 * so masks and shifts of 32-bit lanes take sums back to the order of the slots.
 *
 * A table of 16 entries fits a register, where one shuffle looks up a whole row.
 * Entries are narrowed to 6 bits, so four look-ups add within a byte before they
 * are widened. Blocks of 4-bit codes have an even number of rows. A table of 256
 * entries is narrowed to bytes, and takes several shuffles. Evenly spaced words need
 * no table: a look-up is then a weight times the index.
 */
#ifndef SKNNX_LOOKUP_H
#define SKNNX_LOOKUP_H

#include <string.h>

#include "kernels.h"

enum { LK_BLOCK = 32, LK_TILE = 4, LK_MOST_NARROW = 2048 };

/* A slot's bias is low + step * levels[slot]. */
typedef struct {
    float low, step;
    uint16_t levels[LK_BLOCK];
} lk_biases;

/* The slots from `first`, a multiple of LK_BLOCK, up to `last`. The arrays start at
 * slot 0, and any of the last three may be NULL. */
typedef struct {
    int64_t first, last, n_rows;
    int is_packed; /* Whether a byte holds two indices. */
    const uint8_t *codes;
    const lk_biases *biases;
    const float *factors;
    const uint32_t *masks; /* For each block, a bit for each slot that may be found. */
} lk_run;

/* A query: score = (low + step * sum of look-ups) * factor + base + bias.
 * Slots that score at most `limit` are appended to `keys`. */
typedef struct {
    const void *table;
    float low, step, base, limit;
    uint64_t *keys;
    int64_t count, room; /* `keys` has LK_BLOCK more entries than `room`. */
} lk_probe;

/* Codebook m has the rows from bounds[m] to bounds[m + 1] of `columns`, one column a
 * codeword, and they stand for the coordinates from starts[m] on. */
typedef struct {
    const float *columns;
    const int64_t *starts, *bounds;
    int64_t n_books, n_words; /* n_words is a multiple of 16. */
} lk_books;

/* Takes up to LK_TILE probes. It stops after a block that fills a probe's room, and
 * returns the next slot. */
typedef int64_t (*lk_scan)(const lk_run *run, lk_probe *const *probes, int n_probes);

typedef struct {
    const char *name;
    /* labels[i] = the first c with the least halves[c] - <vector i, word c>, for up to
     * 16 vectors. n_words is a multiple of 4, and `scratch` holds 16 * width. */
    void (*nearest)(const float *vectors, int64_t n, int64_t stride, int64_t width,
                    const float *words, int64_t word_stride, const float *halves,
                    int64_t n_words, float *scratch, int32_t *labels);
    /* table[m][c] = own[m][c] + gain * <query, word c of book m>. `own` may be NULL. */
    void (*tabulate)(const lk_books *books, const float *query, float gain,
                     const float *own, float *table);
    /* out = first + the rows + constant, over n floats, a multiple of 16. */
    void (*add_rows)(const float *first, const float *const *rows, int64_t n_rows,
                     float constant, int64_t n, float *out);
    /* The first c with the least costs[c] + weight * (target - along[c])^2. */
    int64_t (*cheapest)(const float *costs, const float *along, float target, float weight,
                        int64_t n);
    /* Round tables of 16 or 256 entries to bytes whose sums fit 15 bits, and set the
     * probe's low and step. */
    void (*narrow)(const float *table, int64_t n_books, int64_t n_words, uint8_t *out,
                   lk_probe *probe);
    lk_scan scan_narrow; /* With narrowed tables. */
    lk_scan scan_wide;   /* With float tables. */
    lk_scan scan_levels; /* With a float weight for each byte. */
} lk_kernels;

/* The set that goes with a level of the core's kernels. */
const lk_kernels *lk_level(const char *name);

SK_INLINE int lk_place(int slot) { return slot % 8 * 4 + slot / 8; }
SK_INLINE int lk_slot(int place) { return place % 4 * 8 + place / 4; }

/* An integer that orders by (score, slot). */
SK_INLINE uint64_t lk_key(float score, int64_t slot)
{
    uint32_t bits;
    memcpy(&bits, &score, sizeof bits);
    return (uint64_t)(bits ^ ((0u - (bits >> 31)) | 0x80000000u)) << 32 | (uint64_t)slot;
}

SK_INLINE float lk_score(uint64_t key)
{
    uint32_t bits = (uint32_t)(key >> 32);
    float score;
    bits ^= ((bits >> 31) - 1u) | 0x80000000u;
    memcpy(&score, &bits, sizeof score);
    return score;
}

SK_INLINE float lk_finish(const lk_run *run, const lk_probe *probe, int64_t slot, float sum)
{
    float score = probe->low + probe->step * sum;
    if (run->factors)
        score *= run->factors[slot];
    score += probe->base;
    if (run->biases) {
        const lk_biases *biases = run->biases + slot / LK_BLOCK;
        score += biases->low + biases->step * (float)biases->levels[slot % LK_BLOCK];
    }
    return score;
}

#endif

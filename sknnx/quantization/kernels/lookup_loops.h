/* The loops that a compiler vectorises well. Each level compiles its own copy. */
#include <math.h>

#include "lookup.h"

#define LK_MIN(a, b) ((a) < (b) ? (a) : (b))
#define LK_MAX(a, b) ((a) > (b) ? (a) : (b))

/* LK_LANES keeps GCC from unrolling a loop before it vectorises it, and
 * LK_OPAQUE from undoing how a value was made. */
#if defined(__GNUC__) && !defined(__clang__)
#define LK_LANES _Pragma("GCC unroll 1")
#define LK_UNROLL _Pragma("GCC unroll 8")
#define LK_OPAQUE(value) __asm__("" : "+r"(value))
#else
#define LK_OPAQUE(value)
#define LK_LANES
#define LK_UNROLL
#endif

/* Lay vectors out one a lane, so that finding the least needs no step across lanes. */
SK_INLINE void transpose(const float *vectors, int64_t n, int64_t stride, int64_t width,
                         float *restrict out)
{
    for (int lane = 0; lane < 16; lane++) {
        const float *vector = vectors + LK_MIN(lane, n - 1) * stride;
        for (int64_t i = 0; i < width; i++)
            out[16 * i + lane] = vector[i];
    }
}

#ifndef LK_OWN_NEAREST
static void nearest(const float *vectors, int64_t n, int64_t stride, int64_t width,
                    const float *words, int64_t word_stride, const float *halves,
                    int64_t n_words, float *scratch, int32_t *labels)
{
    float least[16];
    int32_t best[16] = {0};
    transpose(vectors, n, stride, width, scratch);
    for (int j = 0; j < 16; j++)
        least[j] = INFINITY;
    for (int32_t c = 0; c < n_words; c++) {
        float sums[4][4];
        for (int j = 0; j < 16; j++)
            sums[j / 4][j % 4] = halves[c];
        for (int64_t i = 0; i < width; i++)
            LK_UNROLL for (int part = 0; part < 4; part++)
                LK_LANES for (int j = 0; j < 4; j++)
                    sums[part][j] -= scratch[16 * i + 4 * part + j] * words[c * word_stride + i];
        LK_UNROLL for (int part = 0; part < 4; part++)
            LK_LANES for (int j = 0; j < 4; j++) {
                const int lane = 4 * part + j;
                best[lane] += (c - best[lane]) & -(sums[part][j] < least[lane]);
                least[lane] = LK_MIN(sums[part][j], least[lane]);
            }
    }
    memcpy(labels, best, n * sizeof *best);
}
#endif

SK_INLINE void tabulate_strip(const float *restrict query, const float *restrict columns,
                              int64_t width, int64_t n_words, const int n_parts, float gain,
                              const float *restrict own, float *restrict out)
{
    float sums[8][8];
    LK_UNROLL for (int part = 0; part < n_parts; part++)
        LK_LANES for (int j = 0; j < 8; j++)
            sums[part][j] = query[0] * columns[8 * part + j];
    for (int64_t i = 1; i < width; i++)
        LK_UNROLL for (int part = 0; part < n_parts; part++)
            LK_LANES for (int j = 0; j < 8; j++)
                sums[part][j] += query[i] * columns[i * n_words + 8 * part + j];
    static const float none[64];
    own = own ? own : none;
    LK_UNROLL for (int part = 0; part < n_parts; part++)
        LK_LANES for (int j = 0; j < 8; j++)
            out[8 * part + j] = own[8 * part + j] + gain * sums[part][j];
}

static void tabulate(const lk_books *books, const float *query, float gain, const float *own,
                     float *table)
{
    const int64_t n = books->n_words;
    for (int64_t m = 0; m < books->n_books; m++) {
        const int64_t width = books->bounds[m + 1] - books->bounds[m];
        const float *columns = books->columns + books->bounds[m] * n;
        const float *part = query + books->starts[m];
        for (int64_t c = 0; c < n; c += n % 64 ? 16 : 64) {
            const float *mine = own ? own + m * n + c : NULL;
            if (n % 64)
                tabulate_strip(part, columns + c, width, n, 2, gain, mine, table + m * n + c);
            else
                tabulate_strip(part, columns + c, width, n, 8, gain, mine, table + m * n + c);
        }
    }
}

SK_INLINE void add_strip(const float *restrict first, const float *const *rows, int64_t n_rows,
                         float constant, int64_t c, const int n_parts, float *restrict out)
{
    float sums[8][8];
    LK_UNROLL for (int part = 0; part < n_parts; part++)
        LK_LANES for (int j = 0; j < 8; j++)
            sums[part][j] = first[c + 8 * part + j];
    for (int64_t i = 0; i < n_rows; i++)
        LK_UNROLL for (int part = 0; part < n_parts; part++)
            LK_LANES for (int j = 0; j < 8; j++)
                sums[part][j] += rows[i][c + 8 * part + j];
    LK_UNROLL for (int part = 0; part < n_parts; part++)
        LK_LANES for (int j = 0; j < 8; j++)
            out[c + 8 * part + j] = sums[part][j] + constant;
}

static void add_rows(const float *first, const float *const *rows, int64_t n_rows,
                     float constant, int64_t n, float *out)
{
    int64_t c = 0;
    for (; c + 64 <= n; c += 64)
        add_strip(first, rows, n_rows, constant, c, 8, out);
    for (; c < n; c += 16)
        add_strip(first, rows, n_rows, constant, c, 2, out);
}

static int64_t cheapest(const float *costs, const float *along, float target, float weight,
                        int64_t n)
{
    float least[16];
    int32_t best[16] = {0};
    int winner = 0;
    for (int j = 0; j < 16; j++)
        least[j] = INFINITY;
    for (int32_t c = 0; c < n; c += 16)
        LK_LANES for (int j = 0; j < 16; j++) {
            const float gap = target - along[c + j], cost = costs[c + j] + weight * gap * gap;
            best[j] += (c + j - best[j]) & -(cost < least[j]);
            least[j] = LK_MIN(cost, least[j]);
        }
    for (int j = 1; j < 16; j++)
        if (least[j] < least[winner] || (least[j] == least[winner] && best[j] < best[winner]))
            winner = j;
    return best[winner];
}

SK_INLINE void narrow_to(const float *restrict table, int64_t n_books, const int n_words,
                         int top, uint8_t *restrict out, lk_probe *probe)
{
    float lows[LK_MOST_NARROW], low = 0, widest = 0, typical = 0;
    for (int64_t m = 0; m < n_books; m++) {
        const float *entries = table + n_words * m;
        float least[4], most[4];
        LK_LANES for (int j = 0; j < 4; j++)
            least[j] = most[j] = entries[j];
        for (int first = 0; first < n_words; first += 16)
            LK_LANES for (int j = 0; j < 4; j++) {
                const float *at = entries + first + j;
                const float a = at[0], b = at[4], c = at[8], d = at[12];
                least[j] = LK_MIN(least[j], LK_MIN(LK_MIN(a, b), LK_MIN(c, d)));
                most[j] = LK_MAX(most[j], LK_MAX(LK_MAX(a, b), LK_MAX(c, d)));
            }
        lows[m] = LK_MIN(LK_MIN(least[0], least[1]), LK_MIN(least[2], least[3]));
        const float high = LK_MAX(LK_MAX(most[0], most[1]), LK_MAX(most[2], most[3]));
        widest = LK_MAX(widest, high - lows[m]);
        typical += LK_MIN(LK_MIN(most[0], most[1]), LK_MIN(most[2], most[3])) - lows[m];
        low += lows[m];
    }
    /* The codeword of a far outlier is clipped, so that it leaves the rest some levels. */
    if (typical > 0)
        widest = LK_MIN(widest, 2 * typical);
    const float highest = (float)LK_MIN(top, (INT16_MAX - 1) / n_books);
    probe->low = low;
    probe->step = LK_MAX(widest / highest, 1e-30f);
    const float inverse = 1 / probe->step;
    for (int64_t m = 0; m < n_books; m++)
        LK_LANES for (int j = 0; j < n_words; j++) {
            const float level = (table[n_words * m + j] - lows[m]) * inverse + 0.5f;
            out[n_words * m + j] = (uint8_t)(int32_t)LK_MIN(level, highest);
        }
}

static void narrow(const float *table, int64_t n_books, int64_t n_words, uint8_t *out,
                   lk_probe *probe)
{
    if (n_words == 16) {
        narrow_to(table, n_books, 16, 63, out, probe);
        memset(out + 16 * n_books, 0, 16 * (-n_books & 3));
    } else
        narrow_to(table, n_books, 256, 255, out, probe);
}

/* A bit for each slot of a block that may be found. */
SK_INLINE uint32_t open_slots(const lk_run *run, int64_t first)
{
    const uint32_t mask = run->masks ? run->masks[first / LK_BLOCK] : ~0u;
    return run->last - first < LK_BLOCK ? mask & ((1u << (run->last - first)) - 1) : mask;
}

SK_INLINE int is_closed(const lk_run *run, int64_t first)
{
    return run->masks && !run->masks[first / LK_BLOCK];
}

/* Append the slots of a block that pass, given their sums. It is `lk_finish` by lanes. */
SK_INLINE int collect(const lk_run *run, lk_probe *probe, int64_t first, const float *sums)
{
    float scores[LK_BLOCK];
    int any = 0;
    LK_LANES for (int j = 0; j < LK_BLOCK; j++)
        scores[j] = probe->low + probe->step * sums[j];
    if (run->factors)
        LK_LANES for (int j = 0; j < LK_BLOCK; j++)
            scores[j] *= run->factors[first + j];
    LK_LANES for (int j = 0; j < LK_BLOCK; j++)
        scores[j] += probe->base;
    if (run->biases) {
        const lk_biases *own = run->biases + first / LK_BLOCK;
        LK_LANES for (int j = 0; j < LK_BLOCK; j++)
            scores[j] += own->low + own->step * (float)own->levels[j];
    }
    LK_LANES for (int j = 0; j < LK_BLOCK; j++)
        any |= -(scores[j] <= probe->limit);
    if (!any)
        return 0;
    const uint32_t open = open_slots(run, first);
    for (int j = 0; j < LK_BLOCK; j++)
        if (scores[j] <= probe->limit && open >> j & 1)
            probe->keys[probe->count++] = lk_key(scores[j], first + j);
    return probe->count >= probe->room;
}

/* With neither biases nor factors, no sum from this one up can pass. */
SK_INLINE int16_t sum_limit(const lk_probe *probe)
{
    const double rounding = 1e-6 * (fabs(probe->base) + fabs(probe->low) + fabs(probe->limit));
    const double sum = (rounding + probe->limit - probe->base - probe->low) / probe->step + 1;
    return sum < 32767 ? (int16_t)LK_MAX(sum, 0) : 32767;
}

SK_INLINE float look_up(const float *table, int64_t row, unsigned byte, const int is_packed)
{
    if (is_packed)
        return table[32 * row + (byte & 15)] + table[32 * row + 16 + (byte >> 4)];
    return table[256 * row + byte];
}

SK_INLINE void sum_floats(const uint8_t *block, int64_t n_rows, const float *table,
                          const int is_packed, float *sums)
{
    for (int part = 0; part < LK_BLOCK; part += 8) {
        float eight[8] = {0};
        for (int64_t row = 0; row < n_rows; row++)
            LK_UNROLL for (int j = 0; j < 8; j += 2) {
                /* Loads are the bottleneck, so one fetches two codes. */
                const uint8_t *at = block + LK_BLOCK * row + part + j;
                unsigned pair = at[0] | at[1] << 8;
                LK_OPAQUE(pair);
                eight[j] += look_up(table, row, pair & 255, is_packed);
                eight[j + 1] += look_up(table, row, pair >> 8, is_packed);
            }
        LK_UNROLL for (int j = 0; j < 8; j++)
            sums[lk_slot(part + j)] = eight[j];
    }
}

SK_INLINE int wide_block(const lk_run *run, lk_probe *const *probes, int n, int64_t first)
{
    const uint8_t *block = run->codes + first * run->n_rows;
    int is_full = 0;
    for (int p = 0; p < n; p++) {
        float sums[LK_BLOCK];
        if (run->is_packed)
            sum_floats(block, run->n_rows, probes[p]->table, 1, sums);
        else
            sum_floats(block, run->n_rows, probes[p]->table, 0, sums);
        is_full |= collect(run, probes[p], first, sums);
    }
    return is_full;
}

/* A part is eight slots: the same byte of each 32-bit lane. */
SK_INLINE void sum_levels(const uint8_t *restrict block, int64_t n_rows,
                          lk_probe *const *probes, const int n, const int first_part,
                          const int n_parts, float (*restrict out)[LK_BLOCK])
{
    float sums[8][8];
    LK_UNROLL for (int i = 0; i < n * n_parts; i++)
        LK_LANES for (int j = 0; j < 8; j++)
            sums[i][j] = 0;
    for (int64_t row = 0; row < n_rows; row++)
        LK_UNROLL for (int i = 0; i < n * n_parts; i++) {
            const float weight = ((const float *)probes[i % n]->table)[row];
            LK_LANES for (int j = 0; j < 8; j++) {
                uint32_t four;
                memcpy(&four, block + LK_BLOCK * row + 4 * j, 4);
                sums[i][j] += weight * (float)(int32_t)(four >> 8 * (first_part + i / n) & 255);
            }
        }
    LK_UNROLL for (int i = 0; i < n * n_parts; i++)
        LK_LANES for (int j = 0; j < 8; j++)
            out[i % n][8 * (first_part + i / n) + j] = sums[i][j];
}

SK_INLINE int levels_block(const lk_run *run, lk_probe *const *probes, const int n,
                           int64_t first)
{
    const uint8_t *block = run->codes + first * run->n_rows;
    const int n_parts = n > 2 ? 2 : 4; /* So many sums stay in registers. */
    float sums[LK_TILE][LK_BLOCK];
    int is_full = 0;
    LK_UNROLL for (int part = 0; part < 4; part += n_parts)
        sum_levels(block, run->n_rows, probes, n, part, n_parts, sums);
    for (int p = 0; p < n; p++)
        is_full |= collect(run, probes[p], first, sums[p]);
    return is_full;
}

/* Defines a scan from `block`, which scores one block and says if a probe is full. */
#define LK_BY_BLOCKS(name, block)                                               \
    SK_INLINE int64_t name(const lk_run *run, lk_probe *const *probes, int n)   \
    {                                                                           \
        for (int64_t first = run->first; first < run->last; first += LK_BLOCK)  \
            if (!is_closed(run, first) && block(run, probes, n, first))         \
                return first + LK_BLOCK;                                        \
        return run->last;                                                       \
    }

/* Defines a scan that calls `tile` with a constant count, so that it unrolls. */
#define LK_UNROLLED(name, tile)                                            \
    static int64_t name(const lk_run *run, lk_probe *const *probes, int n) \
    {                                                                      \
        switch (n) {                                                       \
        case 1: return tile(run, probes, 1);                               \
        case 2: return tile(run, probes, 2);                               \
        case 3: return tile(run, probes, 3);                               \
        default: return tile(run, probes, LK_TILE);                        \
        }                                                                  \
    }

LK_BY_BLOCKS(scan_wide, wide_block)
LK_BY_BLOCKS(levels_tile, levels_block)
LK_UNROLLED(scan_levels, levels_tile)

#define LK_TABLE(name) \
    {name, nearest, tabulate, add_rows, cheapest, narrow, scan_narrow, scan_wide, scan_levels}

/* The loops that a compiler vectorises well. Each level compiles them for itself,
 * after it has defined `score_four`: the sums of four codes against the query. That
 * also fetches four more, a little at a time, so that memory and arithmetic overlap. */
#include <string.h>

SK_INLINE void score_as(const sk_aim *aim, const int32_t *nodes, int64_t n,
                        const int32_t *ahead, int64_t n_ahead, float *scores,
                        const sk_measure measure, const int is_packed)
{
    const sk_aim own = *aim;
    for (int64_t i = 0; i < n; i += 4) {
        const uint8_t *codes[8];
        for (int64_t j = i; j < i + 4; j++) {
            codes[j - i] = own.codes + nodes[j < n ? j : n - 1] * own.size;
            codes[j - i + 4] = j < n_ahead ? own.codes + ahead[j] * own.size : own.query;
        }
        score_four(&own, codes, scores + i, measure, is_packed);
    }
}

#define SK_SCORE_CASE(measure)                                                         \
    case measure:                                                                      \
        if (aim->is_packed)                                                            \
            score_as(aim, nodes, n, ahead, n_ahead, scores, measure, 1);               \
        else                                                                           \
            score_as(aim, nodes, n, ahead, n_ahead, scores, measure, 0);               \
        break;

static void score(const sk_aim *aim, const int32_t *nodes, int64_t n, const int32_t *ahead,
                  int64_t n_ahead, float *scores)
{
    switch (aim->measure) {
        SK_SCORE_CASE(SK_WALK_SQUARES)
        SK_SCORE_CASE(SK_WALK_GAPS)
        SK_SCORE_CASE(SK_WALK_UNEQUAL)
        SK_SCORE_CASE(SK_WALK_PRODUCTS)
    }
}

SK_INLINE void sum_squares(sk_aim *aim)
{
    int32_t total = 0;
    for (int64_t i = 0; i < aim->size << aim->is_packed; i++)
        total += (int16_t)aim->query[i] * (int16_t)aim->query[i];
    aim->query_squares = total;
}

static void aim_at(sk_aim *aim, const uint8_t *restrict code)
{
    uint8_t *restrict query = aim->query;
    const int64_t size = aim->size;
    if (aim->is_packed)
        for (int64_t i = 0; i < size; i += 32)
            for (int j = 0; j < 32; j++) {
                query[2 * i + j] = (uint8_t)(code[i + j] << 3) & 120;
                query[2 * i + j + 32] = (code[i + j] >> 1) & 120;
            }
    else
        memcpy(query, code, size);
    sum_squares(aim);
}

static float aim_along(sk_aim *aim, const double *restrict x, double gain,
                       const double *restrict origin, double scale, int64_t d, int least)
{
    uint8_t *restrict query = aim->query;
    int64_t clipped = 0;
    for (int64_t start = 0; start < d; start += 256) {
        const int64_t length = d - start < 256 ? d - start : 256;
        int32_t levels[256], cut = 0;
        for (int64_t i = 0; i < length; i++) {
            /* Shifted to be positive, so that truncation rounds; and bounded as bits,
             * which order as positive floats do, so that the loop has no branch. */
            const double shifted = (x[start + i] * gain - origin[start + i]) * scale + 1024.5;
            float level = (float)shifted;
            int32_t bits;
            memcpy(&bits, &level, 4);
            bits = bits < 0 ? 0 : bits > 0x45000000 ? 0x45000000 : bits; /* 2048 */
            memcpy(&level, &bits, 4);
            levels[i] = (int32_t)level - 1024;
        }
        for (int64_t i = 0; i < length; i++) {
            const int32_t low = levels[i] < least ? least : levels[i];
            const int32_t kept = low > 127 ? 127 : low;
            cut += (levels[i] - kept) * (levels[i] - kept);
            query[start + i] = (uint8_t)kept;
        }
        clipped += cut;
    }
    sum_squares(aim);
    return (float)clipped;
}

SK_INLINE uint8_t nibble(uint8_t level)
{
    return (uint8_t)((level > 120 ? 120 : level) + 4) >> 3;
}

static void pack(const sk_aim *aim, uint8_t *restrict code)
{
    const uint8_t *restrict query = aim->query;
    const int64_t size = aim->size;
    if (aim->is_packed)
        for (int64_t i = 0; i < size; i += 32)
            for (int j = 0; j < 32; j++)
                code[i + j] = nibble(query[2 * i + j]) | nibble(query[2 * i + j + 32]) << 4;
    else
        memcpy(code, query, size);
}

static uint64_t fingerprint(const double *x, int64_t d)
{
    uint64_t total = 0;
    uint32_t salt = 0;
    for (int64_t i = 0; i < d; i++) {
        const double value = x[i] + 0.0; /* Minus zero becomes zero. */
        uint64_t bits;
        memcpy(&bits, &value, 8);
        salt += 0x9e3779b9u;
        uint32_t high = ((uint32_t)(bits >> 32) ^ salt) * 0x85ebca6bu;
        high ^= high >> 15;
        const uint32_t low = ((uint32_t)bits + high) * 0xc2b2ae35u;
        total += (uint64_t)(low ^ low >> 13) * (high | 1);
    }
    return total;
}

#define SK_WALK_TABLE {score, aim_at, aim_along, pack, fingerprint}

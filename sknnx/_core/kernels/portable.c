/* The kernels in plain C, for any processor. */
#define SK_PLAIN_ENCODE
#include "loops.h"

static int64_t between(const float *scores, int64_t n, float low, float high,
                       int32_t *positions)
{
    return plain_between(scores, 0, n, low, high, positions);
}

/* A query's segment in the order of a row: lanes alternate between the halves, and
 * each lane multiplies the two bytes of one 16-bit word. */
typedef struct {
    int16_t low[SK_SEGMENT / 4][8], high[SK_SEGMENT / 4][8];
    uint16_t starts[2];
} spread_segment;

static void spread(const int8_t *query, int64_t length, spread_segment *segment)
{
    const uint16_t one = 1;
    const int little_endian = *(const uint8_t *)&one;
    for (int64_t row = 0; row < length / 4; row++)
        for (int j = 0; j < 8; j++) {
            segment->low[row][j] = query[4 * row + j % 2 * 2 + !little_endian];
            segment->high[row][j] = query[4 * row + j % 2 * 2 + little_endian];
        }
}

/* Add a segment's part of a query's dot products with a block. */
static void add_segment(const uint8_t *rows, const spread_segment *query, int64_t length,
                        int32_t *dots)
{
    uint16_t sums[4][8] = {{0}};
    for (int64_t row = 0; row < length / 4; row++)
        for (int part = 0; part < 4; part++, rows += 16)
            SK_LANES for (int j = 0; j < 8; j++) {
                uint16_t word;
                memcpy(&word, rows + 2 * j, sizeof word);
                sums[part][j] += (uint16_t)((word & 255) * query->low[row][j] +
                                            (word >> 8) * query->high[row][j]);
            }
    for (int j = 0; j < 2 * SK_BLOCK; j++)
        dots[j / 2] += (int16_t)(sums[j / 8][j % 8] + query->starts[j % 2]);
}

static void scan(const sk_blocks *blocks, const sk_query *queries, int n_queries,
                 float *scores, int64_t stride)
{
    enum { RUN = 16 * SK_BLOCK }; /* The points that one spread query serves. */
    const int64_t width = blocks->width, n = blocks->n_blocks * SK_BLOCK;
    const sk_query *end = queries + n_queries;
    for (const sk_query *query = queries; query < end; query++, scores += stride)
        for (int64_t first = 0; first < n; first += RUN) {
            const int64_t count = SK_MIN(RUN, n - first);
            int32_t dots[RUN] = {0};
            for (int64_t start = 0; start < width; start += SK_SEGMENT) {
                const int64_t length = SK_MIN(SK_SEGMENT, width - start);
                spread_segment segment;
                spread(query->code + start, length, &segment);
                memcpy(segment.starts, query->code + width + start / SK_SEGMENT * 4, 4);
                for (int64_t i = 0; i < count; i += SK_BLOCK)
                    add_segment(blocks->codes + (first + i) * width + start * SK_BLOCK,
                                &segment, length, dots + i);
            }
            for (int64_t i = first; i < first + count; i++)
                scores[i] = blocks->biases[i] + query->factor * blocks->steps[i] *
                                                (float)(dots[i - first] + query->margin);
        }
}

const sk_kernels sk_portable = SK_TABLE("portable", scan);

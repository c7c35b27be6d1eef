/* Runs the node distance kernels on arrays from standard input; see tests/core/driver.c.
 *
 *     driver LEVEL score N_ROWS N_FEATURES IS_PACKED
 *
 * It encodes the rows, and writes the last one's fingerprint and scores by each measure.
 */
#include <stdio.h>
#include <stdlib.h>

#include "../../sknnx/graphs/kernels/node_distance.h"

int main(int argc, char **argv)
{
    if (argc < 6) {
        for (int i = 0; sk_level(i); i++)
            puts(sk_level(i)->name);
        return 0;
    }
    const sk_node_kernels *kernels = sk_node_level(argv[1]);
    const int n = atoi(argv[3]), d = atoi(argv[4]), is_packed = atoi(argv[5]);
    const int size = ((d - 1) / (32 << is_packed) + 1) * 32;
    uint8_t *codes = calloc(n, size);
    double *row = calloc(d, 8), *origin = calloc(d, 8);
    int32_t *nodes = calloc(n, 4);
    float *scores = calloc(n + 3, 4);
    sk_scoring scoring = {codes, size, is_packed, SK_NODE_SQUARES, calloc(2, size), 0};
    for (int i = 0; i < n; i++) {
        if (fread(row, 8, d, stdin) != (size_t)d)
            return 2;
        nodes[i] = n - 1 - i;
        kernels->set_vector(&scoring, row, 1, origin, 1, d, 0);
        kernels->pack(&scoring, codes + i * size);
    }
    const uint64_t fingerprint = kernels->fingerprint(row, d);
    fwrite(&fingerprint, 8, 1, stdout);
    for (int turn = 0; turn < 5; turn++) {
        scoring.measure = turn % 4;
        if (turn == SK_NODE_PRODUCTS)
            kernels->set_vector(&scoring, row, 1, origin, 1, d, -127);
        if (turn == 4)
            kernels->set_code(&scoring, codes);
        kernels->score(&scoring, nodes, n, nodes, n / 2, scores);
        fwrite(scores, 4, n, stdout);
    }
    return 0;
}

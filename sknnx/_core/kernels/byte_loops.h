/* The loops over rows of exact bytes. loops.h includes them. */

static int to_bytes(const double *restrict x, int64_t d, sk_byte_scale lattice,
                    uint8_t *restrict bytes)
{
    /* Adding 1.5 * 2^52 leaves a whole number in a double's last bits. */
    const double gain = 1 / lattice.step, shift = 6755399441055744.0 - lattice.base;
    const uint64_t zero = 0x4338000000000000;
    uint64_t levels = 0, losses = 0;
    for (int64_t i = 0; i < d; i++) {
        const double level = x[i] * gain + shift, lost = (level - shift) * lattice.step - x[i];
        uint64_t level_bits, lost_bits;
        memcpy(&level_bits, &level, 8), memcpy(&lost_bits, &lost, 8);
        levels |= level_bits ^ zero, losses |= lost_bits;
        bytes[i] = (uint8_t)level_bits;
    }
    return (levels >> 8 | losses << 1) == 0;
}

static void from_bytes(const uint8_t *restrict bytes, int64_t d, sk_byte_scale lattice,
                       double *restrict x)
{
    for (int64_t i = 0; i < d; i++)
        x[i] = (lattice.base + bytes[i]) * lattice.step;
}

SK_INLINE int32_t byte_square(uint8_t a, uint8_t b)
{
    const int16_t gap = (int16_t)(a - b);
    return gap * gap;
}

static int32_t byte_squares(const uint8_t *a, const uint8_t *b, int64_t d, const void *ahead)
{
    int32_t sum = 0;
    int64_t i = 0;
    for (; i + 128 <= d; i += 128) {
        sk_prefetch((const char *)ahead + i), sk_prefetch((const char *)ahead + i + 64);
        SK_LANES for (int j = 0; j < 128; j++)
            sum += byte_square(a[i + j], b[i + j]);
    }
    sk_prefetch((const char *)ahead + (i + d - 1) / 2), sk_prefetch((const char *)ahead + d - 1);
    for (; i < d; i++)
        sum += byte_square(a[i], b[i]);
    return sum;
}

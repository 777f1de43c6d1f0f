/* The twin of hashing.py. */
#include "kernels.h"

static uint64_t scramble(uint64_t value) {
    value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9u;
    value = (value ^ (value >> 27)) * 0x94D049BB133111EBu;
    return value ^ (value >> 31);
}

KERNEL void scramble_all(const uint64_t *values, int64_t count, uint64_t *mixed) {
    for (int64_t at = 0; at < count; at++) mixed[at] = scramble(values[at]);
}

/* Compilers make one load of this. */
static uint64_t little_endian(const uint8_t *at) {
    return (uint64_t)at[0] | (uint64_t)at[1] << 8 | (uint64_t)at[2] << 16 | (uint64_t)at[3] << 24 |
           (uint64_t)at[4] << 32 | (uint64_t)at[5] << 40 | (uint64_t)at[6] << 48 | (uint64_t)at[7] << 56;
}

/* `data` ends in eight spare bytes. */
KERNEL void hash_spans(const uint8_t *data, const int64_t *starts, const int64_t *ends, int64_t count,
                       uint64_t *hashes) {
    for (int64_t span = 0; span < count; span++) {
        const uint8_t *at = data + starts[span];
        int64_t left = ends[span] - starts[span];
        uint64_t state = scramble((uint64_t)left + 0x9E3779B97F4A7C15u);
        for (; left > 8; left -= 8, at += 8) state = scramble(state ^ little_endian(at));
        hashes[span] = scramble(state ^ (left > 0 ? little_endian(at) & UINT64_MAX >> (64 - 8 * left) : 0));
    }
}

/* Radix sorts, for engine/sorting.py. */
#include <string.h>

#include "kernels.h"

enum { UNSIGNED, SIGNED, DOUBLE, FLOAT }; /* the kinds of value, as in sorting.py */
enum { DIGIT = 11, BUCKETS = 1 << DIGIT, FEW = 24 };
static const uint64_t SIGN = (uint64_t)1 << 63;

struct entry {
    uint64_t key;
    int64_t row;
};

/* A whole number that sorts as the value does. As in NumPy, the two zeros are equal and NaN comes last. */
static inline uint64_t key_of_double(double value) {
    uint64_t bits;
    value += 0.0;
    memcpy(&bits, &value, sizeof bits);
    return value != value ? UINT64_MAX : bits ^ (-(bits >> 63) | SIGN);
}

static inline uint64_t key_at(const void *values, int64_t kind, int64_t row) {
    if (kind == DOUBLE) return key_of_double(((const double *)values)[row]);
    if (kind == FLOAT) return key_of_double(((const float *)values)[row]);
    return ((const uint64_t *)values)[row] ^ (kind == SIGNED ? SIGN : 0);
}

/* Deal the entries into buckets by their leading digit, from `entries` into `spare`, and again within each large
 * bucket. Afterwards `home`, which is one of the two, is sorted but for stretches of at most FEW entries.
 */
static void deal(struct entry *entries, struct entry *spare, struct entry *home, int64_t count) {
    uint64_t lowest = UINT64_MAX, highest = 0;
    for (int64_t at = 0; count > FEW && at < count; at++) {
        lowest = entries[at].key < lowest ? entries[at].key : lowest;
        highest = entries[at].key > highest ? entries[at].key : highest;
    }
    if (lowest >= highest) {
        if (entries != home) memcpy(home, entries, count * sizeof *entries);
        return;
    }
    uint64_t buckets = count < BUCKETS / 2 ? 2 * count : BUCKETS;
    int shift = 0;
    for (int step = 32; step; step /= 2)
        if ((highest - lowest) >> (shift + step - 1) >= buckets) shift += step;
    buckets = ((highest - lowest) >> shift) + 1;

    uint32_t ends[BUCKETS], largest = 0, start = 0;
    memset(ends, 0, buckets * sizeof *ends);
    for (int64_t at = 0; at < count; at++) ends[(entries[at].key - lowest) >> shift]++;
    for (uint64_t bucket = 0; bucket < buckets; bucket++) {
        uint32_t size = ends[bucket];
        largest = size > largest ? size : largest;
        ends[bucket] = start;
        start += size;
    }
    for (int64_t at = 0; at < count; at++) spare[ends[(entries[at].key - lowest) >> shift]++] = entries[at];

    if (largest <= FEW || !shift) {
        if (spare != home) memcpy(home, spare, count * sizeof *spare);
        return;
    }
    start = 0;
    for (uint64_t bucket = 0; bucket < buckets; start = ends[bucket++])
        if (ends[bucket] > start) deal(spare + start, entries + start, home + start, ends[bucket] - start);
}

/* The rows in ascending order of their values, and equal ones in their own. `scratch` has 4 × `count` words. */
KERNEL void order_rows(const void *values, int64_t kind, int64_t count, uint64_t *scratch, int64_t *order) {
    struct entry *entries = (struct entry *)scratch;
    for (int64_t row = 0; row < count; row++) entries[row] = (struct entry){key_at(values, kind, row), row};
    deal(entries, entries + count, entries, count);
    for (int64_t at = 1; at < count; at++) {
        struct entry moving = entries[at];
        int64_t place = at;
        for (; place && entries[place - 1].key > moving.key; place--) entries[place] = entries[place - 1];
        entries[place] = moving;
    }
    for (int64_t at = 0; at < count; at++) order[at] = entries[at].row;
}

/* Sort single-precision numbers, given as their bits, in three passes from the last digit. */
KERNEL void sort_floats(const uint32_t *values, int64_t count, uint32_t *scratch, uint32_t *sorted) {
    const uint32_t sign = 0x80000000u, infinity = 0x7f800000u;
    uint32_t starts[3][BUCKETS] = {{0}};
    for (int64_t at = 0; at < count; at++) {
        uint32_t bits = (values[at] & ~sign) > infinity ? values[at] & ~sign : values[at]; /* any NaN comes last */
        uint32_t key = scratch[at] = bits ^ (-(bits >> 31) | sign);
        for (int pass = 0; pass < 3; pass++) starts[pass][key >> DIGIT * pass & (BUCKETS - 1)]++;
    }
    for (int pass = 0; pass < 3; pass++) {
        const uint32_t *from = pass == 1 ? sorted : scratch;
        uint32_t *to = pass == 1 ? scratch : sorted, start = 0;
        for (int bucket = 0; bucket < BUCKETS; bucket++) {
            uint32_t size = starts[pass][bucket];
            starts[pass][bucket] = start;
            start += size;
        }
        for (int64_t at = 0; at < count; at++) to[starts[pass][from[at] >> DIGIT * pass & (BUCKETS - 1)]++] = from[at];
    }
    for (int64_t at = 0; at < count; at++) sorted[at] ^= ((sorted[at] >> 31) - 1) | sign;
}

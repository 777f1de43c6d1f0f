/* Fields of tab-separated text, for formats/text/rows.py. Anything unusual is left to Arrow's parser. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

enum { MAX_EXACT_DIGITS = 19, MAX_EXACT_POWER = 22, SLOW_ONE_IN = 8, SLOW_AT_FIRST = 64 };

static const double POWERS_OF_TEN[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                       1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

/* Where the digits end. They are added to `value`, which may wrap around. */
static const uint8_t *read_digits(const uint8_t *at, uint64_t *value) {
    uint64_t sum = *value;
    for (; (uint8_t)(*at - '0') < 10; at++) sum = 10 * sum + (*at - '0');
    *value = sum;
    return at;
}

/* Where a plain decimal number ends, or NULL if there is none.
 *
 * If its digits and its power of ten are both exact as doubles, one operation rounds rightly (Clinger 1990).
 * Other numbers are counted in `slow`, and go to the C library.
 */
static const uint8_t *read_number(const uint8_t *start, double *number, int64_t *slow) {
    const uint8_t *first = start + (*start == '-');
    uint64_t digits = 0, exponent = 0;
    const uint8_t *at = read_digits(first, &digits);
    int64_t count = at - first, power = 0;
    if (*at == '.') {
        const uint8_t *fraction = at + 1;
        at = read_digits(fraction, &digits);
        power = fraction - at;
        count -= power;
    }
    if (count == 0) return NULL;
    if ((*at | 0x20) == 'e') {
        int is_negative = at[1] == '-';
        first = at + 1 + (is_negative || at[1] == '+');
        at = read_digits(first, &exponent);
        if (at == first || at - first > 2) return NULL;
        power += is_negative ? -(int64_t)exponent : (int64_t)exponent;
    }
    if (count > MAX_EXACT_DIGITS || digits >> 53 || power < -MAX_EXACT_POWER || power > MAX_EXACT_POWER) {
        char *end;
        *number = strtod((const char *)start, &end);
        *slow += 1;
        return (const uint8_t *)end == at ? at : NULL; /* it stops early in a locale with a decimal comma */
    }
    double size = (double)(int64_t)digits;
    size = power < 0 ? size / POWERS_OF_TEN[-power] : size * POWERS_OF_TEN[power];
    *number = *start == '-' ? -size : size;
    return at;
}

/* The next tab or line feed. Words of eight bytes are passed over while they hold no byte below 11. */
static const uint8_t *field_end(const uint8_t *at, const uint8_t *end) {
    const uint64_t ones = UINT64_MAX / 255;
    for (uint64_t word; end - at > 8; at += 8) {
        memcpy(&word, at, 8);
        if ((word - 11 * ones) & ~word & 128 * ones) break;
    }
    while (*at != '\t' && *at != '\n') at++;
    return at;
}

/* Read `rows` lines of `width` fields, with any empty lines between them. The text ends in a line feed.
 *
 * A column's entry in `number_slots` or in `text_slots` is its row in `numbers`, or in `starts` and `ends`; it is
 * negative otherwise. A text in the last column takes the rest of its line. Returns 0 if the text is not for this
 * kernel.
 */
KERNEL int64_t read_fields(const uint8_t *text, int64_t size, int64_t rows, int64_t width, const int64_t *number_slots,
                           const int64_t *text_slots, double *numbers, int64_t *starts, int64_t *ends) {
    const uint8_t *at = text, *end = text + size;
    int64_t slow = 0;
    for (int64_t row = 0; row < rows; row++) {
        while (at < end && *at == '\n') at++;
        if (at == end || slow > SLOW_AT_FIRST + row * width / SLOW_ONE_IN) return 0;
        for (int64_t column = 0; column < width; column++) {
            const uint8_t *start = at;
            if (number_slots[column] >= 0) {
                if (!(at = read_number(at, numbers + number_slots[column] * rows + row, &slow))) return 0;
            } else {
                if (column + 1 == width && text_slots[column] >= 0) at = memchr(at, '\n', end - at);
                else at = field_end(at, end);
                if (text_slots[column] >= 0) {
                    starts[text_slots[column] * rows + row] = start - text;
                    ends[text_slots[column] * rows + row] = at - text;
                }
            }
            if (*at++ != (column + 1 < width ? '\t' : '\n')) return 0;
        }
    }
    return 1;
}

/* The spans one after the other. */
KERNEL void copy_spans(const uint8_t *data, const int64_t *starts, const int64_t *ends, int64_t count, uint8_t *copy) {
    for (int64_t span = 0; span < count; span++) {
        memcpy(copy, data + starts[span], ends[span] - starts[span]);
        copy += ends[span] - starts[span];
    }
}

/* Whether a text begins with a word of small letters, in any letter case. */
static int begins_with(const uint8_t *at, const uint8_t *end, const char *word) {
    for (; *word; word++, at++)
        if (at == end || (*at | 0x20) != *word) return 0;
    return 1;
}

/* The twin of `by_id` in loading/spectrum_columns.py. Each id loses `target` and `decoy`, and then its last parts if
 * it has so many. It is shortened in place, and keeps its start.
 */
KERNEL void shorten_ids(uint8_t *data, const int64_t *starts, const int64_t *ends, int64_t count, int64_t without_last,
                        int64_t *new_ends) {
    for (int64_t row = 0; row < count; row++) {
        uint8_t *start = data + starts[row], *end = data + ends[row], *kept = start;
        for (const uint8_t *at = start; at < end;) {
            if (begins_with(at, end, "target")) at += strlen("target");
            else if (begins_with(at, end, "decoy")) at += strlen("decoy");
            else *kept++ = *at++;
        }
        uint8_t *cut = kept;
        int64_t left = without_last;
        while (left && cut > start) {
            cut--;
            left -= *cut == '_' || *cut == '.' || *cut == ';' || *cut == ':';
        }
        new_ends[row] = (left ? kept : cut) - data;
    }
}

/* The parts of training that only select rows, for rescoring/svm.py. All sums are left to BLAS. */
#include <string.h>

#include "kernels.h"

enum { BLOCK = 1024 };

/* Few rows change, so eight are compared at a time. */
static inline int64_t note_changes(const uint8_t *now, int64_t start, int size, uint8_t *inside, int64_t *changed) {
    int64_t found = 0;
    for (int first = 0; first < size; first += 8) {
        if (first + 8 <= size && !memcmp(now + first, inside + start + first, 8)) continue;
        for (int at = first; at < first + 8 && at < size; at++) {
            changed[found] = start + at;
            found += now[at] != inside[start + at];
            inside[start + at] = now[at];
        }
    }
    return found;
}

/* List the rows that have entered or left the margin, and note that in `inside`. Returns their number.
 *
 * Rows before `split` are targets. `changed` has room for all rows.
 */
KERNEL int64_t margin_changes(const float *scores, const uint8_t *is_positive, int64_t split, int64_t count,
                              uint8_t *inside, int64_t *changed) {
    int64_t found = 0;
    uint8_t now[BLOCK];
    for (int64_t start = 0, size; start < count; start += size) {
        size = (start < split ? split : count) - start;
        size = size < BLOCK ? size : BLOCK;
        if (start < split)
            for (int64_t at = 0; at < size; at++) now[at] = (scores[start + at] < 1) & is_positive[start + at];
        else
            for (int64_t at = 0; at < size; at++) now[at] = scores[start + at] > -1;
        found += note_changes(now, start, size, inside, changed + found);
    }
    return found;
}

/* The chosen rows as doubles, and again with a minus sign where they are not inside the margin. */
KERNEL void signed_rows(const float *matrix, int64_t width, const int64_t *chosen, int64_t count,
                        const uint8_t *inside, double *rows, double *with_signs) {
    for (int64_t at = 0; at < count; at++, rows += width, with_signs += width) {
        const float *row = matrix + chosen[at] * width;
        double sign = inside[chosen[at]] ? 1 : -1;
        for (int64_t column = 0; column < width; column++) {
            rows[column] = row[column];
            with_signs[column] = sign * row[column];
        }
    }
}

/* The parts of training that only select rows, for rescoring/svm.py. All sums are left to BLAS. */
#include <string.h>

#include "kernels.h"

/* List the rows that have entered or left the margin, and note that in `inside`. Returns their number.
 *
 * Rows before `split` are targets. `changed` has room for all rows.
 */
KERNEL int64_t margin_changes(const float *scores, const uint8_t *is_positive, int64_t split, int64_t count,
                              uint8_t *inside, int64_t *changed) {
    enum { BLOCK = 32 };
    int64_t found = 0;
    for (int64_t start = 0, stop; start < count; start = stop) {
        int64_t limit = start < split ? split : count;
        uint8_t now[BLOCK];
        stop = start + BLOCK < limit ? start + BLOCK : limit;
        if (start < split)
            for (int64_t at = start; at < stop; at++) now[at - start] = (scores[at] < 1) & is_positive[at];
        else
            for (int64_t at = start; at < stop; at++) now[at - start] = scores[at] > -1;
        if (!memcmp(now, inside + start, stop - start)) continue;
        for (int64_t at = start; at < stop; at++) {
            changed[found] = at;
            found += now[at - start] != inside[at];
            inside[at] = now[at - start];
        }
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

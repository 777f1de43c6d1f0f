/* The twins of the scans in naming/peptide_scan.py. */
#include "kernels.h"

static int is_residue(uint8_t letter) { return letter >= 'A' && letter <= 'Z'; }

/* Part each peptide into its residues and the gaps between them. Returns the number of gaps.
 *
 * `bounds` gets where each row's residues begin, and `places` how many residues stand before each gap.
 */
KERNEL int64_t scan_gaps(const uint8_t *data, const int64_t *starts, const int64_t *ends, int64_t count,
                         uint8_t *residues, int64_t *bounds, uint8_t *is_unpaired, int64_t *gap_starts,
                         int64_t *gap_ends, int64_t *rows, int64_t *places) {
    int64_t gaps = 0, kept = 0;
    for (int64_t row = 0; row < count; row++) {
        int64_t at = starts[row], end = ends[row], depth = 0;
        if (end - at >= 5 && data[at + 1] == '.' && data[end - 2] == '.') at += 2, end -= 2;
        bounds[row] = kept;
        while (at < end) {
            while (at < end && is_residue(data[at])) residues[kept++] = data[at++];
            if (at == end) break;
            gap_starts[gaps] = at, rows[gaps] = row, places[gaps] = kept;
            for (; at < end && (depth > 0 || !is_residue(data[at])); at++) {
                uint8_t sign = data[at];
                depth += (sign == '[' || sign == '(' || sign == '{') - (sign == ']' || sign == ')' || sign == '}');
            }
            gap_ends[gaps++] = at;
        }
        is_unpaired[row] = depth != 0;
    }
    bounds[count] = kept;
    return gaps;
}

/* The same for ProForma, with each bracket that opens: where it closes, its row, and the residues before it. */
KERNEL void scan_brackets(const uint8_t *data, const int64_t *starts, const int64_t *ends, int64_t count,
                          uint8_t *residues, int64_t *bounds, int64_t *opens, int64_t *closes, int64_t *rows,
                          int64_t *places) {
    int64_t found = 0, kept = 0;
    for (int64_t row = 0; row < count; row++) {
        int64_t end = ends[row], close = -1;
        bounds[row] = kept;
        for (int64_t at = starts[row]; at < end; at++) {
            if (data[at] == '[') {
                if (close < at)
                    for (close = at; close < end - 1 && data[close] != ']';) close++;
                opens[found] = at, closes[found] = close, rows[found] = row, places[found++] = kept;
            } else if (at > close && is_residue(data[at])) {
                residues[kept++] = data[at];
            }
        }
    }
    bounds[count] = kept;
}

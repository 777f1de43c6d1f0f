/* Counts the residues of a training sample's peptides, for rescoring/compositions.py. */
#include "kernels.h"

/* Count the residues between the ends of each sequence, up to 255 of a kind.
 *
 * `kinds` has the kind of each byte. `counts` is kinds by sequences, and starts as zeros.
 */
KERNEL int64_t count_inner_residues(const uint8_t *data, const int64_t *starts, const int64_t *stops, int64_t sequences,
                                    const uint8_t *kinds, uint8_t *counts) {
    for (int64_t sequence = 0; sequence < sequences; sequence++) {
        const int64_t last = stops[sequence] - 1;
        for (int64_t at = starts[sequence] + 1; at < last; at++) {
            uint8_t *count = counts + kinds[data[at]] * sequences + sequence;
            *count += *count < 255;
        }
    }
    return 0;
}

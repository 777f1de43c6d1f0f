/* The twins of Likelihood.tables and Factors.with_slopes in proteins/fido/. */
#include "lanes.h"

#define PEPTIDE_PRIOR 0.1

/* A pattern's factors are multiplied, with the exponent kept apart, so a row takes one logarithm. */
WIDEST static void fill_table(int64_t height, int64_t entries, const double *peps, const int64_t *counts,
                              const lanes *silent, lanes *table) {
    for (int64_t present = 0; present < height; present++) {
        lanes product, exponent, sum, quiet;
        EACH_LANE product[lane] = 1, exponent[lane] = sum[lane] = 0, quiet[lane] = silent[present][lane];
        for (int64_t at = 0; at < entries; at++) {
            const double emitted = (1 - peps[at]) * (1 / PEPTIDE_PRIOR), not_emitted = peps[at] * (1 / (1 - PEPTIDE_PRIOR));
            const double count = (double)counts[at];
            lanes factor;
            EACH_LANE factor[lane] = larger((1 - quiet[lane]) * emitted + quiet[lane] * not_emitted, TINY);
            if (count == 1) {
                EACH_LANE product[lane] = mantissa_of(product[lane] * factor[lane], &exponent[lane]);
            } else {
                EACH_LANE sum[lane] += count * log_of(factor[lane]);
            }
        }
        EACH_LANE table[present][lane] = sum[lane] + exponent[lane] * LOG_2 + log_of(product[lane]);
    }
}

KERNEL void fido_tables(const int64_t *row_bounds, int64_t patterns, const int64_t *entry_bounds, const double *peps,
                        const int64_t *counts, const lanes *silent, lanes *tables) {
    for (int64_t at = 0; at < patterns; at++)
        fill_table(row_bounds[at + 1] - row_bounds[at], entry_bounds[at + 1] - entry_bounds[at],
                   peps + entry_bounds[at], counts + entry_bounds[at], silent, tables + row_bounds[at]);
}

INLINE double slope_at(const lanes *table, int64_t width, int lane, double others) {
    const int64_t whole = (int64_t)others, low = whole > width - 2 ? width - 2 : whole < 0 ? 0 : whole;
    const double first = table[low][lane], second = table[low + 1][lane], third = table[low + 2][lane];
    return second - first + (others - (double)low) * (third - 2 * second + first);
}

WIDEST static void send_slopes(int64_t width, const int64_t *variables, const double *shares, const lanes *table,
                               const lanes *odds, lanes *fields) {
    lanes expected = {0}, if_absent, if_present;
    for (int64_t at = 0; at < width; at++) {
        const double *own = odds[variables[at]];
        EACH_LANE expected[lane] += chance_of(own[lane]);
    }
    for (int lane = 0; lane < LANES; lane++) {
        if_absent[lane] = slope_at(table, width, lane, expected[lane]);
        if_present[lane] = slope_at(table, width, lane, expected[lane] - 1);
    }
    for (int64_t at = 0; at < width; at++) {
        const double *own = odds[variables[at]], share = shares[at];
        double *field = fields[variables[at]];
        EACH_LANE field[lane] += share * (if_absent[lane] + chance_of(own[lane]) * (if_present[lane] - if_absent[lane]));
    }
}

KERNEL void fido_slopes(int64_t factors, const int64_t *first_rows, const int64_t *bounds, const int64_t *variables,
                        const double *shares, const lanes *tables, const lanes *odds, lanes *fields) {
    for (int64_t at = 0; at < factors; at++)
        send_slopes(bounds[at + 1] - bounds[at], variables + bounds[at], shares + bounds[at], tables + first_rows[at],
                    odds, fields);
}

/* The twin of SciPy's product of a sparse and a dense matrix, with the same order of sums. It spares loading SciPy. */
#include "kernels.h"

/* `product` starts as zeros. */
KERNEL void sparse_product(const int32_t *bounds, int64_t height, const int32_t *columns, const double *values,
                           const double *dense, int64_t width, double *product) {
    for (int64_t row = 0; row < height; row++, product += width) {
        if (width == 1) {
            double sum = 0;
            for (int32_t at = bounds[row]; at < bounds[row + 1]; at++) sum += values[at] * dense[columns[at]];
            *product = sum;
            continue;
        }
        for (int32_t at = bounds[row]; at < bounds[row + 1]; at++) {
            const double value = values[at], *source = dense + columns[at] * width;
            for (int64_t column = 0; column < width; column++) product[column] += value * source[column];
        }
    }
}

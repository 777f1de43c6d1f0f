/* The twin of prediction/network.py, in 16-bit whole numbers. Only processors with AVX2 gain by it, and those with
 * the VNNI instructions of AVX-512 gain more. Every sum is exact, so both give the same bits. */
#include "kernels.h"

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>
#include <string.h>

#define AVX2 static inline __attribute__((target("avx2"), always_inline))
#define WITH_VNNI target("avx2,avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")
#define VNNI static inline __attribute__((WITH_VNNI, always_inline))

enum { TOKENS = 62, CHANNELS = 40, HIDDEN = 128, OUTPUTS = 32, WINDOW = 5, END = 4, LAYERS = 2 };
enum { UNIT = 256, CEILING = 8 * UNIT, MAX_SITES = 62, MARGIN = 4, BATCH = 32, ROWS = 4 };
static const int DILATIONS[LAYERS] = {3, 4};

/* In a matrix, the weights of two successive inputs stand side by side, as the instruction wants them. */
struct weights {
    int16_t window[WINDOW][TOKENS][CHANNELS], taps[LAYERS][3][CHANNELS * CHANNELS], site_bias[LAYERS][CHANNELS];
    int16_t pooled[2][CHANNELS * HIDDEN], counts[TOKENS][HIDDEN], ends[2 * END][TOKENS][HIDDEN];
    int16_t dense[LAYERS][HIDDEN * HIDDEN], dense_bias[LAYERS][HIDDEN], output[HIDDEN * OUTPUTS], output_bias[OUTPUTS];
};

/* Sums are held in this type, since GCC keeps two copies of an __m256i that it adds 32-bit numbers to. */
typedef int32_t eight __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t sixteen __attribute__((vector_size(64)));

/* A layer's product: `sums` = the sum over the taps of inputs × matrix. Each tap's inputs are `gap` rows further on.
 * The number of rows is a multiple of ROWS. */
struct product {
    const int16_t *inputs, *matrices;
    int rows, depth, width, taps, gap;
    int32_t *sums;
};

AVX2 int32_t pair_at(const int16_t *inputs) {
    int32_t pair;
    memcpy(&pair, inputs, sizeof pair);
    return pair;
}

/* Two rows and so many vectors of eight columns at a time. */
AVX2 void multiply_by_eights(struct product job, int vectors) {
    for (int first = 0; first < job.width; first += 8 * vectors)
        for (int row = 0; row < job.rows; row += 2) {
            eight upper[5] = {0}, lower[5] = {0}, *sums = (eight *)(job.sums + row * job.width + first);
            for (int tap = 0; tap < job.taps; tap++)
                for (int input = 0; input < job.depth; input += 2) {
                    const int16_t *inputs = job.inputs + (row + tap * job.gap) * job.depth + input;
                    const int16_t *line = job.matrices + (tap * job.depth + input) * job.width + 2 * first;
                    for (int at = 0; at < vectors; at++) {
                        __m256i weights = _mm256_lddqu_si256((const __m256i *)line + at);
                        upper[at] += (eight)_mm256_madd_epi16(_mm256_set1_epi32(pair_at(inputs)), weights);
                        lower[at] += (eight)_mm256_madd_epi16(_mm256_set1_epi32(pair_at(inputs + job.depth)), weights);
                    }
                }
            for (int at = 0; at < vectors; at++) sums[at] = upper[at], sums[job.width / 8 + at] = lower[at];
        }
}

/* ROWS rows and so many vectors of sixteen columns at a time. A last vector may be half empty. */
VNNI void multiply_by_sixteens(struct product job, int vectors) {
    for (int first = 0; first < job.width; first += 16 * vectors)
        for (int top = 0; top < job.rows; top += ROWS) {
            sixteen sums[ROWS][4] = {{{0}}};
            for (int tap = 0; tap < job.taps; tap++)
                for (int input = 0; input < job.depth; input += 2) {
                    const int16_t *inputs = job.inputs + (top + tap * job.gap) * job.depth + input;
                    const int16_t *line = job.matrices + (tap * job.depth + input) * job.width + 2 * first;
                    for (int at = 0; at < vectors; at++) {
                        __m512i weights = _mm512_loadu_si512(line + 32 * at); /* other weights follow every matrix */
                        for (int row = 0; row < ROWS; row++) {
                            __m512i pair = _mm512_set1_epi32(pair_at(inputs + row * job.depth));
                            sums[row][at] = (sixteen)_mm512_dpwssd_epi32((__m512i)sums[row][at], pair, weights);
                        }
                    }
                }
            for (int row = 0; row < ROWS; row++)
                for (int at = 0; at < vectors; at++) {
                    int32_t *place = job.sums + (top + row) * job.width + first + 16 * at;
                    _mm512_mask_storeu_epi32(place, 16 * at + 8 == job.width ? 0xff : 0xffff, (__m512i)sums[row][at]);
                }
        }
}

typedef void multiplier(struct product);

AVX2 void multiply_with_avx2(struct product job) { multiply_by_eights(job, job.width == CHANNELS ? 5 : 4); }

VNNI void multiply_with_vnni(struct product job) {
    multiply_by_sixteens(job, job.width == HIDDEN ? 4 : (job.width + 8) / 16);
}

AVX2 void add_row(const int16_t *row, int32_t *sums) {
    for (int at = 0; at < HIDDEN / 8; at++)
        ((eight *)sums)[at] += (eight)_mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)row + at));
}

/* value / 2^bits to the nearest whole number, and to the even one at a tie. */
#define ROUNDED(value, bits) (((value) + (1 << ((bits)-1)) - 1 + ((value) >> (bits) & 1)) >> (bits))

AVX2 int32_t clipped(int32_t value, int32_t ceiling) { return value < 0 ? 0 : value > ceiling ? ceiling : value; }

/* The sum and the maximum of each channel over a peptide's sites. */
AVX2 void describe_sites(multiplier multiply, const struct weights *weights, const uint8_t *tokens, int size,
                         int32_t *sums, int32_t *maxima) {
    int16_t padded[MARGIN + MAX_SITES + ROWS + MARGIN][CHANNELS], (*state)[CHANNELS] = padded + MARGIN;
    int32_t changes[MAX_SITES + ROWS][CHANNELS];
    int rows = (size + ROWS - 1) / ROWS * ROWS;
    memset(padded, 0, MARGIN * sizeof *padded);
    memset(state + size, 0, (ROWS + MARGIN) * sizeof *padded);
    for (int site = 0; site < size; site++) {
        int16_t sum[CHANNELS] = {0};
        for (int tap = 0, at = site - WINDOW / 2; tap < WINDOW; tap++, at++)
            if (at >= 0 && at < size)
                for (int channel = 0; channel < CHANNELS; channel++)
                    sum[channel] += weights->window[tap][tokens[at]][channel];
        for (int channel = 0; channel < CHANNELS; channel++) state[site][channel] = clipped(sum[channel], CEILING);
    }
    for (int layer = 0; layer < LAYERS; layer++) {
        int gap = DILATIONS[layer];
        multiply((struct product){state[-gap], *weights->taps[layer], rows, CHANNELS, CHANNELS, 3, gap, *changes});
        for (int site = 0; site < size; site++)
            for (int channel = 0; channel < CHANNELS; channel++)
                state[site][channel] +=
                    clipped(ROUNDED(changes[site][channel], 8) + weights->site_bias[layer][channel], CEILING);
    }
    for (int site = 0; site < size; site++)
        for (int channel = 0; channel < CHANNELS; channel++) {
            sums[channel] += state[site][channel];
            maxima[channel] = state[site][channel] > maxima[channel] ? state[site][channel] : maxima[channel];
        }
}

/* One dense layer of a batch. A row is unsafe if an input, or by Cauchy and Schwarz a sum, might not fit its type. */
AVX2 void dense(multiplier multiply, const int32_t *inputs, int depth, const int16_t *matrix, int width,
                int64_t max_square, int32_t *sums, uint8_t *is_unsafe) {
    int16_t narrow[BATCH * HIDDEN];
    for (int row = 0; row < BATCH; row++) {
        int64_t square = 0;
        int32_t bits = 0;
        const int32_t *wide = inputs + row * depth;
        int16_t *copy = narrow + row * depth;
        for (int at = 0; at < depth; at++)
            square += (int64_t)wide[at] * wide[at], bits |= wide[at], copy[at] = (int16_t)wide[at];
        if (square > max_square || bits > INT16_MAX) {
            is_unsafe[row] = 1;
            memset(copy, 0, depth * sizeof *narrow);
        }
    }
    multiply((struct product){narrow, matrix, BATCH, depth, width, 1, 0, sums});
}

AVX2 void predict_batch(multiplier multiply, const struct weights *weights, int64_t max_square, const uint8_t *tokens,
                        const int64_t *bounds, int count, float *coordinates, uint8_t *is_unsafe) {
    int32_t pooled[2][BATCH][CHANNELS] = {{{0}}}, state[BATCH][HIDDEN] = {{0}}, sums[2][BATCH][HIDDEN];
    for (int row = 0; row < count; row++)
        describe_sites(multiply, weights, tokens + bounds[row], bounds[row + 1] - bounds[row], pooled[0][row],
                       pooled[1][row]);
    for (int kind = 0; kind < 2; kind++)
        dense(multiply, *pooled[kind], CHANNELS, weights->pooled[kind], HIDDEN, max_square, *sums[kind], is_unsafe);
    for (int row = 0; row < count; row++) {
        const uint8_t *own = tokens + bounds[row];
        int32_t counted[HIDDEN] = {0}, ends[HIDDEN] = {0}, size = bounds[row + 1] - bounds[row];
        for (int site = 0; site < size; site++) add_row(weights->counts[own[site]], counted);
        for (int end = 0; end < 2 * END; end++)
            add_row(weights->ends[end][own[clipped(end < END ? end : size - 2 * END + end, size - 1)]], ends);
        for (int unit = 0; unit < HIDDEN; unit++) {
            int64_t sixteenths = sums[0][row][unit] + 16 * (sums[1][row][unit] + (int64_t)UNIT * counted[unit]);
            state[row][unit] = clipped((int32_t)ROUNDED(sixteenths, 16) + ends[unit], INT32_MAX);
        }
    }
    for (int layer = 0; layer < LAYERS; layer++) {
        dense(multiply, *state, HIDDEN, weights->dense[layer], HIDDEN, max_square, **sums, is_unsafe);
        for (int row = 0; row < count; row++)
            for (int unit = 0; unit < HIDDEN; unit++) {
                int32_t sum = sums[0][row][unit] + 4096 * weights->dense_bias[layer][unit];
                state[row][unit] += clipped(ROUNDED(sum, 12), INT32_MAX);
            }
    }
    int32_t outputs[BATCH][OUTPUTS];
    dense(multiply, *state, HIDDEN, weights->output, OUTPUTS, max_square, *outputs, is_unsafe);
    for (int row = 0; row < count; row++, coordinates += OUTPUTS)
        for (int at = 0; at < OUTPUTS; at++)
            coordinates[at] = (float)(((double)outputs[row][at] / UNIT + weights->output_bias[at]) / 4096);
}

__attribute__((target("avx2"))) static void predict_with_avx2(const struct weights *weights, int64_t max_square,
                                                              const uint8_t *tokens, const int64_t *bounds, int count,
                                                              float *coordinates, uint8_t *is_unsafe) {
    predict_batch(multiply_with_avx2, weights, max_square, tokens, bounds, count, coordinates, is_unsafe);
}

__attribute__((WITH_VNNI)) static void predict_with_vnni(const struct weights *weights, int64_t max_square,
                                                         const uint8_t *tokens, const int64_t *bounds, int count,
                                                         float *coordinates, uint8_t *is_unsafe) {
    predict_batch(multiply_with_vnni, weights, max_square, tokens, bounds, count, coordinates, is_unsafe);
}

static int has_vnni(void) {
    return __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
           __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}

/* Peptides of 1 to MAX_SITES tokens. Sets `is_done` for those whose coordinates it has written. */
KERNEL void predict_coordinates(const int16_t *weights, int64_t weight_count, int64_t max_square, const uint8_t *tokens,
                                const int64_t *bounds, int64_t count, float *coordinates, uint8_t *is_done) {
    if (!__builtin_cpu_supports("avx2") || weight_count * sizeof *weights != sizeof(struct weights)) return;
    for (int64_t row = 0; row < count; row++)
        if (bounds[row + 1] <= bounds[row] || bounds[row + 1] > bounds[row] + MAX_SITES) return;
    __typeof__(predict_with_avx2) *predict = has_vnni() ? predict_with_vnni : predict_with_avx2;
    for (int64_t start = 0; start < count; start += BATCH) {
        int rows = count - start < BATCH ? count - start : BATCH;
        uint8_t is_unsafe[BATCH] = {0};
        predict((const struct weights *)weights, max_square, tokens, bounds + start, rows,
                coordinates + start * OUTPUTS, is_unsafe);
        for (int row = 0; row < rows; row++) is_done[start + row] = !is_unsafe[row];
    }
}
#else
KERNEL void predict_coordinates(void) {}
#endif

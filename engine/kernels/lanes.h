/* Arithmetic on LANES doubles at once, written so that a compiler puts it into vector instructions.
 *
 * A lane never depends on another, and nothing is fused or reordered, so every instruction set gives the same bits.
 * The C library's exp and log would neither vectorise nor promise that. */
#include <string.h>

#include "kernels.h"

enum { LANES = 8 };
typedef double lanes[LANES];
#define TINY 1e-300
#define LOG_TINY -690.77552789821368

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
/* Unrolled, such a loop would be taken for eight scalar statements. */
#define EACH_LANE _Pragma("GCC ivdep") _Pragma("GCC unroll 1") for (int lane = 0; lane < LANES; lane++)
#else
#define INLINE static __forceinline
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#endif

/* The loader picks the widest version that the processor has. Only glibc's can. */
#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__)
#define WIDEST __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define WIDEST
#endif

INLINE uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

INLINE double double_of(uint64_t bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

#define LOG_2 0.69314718055994531
#define WHOLE 6755399441055744.0 /* adding 1.5 * 2^52 rounds to a whole number, and leaves it in the low bits */

/* For x from -700 to 700, to 1e-13 of the value. */
INLINE double exp_of(double x) {
    const double shifted = x * (1 / LOG_2) + WHOLE, r = x - (shifted - WHOLE) * LOG_2, r2 = r * r, r4 = r2 * r2;
    const double low = (1 + r) + r2 * (1. / 2 + r * (1. / 6));
    const double middle = (1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040));
    const double high = (1. / 40320 + r * (1. / 362880)) + r2 * (1. / 3628800 + r * (1. / 39916800));
    return double_of(bits_of(low + r4 * (middle + r4 * high)) + (bits_of(shifted) << 52));
}

/* Splits a positive, normal x into a power of two, which is added to `exponent`, and a factor from 0.707 to 1.414. */
INLINE double mantissa_of(double x, double *exponent) {
    const uint64_t power = (bits_of(x) + (0x3ff0000000000000u - 0x3fe6a09e667f3bcdu)) >> 52;
    *exponent += double_of(power + bits_of(WHOLE)) - (WHOLE + 1023);
    return double_of(bits_of(x) - (power << 52) + 0x3ff0000000000000u);
}

/* For a positive, normal x, by the series of 2 artanh((m - 1) / (m + 1)). */
INLINE double log_of(double x) {
    double exponent = 0;
    const double m = mantissa_of(x, &exponent), s = (m - 1) / (m + 1), z = s * s, z2 = z * z;
    const double low = (2 + z * (2. / 3)) + z2 * (2. / 5 + z * (2. / 7));
    const double high = (2. / 9 + z * (2. / 11)) + z2 * (2. / 13 + z * (2. / 15));
    return exponent * LOG_2 + s * (low + z2 * z2 * high);
}

/* A probability from its log-odds. */
INLINE double chance_of(double odds) { return 1 / (1 + exp_of(-smaller(larger(odds, -30), 30))); }

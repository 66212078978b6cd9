/* The loops under the evaluator. Each runs one operation over a column, in a form that compilers vectorise.
 *
 * A value that cannot be computed is a NaN whose payload names the cause. Every operation passes NaN on,
 * except that a choice drops the branch not taken, so both branches can safely be computed. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

/* One wheel for every x86-64 machine: the loader picks the AVX2 copy where the processor has it. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

enum Kernel {
    ADD, SUBTRACT, MULTIPLY, DIVIDE, MODULO, POWER, NEGATE, ABS, NOT, INT, SQRT, LOG, EXP, MIN, MAX,
    LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, COMPARE, SELECT,
    HIGH, LOW, BIT_AND, BIT_OR, BIT_XOR, SHIFT_HIGH, SHIFT_LOW
};

#define DIVISION_BY_ZERO 0x7ff8000000000001
#define MODULUS_ZERO 0x7ff8000000000002
#define NEGATIVE_ROOT 0x7ff8000000000006
#define BAD_LOGARITHM 0x7ff8000000000007
#define LAST_RESORT 0x7ff0000000000001 /* just above the bits of infinity */
#define UNAVAILABLE INT64_MAX
#define TWO_TO_64 18446744073709551616.0

static inline double from_bits(int64_t bits) { double x; memcpy(&x, &bits, sizeof x); return x; }
static inline int64_t to_bits(double x) { int64_t bits; memcpy(&bits, &x, sizeof x); return bits; }

static inline uint64_t mix(uint64_t x) { /* the SplitMix64 finaliser */
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
    x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
    return x ^ (x >> 31);
}

/* Perl's %: on whole numbers while they fit 64 bits, with the sign of the right side. */
static double modulo(double x, double y) {
    double left = fabs(x), right = fabs(y), rest;
    if (right < TWO_TO_64 && left < TWO_TO_64) left = trunc(left), right = trunc(right);
    else if (right < TWO_TO_64) right = floor(right + 0.5);
    if (right == 0) return from_bits(MODULUS_ZERO);
    rest = fmod(left, right);
    if (rest != 0 && (x < 0) != (y < 0)) rest = right - rest;
    return y < 0 ? -rest : rest;
}

/* A double cannot hold 64 bits, so bit operators work on a high and a low half of 32 each. */
static inline uint64_t whole(double x) {
    if (x < 0) return (uint64_t)(x <= -TWO_TO_64 / 2 ? INT64_MIN : (int64_t)x);
    return x < TWO_TO_64 ? (uint64_t)x : UINT64_MAX;
}

static inline uint64_t shifted(double high, double low, double left) {
    uint64_t bits = whole(high) << 32 | whole(low);
    if (fabs(left) >= 64) return 0;
    return left < 0 ? bits >> (int)-left : bits << (int)left;
}

#define EACH(value) \
    for (int i = 0; i < n; i++) { \
        const double x = a[i], y = b[i], z = c[i]; \
        (void)y, (void)z; \
        out[i] = (value); \
    } \
    break
#define GUARDED(value) EACH(isunordered(x, y) ? x + y : (value))

/* A kernel with fewer than three operands is given `a` again for the others. */
VECTORISED static void compute(int kernel, double *restrict out, const double *restrict a,
                               const double *restrict b, const double *restrict c, int n) {
    const double by_zero = from_bits(DIVISION_BY_ZERO);
    switch (kernel) {
    case ADD: EACH(x + y);
    case SUBTRACT: EACH(x - y);
    case MULTIPLY: EACH(x * y);
    case DIVIDE: EACH(x / (y == 0 ? by_zero : y));
    case MODULO: GUARDED(modulo(x, y));
    case POWER: /* idle hosts are often alike, and pow is slow */
        GUARDED(i && x == a[i - 1] && y == b[i - 1] ? out[i - 1] : pow(x + 0.0, y));
    case NEGATE: EACH(-x);
    case ABS: EACH(fabs(x));
    case NOT: GUARDED(x == 0 ? 1.0 : 0.0);
    case INT: EACH(trunc(x));
    case SQRT: EACH(x < 0 ? from_bits(NEGATIVE_ROOT) : sqrt(x));
    case LOG: GUARDED(x <= 0 ? from_bits(BAD_LOGARITHM) : log(x));
    case EXP: GUARDED(exp(x));
    case MIN: GUARDED(y < x ? y : x);
    case MAX: GUARDED(y < x ? x : y);
    case LESS: GUARDED(x < y ? 1.0 : 0.0);
    case LESS_EQUAL: GUARDED(x <= y ? 1.0 : 0.0);
    case EQUAL: GUARDED(x == y ? 1.0 : 0.0);
    case NOT_EQUAL: GUARDED(x != y ? 1.0 : 0.0);
    case COMPARE: GUARDED(x < y ? -1.0 : x > y ? 1.0 : 0.0);
    case SELECT: EACH(x != x ? x : x != 0 ? y : z);
    case HIGH: GUARDED((double)(whole(x) >> 32));
    case LOW: GUARDED((double)(uint32_t)whole(x));
    case BIT_AND: GUARDED((double)(whole(x) & whole(y)));
    case BIT_OR: GUARDED((double)(whole(x) | whole(y)));
    case BIT_XOR: GUARDED((double)(whole(x) ^ whole(y)));
    case SHIFT_HIGH: GUARDED(z != z ? z : (double)(shifted(x, y, z) >> 32));
    case SHIFT_LOW: GUARDED(z != z ? z : (double)(uint32_t)shifted(x, y, z));
    }
}

/* Bit 0: some are true. Bit 1: some are false. Both, if any cannot be computed. */
VECTORISED static int outcomes(const double *a, int n) {
    int64_t seen = 0;
    for (int i = 0; i < n; i++) seen |= (a[i] != 0 ? 1 : 2) | (a[i] != a[i] ? 2 : 0);
    return (int)seen;
}

/* Gives each host a key that sorts as the rule does, and returns the lowest. The bits of nonnegative
 * doubles sort as the doubles do, and a minimum over integers vectorises. */
VECTORISED static int64_t rank_hosts(int64_t *restrict keys, const double *values, const double *until,
                                     const unsigned char *member, double now, int n, int *any_failed) {
    int64_t lowest = UNAVAILABLE, failed = 0;
    for (int i = 0; i < n; i++) {
        const double value = values[i] + 0.0; /* minus zero becomes zero */
        int64_t key = value != value ? LAST_RESORT : to_bits(value);
        key = (member[i] != 0) & (until[i] >= now) & (key >= 0) ? key : UNAVAILABLE;
        keys[i] = key;
        lowest = key < lowest ? key : lowest;
        failed |= key == LAST_RESORT;
    }
    *any_failed = (int)failed;
    return lowest;
}

VECTORISED static int count_equal(const int64_t *keys, int64_t key, int n) {
    int64_t count = 0;
    for (int i = 0; i < n; i++) count += keys[i] == key;
    return (int)count;
}

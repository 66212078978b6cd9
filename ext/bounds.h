/* Interval arithmetic: from the range of each operand over some hosts, a range that holds all their results.
 *
 * Rounding never reverses an order, so a bound that is computed with the kernel's own operation is safe as it
 * stands. UNKNOWN is the range of whatever may be infinite or uncomputable, and of what is not worth bounding. */
#include "kernels.h"

typedef struct { double low, high; } Range;

#define UNKNOWN ((Range){NAN, NAN})
#define NO_HOSTS ((Range){INFINITY, -INFINITY})

static inline int is_unknown(Range x) { return !(x.low > -INFINITY && x.high < INFINITY); }
static inline double lesser(double x, double y) { return y < x ? y : x; }
static inline double greater(double x, double y) { return y < x ? x : y; }

static inline Range hull(Range x, Range y) {
    if (is_unknown(x) || is_unknown(y)) return UNKNOWN;
    return (Range){lesser(x.low, y.low), greater(x.high, y.high)};
}

static inline Range corners(double a, double b, double c, double d) {
    return (Range){lesser(lesser(a, b), lesser(c, d)), greater(greater(a, b), greater(c, d))};
}

static inline Range test_range(int always, int never) { return (Range){always ? 1 : 0, never ? 0 : 1}; }
static inline int is_zero(Range x) { return x.low == 0 && x.high == 0; }
static inline int lacks_zero(Range x) { return x.low > 0 || x.high < 0; }

/* The C library's functions, and power_near, may be a little out, in either direction. */
static inline Range widened(double low, double high) {
    return (Range){low - fabs(low) * 1e-12 - 1e-300, high + fabs(high) * 1e-12 + 1e-300};
}

static inline double power_near(double base, double exponent) {
    double result = 1;
    if (exponent > 64 || exponent != (int)exponent) return pow(base, exponent);
    for (int left = (int)exponent; left; left >>= 1, base *= base)
        if (left & 1) result *= base;
    return result;
}

static Range range_of(int kernel, Range x, Range y, Range z) {
    if (is_unknown(x)) return UNKNOWN;
    if (kernel == SELECT) return lacks_zero(x) ? y : is_zero(x) ? z : hull(y, z);
    if (is_unknown(y)) return UNKNOWN;
    const int same = x.low == y.high && x.high == y.low, apart = x.high < y.low || y.high < x.low;
    switch (kernel) {
    case ADD: return (Range){x.low + y.low, x.high + y.high};
    case SUBTRACT: return (Range){x.low - y.high, x.high - y.low};
    case MULTIPLY: return corners(x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high);
    case DIVIDE:
        return lacks_zero(y) ? corners(x.low / y.low, x.low / y.high, x.high / y.low, x.high / y.high) : UNKNOWN;
    case POWER:
        if (x.low < 0 || y.low < 0 || y.low != y.high) return UNKNOWN;
        x = widened(power_near(x.low, y.low), power_near(x.high, y.low));
        return (Range){greater(x.low, 0), x.high};
    case NEGATE: return (Range){-x.high, -x.low};
    case ABS: return (Range){greater(greater(x.low, -x.high), 0), greater(x.high, -x.low)};
    case NOT: return test_range(is_zero(x), lacks_zero(x));
    case INT: return (Range){trunc(x.low), trunc(x.high)};
    case SQRT: return x.low < 0 ? UNKNOWN : (Range){sqrt(x.low), sqrt(x.high)};
    case LOG: return x.low <= 0 ? UNKNOWN : widened(log(x.low), log(x.high));
    case EXP: return widened(exp(x.low), exp(x.high));
    case MIN: return (Range){lesser(x.low, y.low), lesser(x.high, y.high)};
    case MAX: return (Range){greater(x.low, y.low), greater(x.high, y.high)};
    case LESS: return test_range(x.high < y.low, x.low >= y.high);
    case LESS_EQUAL: return test_range(x.high <= y.low, x.low > y.high);
    case EQUAL: return test_range(same, apart);
    case NOT_EQUAL: return test_range(apart, same);
    case COMPARE: return (Range){-1, 1};
    default: return UNKNOWN;
    }
}

/* A key, as rank_hosts gives them, that no host in the range is below. An unknown range gets one below every
 * key, so that its hosts are always looked at and a value that cannot be computed is always noticed. */
static inline int64_t floor_key(Range x) {
    return is_unknown(x) ? -1 : x.high < 0 ? UNAVAILABLE : x.low > 0 ? to_bits(x.low) : 0;
}

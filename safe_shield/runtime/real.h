/* The precision of a shield's arithmetic, and small operations on vectors. C99. */
#ifndef SAFE_SHIELD_REAL_H
#define SAFE_SHIELD_REAL_H
#include <float.h>
#include <math.h>
#include <string.h>

#ifdef SHIELD_SINGLE
typedef float real;
#define atan2 atan2f
#define ceil ceilf
#define cos cosf
#define exp expf
#define expm1 expm1f
#define fabs fabsf
#define floor floorf
#define fmax fmaxf
#define fmin fminf
#define sin sinf
#define sqrt sqrtf
#define tanh tanhf
#define BY_PRECISION(as_double, as_float) ((real)(as_float))
#else
typedef double real;
#define BY_PRECISION(as_double, as_float) (as_double)
#endif
#define REAL(constant) ((real)(constant))

#ifndef VECTORISED /* The Python modules build their inner loops for several processors. */
#define VECTORISED
#endif
/* An export's tables are constants, so an unrolled loop over them folds into plain arithmetic. That saves 45% of a
 * nonlinear step on a small board. */
#if defined(SHIELD_SINGLE) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8 && !defined(__OPTIMIZE_SIZE__)
#define UNROLLED _Pragma("GCC unroll 24")
#define INLINED __attribute__((always_inline))
#else
#define UNROLLED
#define INLINED
#endif

/* The bits that describe a step, as in codes.py. */
enum { CHANGED = 1, UNCERTIFIED = 2, FALLBACK = 4, VIOLATION = 8, EXIT = 16, EXCEEDED = 32, STUCK = 64, REJECTED = 128 };
/* So many sums run side by side, which lets a compiler use vector instructions without reordering any. */
enum { LANES = 4 };

static inline real lesser(real a, real b) {
    return a < b ? a : b;
}

static inline real greater(real a, real b) {
    return a > b ? a : b;
}

/* NaN becomes `low`. */
static inline real clip(real x, real low, real high) {
    return lesser(greater(x, low), high);
}

/* Rounds a value within the bounds to single precision, so that it stays within them. */
static inline real single_within(real value, real low, real high) {
    const float near = (float)value;
    if (near > high) return nextafterf(near, -INFINITY);
    if (near < low) return nextafterf(near, INFINITY);
    return near;
}

static inline void copy(real *to, const real *from, int count) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static inline void zero_out(real *to, int count) {
    memset(to, 0, (size_t)count * sizeof *to);
}

static inline real dot(const real *a, const real *b, int count) {
    real sums[LANES] = {0};
    real rest = 0;
    int i = 0;
    for (; i + LANES <= count; i += LANES)
        for (int lane = 0; lane < LANES; lane++) sums[lane] += a[i + lane] * b[i + lane];
    for (; i < count; i++) rest += a[i] * b[i];
    return count < LANES ? rest : (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest;
}

/* Returns |matrix x + offset|^2 for a lower triangular matrix. That is stored in bands of LANES rows, each band column
 * by column after its offset. */
static inline real squared_length(const real *bands, const real *x, int size) {
    real total[LANES] = {0};
    for (int first = 0; first < size; first += LANES) {
        const real *band = bands + first * (size + 1);
        const int columns = first + LANES < size ? first + LANES : size;
        real sums[LANES] = {band[0], band[1], band[2], band[3]};
        for (int j = 0; j < columns; j++) {
            const real *column = band + LANES * (j + 1);
            sums[0] += column[0] * x[j];
            sums[1] += column[1] * x[j];
            sums[2] += column[2] * x[j];
            sums[3] += column[3] * x[j];
        }
        total[0] += sums[0] * sums[0];
        total[1] += sums[1] * sums[1];
        total[2] += sums[2] * sums[2];
        total[3] += sums[3] * sums[3];
    }
    return (total[0] + total[2]) + (total[1] + total[3]);
}
#endif

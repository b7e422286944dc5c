/* What both kinds of plan share: small helpers, the limits that are checked on a box of signals, and the cast of an
 * action. C99, with no allocation. fences.py says what each table holds. */
#ifndef SAFE_SHIELD_FENCES_H
#define SAFE_SHIELD_FENCES_H
#include <math.h>
#include <string.h>
#include "screen.h"

enum { PLAN_CHANGED = 1, PLAN_UNCERTIFIED = 2, PLAN_VIOLATION = 8, PLAN_EXIT = 16, PLAN_EXCEEDED = 32 }; /* codes.py */
enum { KNOWN, HAS_PLAN, BLIND, DOUBT, UNSETTLED, WIDENING, MEMORY_SCALARS }; /* the first entries of a memory */
enum { HALVINGS = 6, SIDESTEPS = 6, END_STRIDE = 4, LANES = 4 };
#ifndef VECTORISED /* The Python modules build a rollout for several processors. */
#define VECTORISED
#endif
#define BANDED(size) (((size) + LANES - 1) / LANES * LANES * ((size) + 1))

static inline double lesser(double a, double b) { return a < b ? a : b; }
static inline double greater(double a, double b) { return a > b ? a : b; }
static inline double clip(double x, double low, double high) { return lesser(greater(x, low), high); }
/* A scaled reading of this size is no state to start from. `capped` keeps it finite, so that the screen can reject it. */
#define HUGE_READING 1e9
static inline double capped(double x) { return isfinite(x) ? clip(x, -HUGE_READING, HUGE_READING) : NAN; }
static inline void copy(double *to, const double *from, int count) { memcpy(to, from, (size_t)count * sizeof *to); }
static inline void zero_out(double *to, int count) { memset(to, 0, (size_t)count * sizeof *to); }

static inline double dot(const double *a, const double *b, int count) {
    double sums[4] = {0, 0, 0, 0}, rest = 0;
    int i = 0;
    if (count < 4) {
        for (; i < count; i++) rest += a[i] * b[i];
        return rest;
    }
    for (; i + 4 <= count; i += 4)
        for (int lane = 0; lane < 4; lane++) sums[lane] += a[i + lane] * b[i + lane];
    for (; i < count; i++) rest += a[i] * b[i];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest;
}

/* Returns |matrix x + offset|^2 for a lower triangular matrix. That is stored in bands of LANES rows, each band column
 * by column after its offset, so that the rows of a band are summed side by side. */
static inline double squared_length(const double *bands, const double *x, int size) {
    double total[LANES] = {0};
    for (int first = 0; first < size; first += LANES, bands += LANES * (size + 1)) {
        const int columns = first + LANES < size ? first + LANES : size;
        double sums[LANES];
        for (int lane = 0; lane < LANES; lane++) sums[lane] = bands[lane];
        for (int j = 0; j < columns; j++)
            for (int lane = 0; lane < LANES; lane++) sums[lane] += bands[LANES * (j + 1) + lane] * x[j];
        for (int lane = 0; lane < LANES; lane++) total[lane] += sums[lane] * sums[lane];
    }
    return (total[0] + total[2]) + (total[1] + total[3]);
}

typedef struct {
    int width, walls, joints, balls, faces, count;
    const double *wall, *joint, *ball, *face;
} Fences;

/* Points `f` into packed tables, and returns where they end. */
static inline const double *fences_open(Fences *f, const double *at) {
    f->width = (int)at[0], f->walls = (int)at[1], f->joints = (int)at[2], f->balls = (int)at[3], f->faces = (int)at[4];
    f->count = f->walls + f->joints + f->balls + f->faces;
    f->wall = at + 5, f->joint = f->wall + f->walls * (f->width + 1), f->ball = f->joint + f->joints * (f->width + 1);
    f->face = f->ball + f->balls * (2 * f->width + 1);
    return f->face + f->faces * (f->width + 2);
}

/* How far below its bound a row stays, for all signals within `margins` of `values`. */
static inline double slack(const double *row, const double *values, const double *margins, int width) {
    double left = row[width];
    for (int j = 0; j < width; j++) left -= row[j] * values[j] + fabs(row[j]) * margins[j];
    return left;
}

/* Whether the whole box of signals is within the walls and outside the obstacles. */
static inline int states_clear(const Fences *f, const double *values, const double *margins) {
    const int width = f->width;
    for (int i = 0; i < f->walls; i++)
        if (!(slack(f->wall + i * (width + 1), values, margins, width) >= 0)) return 0;
    for (int i = 0; i < f->balls; i++) {
        const double *units = f->ball + i * (2 * width + 1), *centre = units + width;
        double distance = 0;
        for (int j = 0; j < width; j++) {
            const double gap = units[j] * greater(fabs(values[j] - centre[j]) - margins[j], 0);
            distance += gap * gap;
        }
        if (!(distance > centre[width] * centre[width])) return 0;
    }
    for (int i = 0, outside = 0; i < f->faces; i++) {
        const double *row = f->face + i * (width + 2);
        outside = outside || slack(row, values, margins, width) > 0;
        if (row[width + 1] == 0) continue;
        if (!outside) return 0;
        outside = 0;
    }
    return 1;
}

/* Whether the whole box keeps the limits that mix states and inputs. */
static inline int joints_clear(const Fences *f, const double *values, const double *margins) {
    for (int i = 0; i < f->joints; i++)
        if (!(slack(f->joint + i * (f->width + 1), values, margins, f->width) >= 0)) return 0;
    return 1;
}

/* Moves the input `values[at]`, within `low` and `high`, as far as those limits demand. Returns the row that moved it. */
static inline const double *yield_to_joints(const Fences *f, double *values, const double *margins, int at, double low,
                                            double high) {
    const double *binding = 0;
    for (int i = 0; i < f->joints; i++) {
        const double *row = f->joint + i * (f->width + 1), left = slack(row, values, margins, f->width);
        if (left < 0 && row[at] != 0) values[at] = clip(values[at] + (left - 1e-6) / row[at], low, high), binding = row;
    }
    return binding;
}

/* Turns the way from `from` to `wanted` aside, in the plane of its two largest entries, and writes the point on it that
 * is nearest to `wanted`. An action that is blocked by an obstacle can slide along it that way. */
static inline void sidestep(int count, const double *from, const double *wanted, int turn, double *to) {
    static const double cosines[SIDESTEPS / 2] = {0.7, 0.35, 0.12};
    const double c = cosines[turn / 2], s = (turn % 2 ? -1 : 1) * sqrt(1 - c * c);
    int i = 0, j = 1;
    for (int k = 1; k < count; k++) {
        if (fabs(wanted[k] - from[k]) > fabs(wanted[i] - from[i])) j = i, i = k;
        else if (fabs(wanted[k] - from[k]) > fabs(wanted[j] - from[j])) j = k;
    }
    const int first = i < j ? i : j, second = i + j - first;
    const double a = wanted[first] - from[first], b = wanted[second] - from[second];
    copy(to, from, count);
    to[first] += c * (c * a - s * b), to[second] += c * (s * a + c * b);
}

/* Writes the lowest and then the highest actions that may follow `previous`. */
static inline void bound_actions(int count, const double *low, const double *high, const double *rate, int discrete,
                                 const double *previous, double *bounds) {
    for (int i = 0; i < count; i++) {
        const double step = discrete ? floor(rate[i]) : rate[i] * (1 - 1e-9);
        bounds[i] = clip(previous[i] - step, low[i], high[i]), bounds[count + i] = clip(previous[i] + step, low[i], high[i]);
    }
}

/* Brings an action within `bounds`, to a whole number if it is discrete, and to single precision if asked. */
static inline void cast_within(int count, const double *bounds, int discrete, int single, double *action) {
    for (int i = 0; i < count; i++) {
        const double low = bounds[i], high = bounds[count + i];
        action[i] = clip(discrete ? floor(action[i] + 0.5) : action[i], low, high);
        if (!single) continue;
        const float near = (float)action[i];
        action[i] = low == high ? near : near > high ? nextafterf(near, -INFINITY) : near < low ? nextafterf(near, INFINITY) : near;
    }
}
#endif

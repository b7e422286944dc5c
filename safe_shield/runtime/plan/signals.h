/* Between the user's measurements and actions, and a model's scaled signals. */
#ifndef SAFE_SHIELD_PLAN_SIGNALS_H
#define SAFE_SHIELD_PLAN_SIGNALS_H
#include "tables.h"

/* A scaled reading of this size is no state to start from. It is kept finite, so that the screen can reject it. */
#define HUGE_READING REAL(1e9)
/* A cosine and a sine whose squares miss 1 by this much are no angle. */
#define OFF_THE_CIRCLE REAL(0.75)
/* A change stays this share inside its rate limit, so that rounding cannot take it past. */
#define RATE_PADDING REAL(1e-9)
/* A proposal that misses an equality by no more than so many roundings is left as it is. */
enum { TIE_ROUNDINGS = 2 };

static inline real wrapped(const Tables *t, int entry, real value) {
    return t->periodic[entry] ? value - 2 * floor(value / 2 + REAL(0.5)) : value;
}

/* Scales a measurement into `reading`, and says whether all of it is there and of a size that makes sense. */
static inline int read_measurement(const Tables *t, Run *run, const real *measurement) {
    int whole = 1;
    for (int i = 0; i < t->p + t->q; i++) {
        real value = measurement[t->picks[i]];
        if (t->pairs && i < t->p && t->sines[i] >= 0) {
            const real sine = measurement[t->sines[i]];
            value = fabs(value * value + sine * sine - 1) < OFF_THE_CIRCLE ? atan2(sine, value) : NAN;
        }
        value = (value - t->zero[i]) / t->unit[i];
        const int wraps = i < t->p && t->periodic[i];
        if (fabs(value) < HUGE_READING) {
            run->reading[i] = wraps ? wrapped(t, i, value) : value;
        } else {
            run->reading[i] = isfinite(value) && !wraps ? clip(value, -HUGE_READING, HUGE_READING) : NAN;
            whole = 0;
        }
    }
    return whole;
}

static inline void to_inputs(const Tables *t, const real *action, real *inputs) {
    for (int i = 0; i < t->m; i++) inputs[i] = (action[t->moved[i]] - t->rest_action[t->moved[i]]) / t->action_unit[i];
}

static inline void to_action(const Tables *t, const real *inputs, real *action) {
    copy(action, t->rest_action, t->actions);
    for (int i = 0; i < t->m; i++) action[t->moved[i]] += t->action_unit[i] * inputs[i];
    for (int i = 0; i < t->actions && t->discrete; i++) action[i] = floor(action[i] + REAL(0.5));
}

/* Sets the bounds of the action that may follow `previous`. */
static inline void bound_next_action(const Tables *t, Run *run, const real *previous) {
    for (int i = 0; i < t->actions; i++) {
        const real change = t->discrete ? floor(t->action_rate[i]) : t->action_rate[i] * (1 - RATE_PADDING);
        run->lowest[i] = clip(previous[i] - change, t->action_low[i], t->action_high[i]);
        run->highest[i] = clip(previous[i] + change, t->action_low[i], t->action_high[i]);
    }
}

static inline real cast_entry(const Tables *t, const Run *run, int i, real value) {
    const real low = run->lowest[i];
    const real high = run->highest[i];
    value = clip(t->discrete ? floor(value + REAL(0.5)) : value, low, high);
    if (!run->single) return value;
    return low == high ? (float)low : single_within(value, low, high);
}

/* Brings an action within those bounds and onto its equalities, to whole numbers if it is discrete, and to single
 * precision if asked. */
static inline void cast_action(const Tables *t, const Run *run, real *action) {
    const real precision = TIE_ROUNDINGS * (run->single ? FLT_EPSILON : BY_PRECISION(DBL_EPSILON, FLT_EPSILON));
    for (int i = 0; i < t->actions; i++) action[i] = cast_entry(t, run, i, action[i]);
    for (int k = 0; k < t->tie_count; k++) {
        const real *row = t->ties + k * (t->actions + 1);
        const real value = dot(row, action, t->actions) + row[t->actions];
        const int i = t->tied[k];
        const real size = fabs(value) + fabs(row[t->actions]);
        if (!(fabs(action[i] - value) <= precision * size)) action[i] = cast_entry(t, run, i, value);
    }
}

/* Whether `x` passes the bound of any of these rows. NaN passes none. */
static inline int breaks_a_row(const real *rows, int count, const real *x, int width) {
    for (int i = 0; i < count; i++) {
        const real *row = rows + i * (width + 1);
        if (dot(row, x, width) > row[width]) return 1;
    }
    return 0;
}

/* Writes the middle of the range that a disturbance can reach in so many steps, and returns half its width. */
static inline real disturbance_range(const Tables *t, int i, real first, real steps, real *middle) {
    const real low = greater(first - steps * t->rate[i], -t->half[i]);
    const real high = lesser(first + steps * t->rate[i], t->half[i]);
    *middle = (low + high) / 2;
    return (high - low) / 2;
}

/* Returns the steps until each disturbance could be anywhere in its range. No plan ends before that. */
static inline real steps_to_spread(const Tables *t, const real *disturbances) {
    real steps = 0;
    for (int i = 0; i < t->q; i++) steps = greater(steps, (t->half[i] + fabs(disturbances[i])) / t->rate[i]);
    return steps;
}

/* The factor on the margins for noise. */
static inline real tube_width(const Tables *t, const Run *run) {
    return run->status[WIDENING] * (1 + t->startup * run->status[UNSETTLED]);
}
#endif

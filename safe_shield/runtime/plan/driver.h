/* The steps of a plan shield, for any model: C99, with no allocation. numpy_kernel.py does the same for a linear one.
 * The method is model predictive shielding (Bastani, ACC 2021): an action passes if a backup can follow it. */
#ifndef SAFE_SHIELD_PLAN_DRIVER_H
#define SAFE_SHIELD_PLAN_DRIVER_H
#include "../misses.h"
#include "fences.h"
#include "signals.h"

/* What a model supplies, in a header that comes before this one. The plant is at `run->now`. */

/* Prepares for a new action. */
static void model_begin(const Tables *t, Run *run);
/* Whether a plan fits after `action`. With a `preview` above 0, it only guesses from so many steps. */
static int model_fits(const Tables *t, Run *run, const real *action, int preview);
/* The same in full, and the plan is kept if it fits. With `any_backup` unset, only the present backup is tried. */
static int model_adopt(const Tables *t, Run *run, const real *action, int any_backup);
/* Writes the kept plan's action, or else a backup's, and says whether a plan is already known to cover it. */
static int model_fall_back(const Tables *t, Run *run, real *action);
/* Looks once more for a plan that covers that action. It may write another. */
static int model_recheck(const Tables *t, Run *run, real *action);
/* Fills `forecast` with the limited quantities if the inputs are held for `lookahead` steps, and `forecast_slopes`. */
static void model_forecast(const Tables *t, Run *run);
/* Fills `next`, `expected` and `allowed`, and says whether the log speaks for the step. */
static int model_predict(const Tables *t, Run *run);
/* Moves on to `reading`, or to `next` where that is NaN. Returns the error as a multiple of the unwidened margin. */
static real model_take_reading(const Tables *t, Run *run);
/* Moves the kept plan on, or drops it. Says whether the plant has left that plan's tube. */
static int model_follow_plan(const Tables *t, Run *run, int exceeded);
/* Returns the length of a plan that fits if a backup acts from `point` on, or 0. `point` may be changed. */
static int model_probe(const Tables *t, Run *run, real *point, real width);

/* The bisection finds an action to within 1/64 of the way, which is finer than the noise's effect. */
enum { HALVINGS = 6 };
/* Plans mostly fail at about the age at which the proposal's did, so a first bisection looks only this much further. */
enum { PREVIEW = 3 };
enum { SIDESTEPS = 6 };
/* A widened tube is this many times the error that passed it, as a measured one is. */
#define HEADROOM REAL(1.2)
/* A disturbance may pass its range and its rate by this share, for rounding. */
#define DISTURBANCE_LEEWAY REAL(1e-6)

static inline int adopt(const Tables *t, Run *run, const real *action, int any_backup, real *out) {
    if (breaks_a_row(t->slanted_rows, t->slanted_count, action, t->actions)) return 0;
    if (!model_adopt(t, run, action, any_backup)) return 0;
    copy(out, action, t->actions);
    return 1;
}

/* Puts the action that lies this share of the way in `candidate`. */
static inline void blend(const Tables *t, Run *run, const real *from, const real *to, real share) {
    for (int i = 0; i < t->actions; i++) run->candidate[i] = from[i] + share * (to[i] - from[i]);
    cast_action(t, run, run->candidate);
}

static inline real bisect(const Tables *t, Run *run, const real *from, const real *to, int preview) {
    real share = 0;
    for (int halving = 1; halving <= HALVINGS && run->budget > t->reserve; halving++) {
        const real tried = share + REAL(1) / (real)(1 << halving);
        blend(t, run, from, to, tried);
        if (breaks_a_row(t->slanted_rows, t->slanted_count, run->candidate, t->actions)) continue;
        if (model_fits(t, run, run->candidate, preview)) share = tried;
    }
    return share;
}

/* Moves `out` toward `wanted` for as long as plans fit, and says whether it moved. */
static inline int approach(const Tables *t, Run *run, const real *wanted, int failed_at, real *out) {
    for (int in_full = 0; in_full < 2; in_full++) {
        const real share = bisect(t, run, out, wanted, in_full ? 0 : failed_at + PREVIEW);
        if (share == 0) return 0;
        blend(t, run, out, wanted, share);
        if (adopt(t, run, run->candidate, 0, out)) return 1;
    }
    return 0;
}

/* Turns the way from `from` to `wanted` aside, in the plane of its two largest entries, and writes the point on it that
 * is nearest to `wanted`. An action that is blocked by an obstacle can slide along it that way. */
static inline void sidestep(int count, const real *from, const real *wanted, int turn, real *to) {
    static const real cosines[SIDESTEPS / 2] = {REAL(0.7), REAL(0.35), REAL(0.12)};
    const real cosine = cosines[turn / 2];
    const real sine = turn % 2 ? -sqrt(1 - cosine * cosine) : sqrt(1 - cosine * cosine);
    int largest = 0;
    int runner_up = 1;
    for (int k = 1; k < count; k++) {
        const real length = fabs(wanted[k] - from[k]);
        if (length > fabs(wanted[largest] - from[largest])) {
            runner_up = largest;
            largest = k;
        } else if (length > fabs(wanted[runner_up] - from[runner_up])) {
            runner_up = k;
        }
    }
    const int first = largest < runner_up ? largest : runner_up;
    const int second = largest + runner_up - first;
    const real a = wanted[first] - from[first];
    const real b = wanted[second] - from[second];
    copy(to, from, count);
    to[first] += cosine * (cosine * a - sine * b);
    to[second] += cosine * (sine * a + cosine * b);
}

/* Brings a covered action nearer to `wanted`: one input at a time, and then by sidesteps. */
static inline void project(const Tables *t, Run *run, const real *wanted, int failed_at, real *out) {
    const int attempts = t->m + (t->fence_count ? SIDESTEPS : 0);
    for (int i = 0; i < attempts; i++) {
        if (i < t->m) {
            if (out[t->moved[i]] == wanted[t->moved[i]]) continue;
            copy(run->detour, out, t->actions);
            run->detour[t->moved[i]] = wanted[t->moved[i]];
        } else {
            sidestep(t->actions, out, wanted, i - t->m, run->detour);
            cast_action(t, run, run->detour);
        }
        if (!adopt(t, run, run->detour, 1, out)) approach(t, run, run->detour, failed_at, out);
    }
}

/* The smooth approach: moves `action` the least way that keeps each forecast within its bounds. */
static inline void ease(const Tables *t, Run *run, real *action) {
    const real *asked = run->now + t->n;
    int moved = 0;
    to_inputs(t, action, run->now + t->n);
    model_forecast(t, run);
    copy(run->inputs, asked, t->m);
    for (int row = 0; row < t->eased_count; row++) {
        if (!t->lookahead[row]) continue;
        const real *slopes = run->forecast_slopes + row * t->m;
        const real value = run->forecast[row] + dot(slopes, run->inputs, t->m) - dot(slopes, asked, t->m);
        const real margin = *run->standoff * t->eased_margin[row];
        const real excess = value - clip(value, t->eased_low[row] + margin, t->eased_high[row] - margin);
        const real share = excess / dot(slopes, slopes, t->m);
        if (excess == 0 || !isfinite(share)) continue;
        for (int i = 0; i < t->m; i++) run->inputs[i] -= share * slopes[i];
        moved = 1;
    }
    if (!moved) return;
    to_action(t, run->inputs, action);
    cast_action(t, run, action);
}

/* The smooth approach runs for as long as proposals are corrected. It stands further off if plans still cut it. */
static inline void adapt_standoff(const Tables *t, Run *run, const real *out) {
    real cut = 0;
    int corrected = 0;
    for (int i = 0; i < t->m; i++) {
        const int at = t->moved[i];
        cut = greater(cut, fabs(out[at] - run->eased[at]) / (t->action_high[at] - t->action_low[at]));
        corrected |= out[at] != run->wanted[at];
    }
    const real standoff = 1 + greater(*run->standoff - 1, 0) * t->standoff_decay + t->standoff_gain * cut;
    *run->standoff = corrected ? lesser(standoff, t->most_standoff) : 0;
}

/* Writes the action for `eased`, and says whether a plan covers it. On a budget, a plant with no plan first gets its
 * backup's, or a proposal that fails late would leave nothing for that. */
static inline int choose_action(const Tables *t, Run *run, int usable, int projecting, real *out) {
    const int backup_first = t->reserve > 0 && !run->status[HAS_PLAN];
    int covered = backup_first && model_fall_back(t, run, out);
    if (usable && adopt(t, run, run->eased, 1, out)) return 1;
    const int failed_at = run->failed_at;
    if (!backup_first) covered = model_fall_back(t, run, out);
    if (usable) covered |= approach(t, run, run->eased, failed_at, out);
    if (!covered && !run->status[BLIND]) covered = model_recheck(t, run, out);
    if (projecting && usable && covered && t->m > 1) project(t, run, run->eased, failed_at, out);
    return covered;
}

/* Filters one proposal into `out`, and returns the step's code. */
static inline int plan_act(const Tables *t, Run *run, const real *proposal, int projecting, real *out) {
    int usable = run->status[KNOWN] && !run->status[BLIND];
    int covered = 0;
    int changed = 0;
    for (int i = 0; i < t->actions; i++) usable &= isfinite(proposal[i]) != 0;
    bound_next_action(t, run, run->issued);
    copy(run->wanted, usable ? proposal : t->idle_action, t->actions);
    cast_action(t, run, run->wanted);
    copy(run->eased, run->wanted, t->actions);
    copy(out, run->wanted, t->actions);
    if (run->status[KNOWN]) {
        model_begin(t, run);
        if (usable && *run->standoff > 0) ease(t, run, run->eased);
        covered = choose_action(t, run, usable, projecting, out);
        if (usable && t->eased_count) adapt_standoff(t, run, out);
    }
    for (int i = 0; i < t->actions; i++) changed |= out[i] != proposal[i];
    copy(run->issued, out, t->actions);
    return (changed ? CHANGED : 0) | (covered && !run->status[DOUBT] ? 0 : UNCERTIFIED);
}

static inline int out_of_range(const Tables *t, const real *disturbances) {
    int found = 0;
    for (int i = 0; i < t->q; i++) found |= fabs(disturbances[i]) > t->half[i] * (1 + DISTURBANCE_LEEWAY);
    return found;
}

/* Writes the point of a plant that rests at `reading`. */
static inline void at_rest(const Tables *t, Run *run, real *point) {
    const int read = t->p + t->q;
    const int width = read + t->m + 1;
    real *signals = run->signals;
    run->reading[read] = 1;
    copy(signals, run->reading, t->p);
    for (int i = 0; i < t->m; i++) {
        const real input = dot(t->rest_input + i * (read + 1), run->reading, read + 1);
        signals[t->p + i] = clip(input, t->input_low[i], t->input_high[i]);
    }
    copy(signals + t->p + t->m, run->reading + t->p, t->q + 1);
    for (int i = 0; i < t->n; i++) point[i] = dot(t->rest_state + i * width, signals, width);
    copy(point + t->n, signals + t->p, t->m + t->q);
}

/* Forgets the past, and takes the plant to be at rest. A widened tube stays. */
static inline void plan_start(const Tables *t, Run *run, const real *measurement) {
    const real widening = greater(run->status[WIDENING], 1);
    zero_out(run->status, MEMORY_LENGTH);
    run->status[WIDENING] = widening;
    run->status[UNSETTLED] = (real)t->settling;
    copy(run->issued, t->idle_action, t->actions);
    if (!read_measurement(t, run, measurement)) return;
    run->status[KNOWN] = 1;
    run->status[DOUBT] = (real)out_of_range(t, run->reading + t->p);
    at_rest(t, run, run->now);
    to_action(t, run->now + t->n, run->issued);
}

/* Says which action the plant got before its start, so that a rate limit counts from there. */
static inline void plan_follow_on(const Tables *t, Run *run, const real *action) {
    copy(run->issued, action, t->actions);
    if (t->rated) to_inputs(t, action, run->now + t->p);
}

/* Whether the promise holds from a memory that has just been started. */
static inline int plan_covered(const Tables *t, Run *run) {
    copy(run->probed, run->now, t->size);
    return run->status[KNOWN] && !run->status[DOUBT] && model_probe(t, run, run->probed, tube_width(t, run));
}

/* Says how far a measurement lies from what `action` should lead to. A disturbance is held against its range. */
static inline Miss plan_miss(const Tables *t, Run *run, const real *action, const real *measurement) {
    Miss miss = {0, 0, 0};
    if (!run->status[KNOWN]) return miss;
    to_inputs(t, action, run->now + t->n);
    model_predict(t, run);
    read_measurement(t, run, measurement);
    for (int i = 0; i < t->p; i++) {
        const real gate = greater(t->gate_factor * run->allowed[i], t->gate_floor);
        add_miss(&miss, run->reading[i], run->expected[i], wrapped(t, i, run->reading[i] - run->expected[i]), gate);
    }
    for (int i = 0; i < t->q; i++) {
        const real past_its_range = greater(fabs(run->reading[t->p + i]) / t->half[i] - 1, 0);
        add_miss(&miss, past_its_range, 0, past_its_range, IMPOSSIBLE_MISS);
    }
    return miss;
}

/* Takes the action that the plant got, and says whether that was not the shield's. */
static inline int take_action(const Tables *t, Run *run, const real *action) {
    real *applied = run->now + t->n;
    int overruled = 0;
    to_inputs(t, run->issued, run->inputs);
    to_inputs(t, action, applied);
    copy(run->issued, action, t->actions);
    for (int i = 0; i < t->m; i++) overruled |= !(fabs(applied[i] - run->inputs[i]) <= t->rounding[i] / 2);
    return overruled;
}

/* Takes the disturbances of `reading`, and says whether they break their range or their rate. */
static inline int take_disturbances(const Tables *t, Run *run) {
    real *disturbances = run->now + t->n + t->m;
    int jumped = 0;
    for (int i = 0; i < t->q; i++) {
        const real value = run->reading[t->p + i];
        if (isnan(value)) continue;
        jumped |= fabs(value - disturbances[i]) > t->rate[i] * (1 + DISTURBANCE_LEEWAY) + DISTURBANCE_LEEWAY;
        disturbances[i] = value;
    }
    return jumped || out_of_range(t, disturbances);
}

/* Moves the memory on by `reading`, and returns what to add to the step's code. */
static inline int take_reading(const Tables *t, Run *run, int blind, int overruled, int familiar) {
    real *status = run->status;
    const real width = tube_width(t, run);
    const int unsure = blind || status[BLIND] || status[UNSETTLED];
    const real error = model_take_reading(t, run);
    const int voided = take_disturbances(t, run);
    const int strayed = status[HAS_PLAN] && model_follow_plan(t, run, error > width && !status[BLIND]) && !blind;
    int code = overruled || voided ? UNCERTIFIED : 0;
    if (strayed || overruled || voided) status[HAS_PLAN] = 0;
    /* Each missing reading costs two steps of the promise, until the memory has been renewed. */
    if (blind) status[DOUBT] = lesser(status[DOUBT] + 2, (real)t->settling + 1);
    else status[DOUBT] = greater(status[DOUBT] - 1, (real)voided);
    if (!blind) status[WIDENING] = 1 + (status[WIDENING] - 1) * t->narrowing;
    if (!unsure && strayed && !code) code |= EXIT;
    if (!unsure && error > width) {
        code |= EXCEEDED;
        if (familiar) status[WIDENING] = lesser(HEADROOM * error, t->most_widening);
    } else if (error > width) { /* The guess of the past was wrong, which says nothing against the model. */
        code |= UNCERTIFIED;
        status[DOUBT] = greater(status[DOUBT], status[UNSETTLED] - 1);
    }
    status[UNSETTLED] = blind ? (real)t->settling : greater(status[UNSETTLED] - 1, 0);
    status[BLIND] = (real)blind;
    return code;
}

/* Takes the action that the plant got and the measurement that followed, and returns what to add to the step's code. */
static inline int plan_observe(const Tables *t, Run *run, const real *action, const real *measurement) {
    if (!run->status[KNOWN]) {
        plan_start(t, run, measurement);
        plan_follow_on(t, run, action);
        return 0;
    }
    const int overruled = take_action(t, run, action);
    const int familiar = model_predict(t, run);
    const int blind = !read_measurement(t, run, measurement);
    return take_reading(t, run, blind, overruled, familiar);
}
#endif

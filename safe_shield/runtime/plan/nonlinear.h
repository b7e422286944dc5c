/* A model with nonlinear terms for driver.h: which backups it tries, and which one it keeps. */
#ifndef SAFE_SHIELD_PLAN_NONLINEAR_H
#define SAFE_SHIELD_PLAN_NONLINEAR_H
#include "nonlinear_rollout.h"

/* Lists the backups to try at `point`: `first` unless it is -1, the two nearest local ones, and the general ones. */
static inline void list_backups(const Tables *t, Run *run, const real *point, int first) {
    ModelNotes *notes = &run->notes;
    int nearest[2] = {-1, -1};
    real least[2] = {INFINITY, INFINITY};
    notes->count = 0;
    if (first >= 0) notes->backups[notes->count++] = first;
    for (int backup = t->general; backup < t->backup_count && t->local; backup++) {
        if (t->levels[backup] == 0 || backup == first) continue;
        const real distance = distance_to_rest(t, run, backup, point);
        const int place = distance < least[0] ? 0 : 1;
        if (!(distance < least[1])) continue;
        least[1] = least[0];
        nearest[1] = nearest[0];
        least[place] = distance;
        nearest[place] = backup;
    }
    for (int k = 0; k < 2; k++)
        if (nearest[k] >= 0) notes->backups[notes->count++] = nearest[k];
    for (int backup = 0; backup < t->general && notes->count < MOST_TRIED; backup++)
        if (t->levels[backup] > 0 && backup != first) notes->backups[notes->count++] = backup;
    if (!notes->count) notes->backups[0] = 0;
}

static inline int present_backup(const Run *run) {
    return run->status[HAS_PLAN] ? (int)*run->backup : run->notes.backups[0];
}

static inline int is_within_limits(const Tables *t, Run *run, const real *point) {
    zero_out(run->around, t->p);
    return keeps_state_limits(t, run, point);
}

static inline void keep(Run *run, Trial trial) {
    *run->backup = (real)trial.backup;
    run->manoeuvre[0] = (real)trial.manoeuvre;
    run->manoeuvre[1] = (real)trial.manoeuvre_age;
    run->status[HAS_PLAN] = 1;
}

/* Returns the length of the plan that begins with `action`, or 0. */
static inline int try_after(const Tables *t, Run *run, const real *action, Trial trial) {
    to_inputs(t, action, run->now + t->n);
    return roll_out(t, run, run->now, trial);
}

/* Writes the first action of a plan. */
static inline void first_action(const Tables *t, Run *run, Trial trial, real *action) {
    Choice choice;
    zero_out(run->around, t->p);
    if (!trial.manoeuvre || !follow_manoeuvre(t, trial.manoeuvre - 1, trial.manoeuvre_age, run->now))
        steer(t, run, trial.backup, run->now, &choice);
    to_action(t, run->now + t->n, action);
    cast_action(t, run, action);
}

/* Keeps a plan and writes its first action, if it fits. */
static inline int adopt_trial(const Tables *t, Run *run, Trial trial, real *action) {
    if (run->budget <= 0) return 0;
    run->budget -= 1;
    first_action(t, run, trial, run->candidate);
    if (!try_after(t, run, run->candidate, trial)) return 0;
    keep(run, trial);
    copy(action, run->candidate, t->actions);
    return 1;
}

/* Keeps the first listed backup, from `first` on, whose own action has a plan that fits, and writes that action. */
static inline int adopt_a_backup(const Tables *t, Run *run, int first, real *action) {
    for (int k = first; k < run->notes.count; k++)
        if (adopt_trial(t, run, trial_of(t, run->notes.backups[k], tube_width(t, run)), action)) return 1;
    return 0;
}

static inline Trial kept_trial(const Tables *t, const Run *run) {
    Trial trial = trial_of(t, present_backup(run), tube_width(t, run));
    trial.manoeuvre = run->status[HAS_PLAN] ? (int)run->manoeuvre[0] : 0;
    trial.manoeuvre_age = (int)run->manoeuvre[1];
    return trial;
}

static void model_begin(const Tables *t, Run *run) {
    run->notes.was_kept = run->status[HAS_PLAN] > 0;
    list_backups(t, run, run->now, run->notes.was_kept ? (int)*run->backup : -1);
}

static int model_fits(const Tables *t, Run *run, const real *action, int preview) {
    Trial trial = trial_of(t, present_backup(run), tube_width(t, run));
    trial.preview = preview;
    return try_after(t, run, action, trial);
}

static int model_adopt(const Tables *t, Run *run, const real *action, int any_backup) {
    int failed_at = 0;
    for (int k = 0; k < (any_backup ? run->notes.count : 1); k++) {
        const Trial trial = trial_of(t, any_backup ? run->notes.backups[k] : present_backup(run), tube_width(t, run));
        if (try_after(t, run, action, trial)) {
            keep(run, trial);
            return 1;
        }
        if (k == 0) failed_at = run->failed_at;
    }
    run->failed_at = failed_at;
    return 0;
}

static int model_fall_back(const Tables *t, Run *run, real *action) {
    if (!run->notes.was_kept && !run->status[BLIND] && adopt_a_backup(t, run, 0, action)) return 1;
    first_action(t, run, kept_trial(t, run), action);
    return 0;
}

/* The kept plan is checked from the state that the plant has really reached. A plant that has stopped too near a limit,
 * or past it, needs a manoeuvre. */
static int model_recheck(const Tables *t, Run *run, real *action) {
    Trial trial = kept_trial(t, run);
    const int outside = t->stops && !is_within_limits(t, run, run->now);
    trial.recheck = 1;
    trial.outside = outside && trial.manoeuvre;
    if (run->budget < RECHECKED_STEPS) run->budget = RECHECKED_STEPS;
    if (run->notes.was_kept && try_after(t, run, action, trial)) return !trial.outside;
    if (run->notes.was_kept && adopt_a_backup(t, run, 1, action)) return 1;
    trial.recheck = 0;
    trial.outside = outside;
    trial.manoeuvre_age = 0;
    for (trial.manoeuvre = 1; trial.manoeuvre <= t->manoeuvre_count; trial.manoeuvre++)
        if (adopt_trial(t, run, trial, action)) return !outside;
    run->status[HAS_PLAN] = 0;
    return 0;
}

/* The slopes by the held inputs follow S' = S J + (the Jacobian by the inputs). */
static void model_forecast(const Tables *t, Run *run) {
    const int n = t->n;
    int longest = 0;
    for (int row = 0; row < t->eased_count; row++) longest = t->lookahead[row] > longest ? t->lookahead[row] : longest;
    copy(run->point, run->now, t->size);
    zero_out(run->gain, t->m * n);
    for (int age = 1; age <= longest; age++) {
        take_factors(t, run, run->point, 0);
        predict(t, run, run->point, 0, run->next);
        copy(run->point, run->next, n);
        carry(n, t->m, run->gain, run->jacobian, run->product);
        for (int i = 0; i < t->m * n; i++) run->gain[i] = run->product[i] + run->jacobian[n * n + i];
        for (int row = 0; row < t->eased_count; row++) {
            if (t->lookahead[row] != age) continue;
            run->forecast[row] = run->point[row];
            for (int k = 0; k < t->m; k++) run->forecast_slopes[row * t->m + k] = run->gain[k * n + row];
        }
    }
}

/* Far from the log the prediction may be the absurd one, so there the reading is held against the last one. */
static int model_predict(const Tables *t, Run *run) {
    take_factors(t, run, run->now, 0);
    predict(t, run, run->now, t->offset_count ? 0 : t->size, run->next);
    const int familiar = bound_errors(t, run, run->now, run->next);
    copy(run->expected, familiar ? run->next : run->now, t->p);
    zero_out(run->allowed, t->p);
    for (int k = 0; k < t->p && familiar; k++)
        for (int i = 0; i < t->p; i++)
            run->allowed[i] += tube_width(t, run) * fabs(t->directions[k * t->n + i]) * (run->noise[k] + run->bias[k]);
    return familiar;
}

static real model_take_reading(const Tables *t, Run *run) {
    real *error = run->offset;
    real *now = run->now;
    real worst = 0;
    int whole = 1;
    for (int i = 0; i < t->p; i++) {
        /* A missing value is replaced by its prediction, as far as that stays where the model means something. */
        const real guess = clip(run->next[i], lesser(t->low[i], now[i]), greater(t->high[i], now[i]));
        whole &= !isnan(run->reading[i]);
        now[i] = isnan(run->reading[i]) ? guess : run->reading[i];
        error[i] = wrapped(t, i, now[i] - run->next[i]);
    }
    for (int i = t->p; i < t->n; i++) {
        const int output = t->relative_to[i - t->p];
        const real value = output < 0 ? run->next[i] : run->next[i] - error[output];
        now[i] = isfinite(value) ? value : 0;
    }
    for (int k = 0; k < t->p && whole; k++)
        worst = greater(worst, fabs(dot(t->directions + k * t->n, error, t->p)) / (run->noise[k] + run->bias[k]));
    return worst;
}

static int model_follow_plan(const Tables *t, Run *run, int exceeded) {
    (void)t;
    if (run->manoeuvre[0]) run->manoeuvre[1] += 1;
    if (exceeded) run->status[HAS_PLAN] = 0;
    return 0;
}

/* Returns the length of the first plan that fits from `point`, or 0. */
static inline int probe_plans(const Tables *t, Run *run, const real *point, real width, real *path) {
    int length = 0;
    if (!is_within_limits(t, run, point)) return 0;
    list_backups(t, run, point, -1);
    for (int k = 0; k < run->notes.count + t->manoeuvre_count && !length; k++) {
        Trial trial = trial_of(t, run->notes.backups[k < run->notes.count ? k : 0], width);
        trial.own_start = 1;
        trial.manoeuvre = k < run->notes.count ? 0 : k - run->notes.count + 1;
        trial.path = path;
        length = roll_out(t, run, point, trial);
    }
    return length;
}

static inline int model_probe(const Tables *t, Run *run, real *point, real width) {
    return probe_plans(t, run, point, width, NULL);
}
#endif

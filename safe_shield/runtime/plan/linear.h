/* A linear model for driver.h: its rollout within a tube. See docs/plan.md. numpy_rollout.py does the same. */
#ifndef SAFE_SHIELD_PLAN_LINEAR_H
#define SAFE_SHIELD_PLAN_LINEAR_H
#include "linear_tables.h"
#include "fences.h"
#include "signals.h"

/* The parts of a margin. */
enum { NOISE, FIXED, BY_PEAK, BY_FADING, ECHO, MARGIN_PARTS };
/* A plan's numbers: its age, its largest leverage and their fading norm, its tube's width, and the leverage at rest. */
enum { AGE, PEAK, FADED, WIDTH, REST_LEVERAGE, PLAN_NUMBERS };
/* The check of the terminal set costs about a step, so it is made only this often. */
enum { TERMINAL_STRIDE = 4 };
/* Choosing a plan's equilibrium costs about as much as so many of its steps. */
enum { STEPS_TO_AIM = 2 };
/* That equilibrium must fit its margins this many times over, which leaves the terminal set some room. */
#define AIMING_CAUTION REAL(1.25)
#define COMMAND_LEEWAY BY_PRECISION(1e-9, 1e-6)

typedef struct {
    real *numbers;
    real *point;
    real *target;  /* the equilibrium that it steers to */
    real *resting; /* the limited quantities there */
    real *began;   /* the disturbances at its start */
} Plan;

static inline Plan plan_at(const Tables *t, real *storage) {
    real *point = storage + PLAN_NUMBERS;
    const Plan plan = {storage, point, point + t->size, point + 2 * t->size, point + 2 * t->size + t->rows};
    return plan;
}

static inline Plan begin_plan(const Tables *t, real *storage, const real *point, real width) {
    const Plan plan = plan_at(t, storage);
    plan.numbers[AGE] = 0;
    plan.numbers[PEAK] = 0;
    plan.numbers[FADED] = 0;
    plan.numbers[WIDTH] = width;
    copy(plan.point, point, t->size);
    copy(plan.began, point + t->n + t->m, t->q);
    return plan;
}

static inline real leverage(const Tables *t, const real *point) {
    return sqrt(t->base_leverage + squared_length(t->whiten, point, t->size));
}

static inline void predict(const Tables *t, const real *point, real *next) {
    for (int i = 0; i < t->p; i++) next[i] = dot(t->coefficients + i * t->size, point, t->size);
    for (int i = 0; i < t->n - t->p; i++)
        next[t->p + i] = t->poles[i] * point[t->p + i] + (1 - t->poles[i]) * point[t->sources[i]];
}

static inline int input_row(const Tables *t, int input) {
    return t->rows - t->m + input;
}

/* What an error of the state does to a limited quantity. */
static inline real limited(const Tables *t, int row, const real *error) {
    if (row < t->limits) return dot(t->output_rows + row * t->p, error, t->p);
    if (row >= input_row(t, 0)) return dot(t->gain + (row - input_row(t, 0)) * t->n, error, t->n);
    return dot(t->gain + (row - t->limits) * t->n, error, t->n) - error[t->p + row - t->limits];
}

static inline const real *parts_at(const Tables *t, int age, int row) {
    return t->tube + ((age <= t->horizon ? age : t->horizon + 1) * t->rows + row) * MARGIN_PARTS;
}

static inline real margin_without_fit(const real *parts, real width, real faded) {
    return width * parts[NOISE] + parts[FIXED] + faded * parts[ECHO];
}

static inline real margin(const real *parts, real width, real peak, real faded) {
    return margin_without_fit(parts, width, faded) + lesser(peak * parts[BY_PEAK], faded * parts[BY_FADING]);
}

static inline real plan_margin(const Tables *t, Plan plan, int row) {
    const real *numbers = plan.numbers;
    const int age = (int)lesser(numbers[AGE], (real)t->horizon + 1);
    return margin(parts_at(t, age, row), numbers[WIDTH], numbers[PEAK], numbers[FADED]);
}

/* Fills `values` with the signals of a point, and `margins` with zeros. */
static inline void model_box(const Tables *t, Run *run, const real *point) {
    copy(run->values, point, t->p);
    copy(run->values + t->p, point + t->n, t->m);
    zero_out(run->margins, t->p + t->m);
}

/* Lays out the box of a plan's first step. Its inputs are exact, and its outputs may be off by a step's noise. */
static inline void first_box(const Tables *t, Run *run, const real *point, real width) {
    model_box(t, run, point);
    for (int i = 0; i < t->p; i++) run->margins[i] = margin_without_fit(parts_at(t, 1, t->own_rows[i]), width, 0);
}

/* Whether all limits hold forever within `radius` of the plan's equilibrium, with margins `caution` times as wide. */
static inline int can_rest(const Tables *t, Run *run, Plan plan, real radius, real caution) {
    const real reached = plan.numbers[REST_LEVERAGE] + radius * t->leverage_reach + t->extra_leverage;
    const real unusual = greater(reached - t->usual_leverage, 0);
    const real peak = greater(plan.numbers[PEAK], unusual);
    const real faded = greater(plan.numbers[FADED], unusual * t->lasting);
    for (int row = 0; row < t->rows; row++) {
        const real forever = margin(parts_at(t, t->horizon + 1, row), plan.numbers[WIDTH], peak, faded);
        const real needed = radius * t->row_reach[row] + caution * forever;
        if (!(plan.resting[row] + needed <= t->high[row] && plan.resting[row] - needed >= t->low[row])) return 0;
        run->needed[row] = needed;
    }
    if (!t->fence_count) return 1;
    model_box(t, run, plan.target);
    for (int i = 0; i < t->p + t->m; i++) run->margins[i] = run->needed[t->own_rows[i]];
    return states_clear(t, run) && joints_clear(t, run);
}

static inline const real *nearest_refuge(const Tables *t, const real *point) {
    const real *best = t->refuges;
    real least = INFINITY;
    for (int k = 0; k < t->refuge_count && t->refuge_count > 1; k++) {
        const real *refuge = t->refuges + k * t->size;
        real distance = 0;
        for (int i = 0; i < t->p; i++) distance += (refuge[i] - point[i]) * (refuge[i] - point[i]);
        if (!(distance < least)) continue;
        least = distance;
        best = refuge;
    }
    return best;
}

static inline void describe_target(const Tables *t, Plan plan) {
    for (int row = 0; row < input_row(t, 0); row++) plan.resting[row] = row < t->limits ? limited(t, row, plan.target) : 0;
    copy(plan.resting + input_row(t, 0), plan.target + t->n, t->m);
    plan.numbers[REST_LEVERAGE] = leverage(t, plan.target);
}

/* Chooses a plan's equilibrium: one near its state if that leaves room, else half way to a refuge, else that refuge. */
static inline void aim(const Tables *t, Run *run, Plan plan) {
    for (int i = 0; i < t->rests; i++) run->offset[i] = t->reach * dot(t->nearest + i * t->n, plan.point, t->n);
    for (int i = 0; i < t->size; i++)
        plan.target[i] = i < t->n + t->m ? dot(t->equilibria + i * t->rests, run->offset, t->rests) : 0;
    describe_target(t, plan);
    if (can_rest(t, run, plan, 0, AIMING_CAUTION)) return;
    const real *refuge = nearest_refuge(t, plan.point);
    for (int i = 0; i < t->size; i++) plan.target[i] = (plan.target[i] + refuge[i]) / 2;
    describe_target(t, plan);
    if (can_rest(t, run, plan, 0, AIMING_CAUTION)) return;
    copy(plan.target, refuge, t->size);
    describe_target(t, plan);
}

typedef struct {
    real low;
    real high;
} Range;

/* What a plan may use of an input at `point`, given the margins in `needed`. */
static inline Range input_range(const Tables *t, const Run *run, const real *point, int input) {
    const int row = input_row(t, input);
    const int change = t->limits + input;
    Range range = {t->low[row] + run->needed[row], t->high[row] - run->needed[row]};
    if (!t->rated) return range;
    range.low = greater(range.low, point[t->p + input] + t->low[change] + run->needed[change]);
    range.high = lesser(range.high, point[t->p + input] + t->high[change] - run->needed[change]);
    return range;
}

/* Moves the plan's inputs as far as the joint limits demand, and says whether it keeps all fences. */
static inline int keeps_fences(const Tables *t, Run *run, Plan plan) {
    model_box(t, run, plan.point);
    for (int i = 0; i < t->p + t->m; i++) run->margins[i] = plan_margin(t, plan, t->own_rows[i]);
    for (int i = 0; i < t->m && t->joint_count; i++) {
        const Range range = input_range(t, run, plan.point, i);
        yield_to_joints(t, run, i, range.low, range.high);
        plan.point[t->n + i] = run->values[t->p + i];
    }
    return states_clear(t, run) && joints_clear(t, run);
}

/* Moves a plan's state on by one step, and returns the leverage of that step past the usual. */
static inline real advance_state(const Tables *t, Run *run, Plan plan) {
    real *numbers = plan.numbers;
    const real reached = leverage(t, plan.point) + (numbers[AGE] > 0 ? t->extra_leverage : 0);
    const real unusual = greater(reached - t->usual_leverage, 0);
    const real remembered = t->fading * numbers[FADED];
    numbers[AGE] += 1;
    numbers[PEAK] = greater(numbers[PEAK], unusual);
    numbers[FADED] = sqrt(remembered * remembered + unusual * unusual);
    predict(t, plan.point, run->next);
    copy(plan.point, run->next, t->n);
    return unusual;
}

/* Whether a plan's tube keeps the safe set. `leverages` are its own, the latest first. */
static inline int keeps_safe_set(const Tables *t, Plan plan, int age, const real *leverages) {
    const real *numbers = plan.numbers;
    for (int row = 0; row < t->limits; row++) {
        const real *parts = parts_at(t, age, row);
        const real value = limited(t, row, plan.point);
        const real room = lesser(t->high[row] - value, value - t->low[row]);
        if (margin(parts, numbers[WIDTH], numbers[PEAK], numbers[FADED]) <= room) continue;
        /* The exact sum is slower than its bound, so it is only taken where it may matter. */
        const real left = room - margin_without_fit(parts, numbers[WIDTH], numbers[FADED]);
        if (!(left > 0 && dot(t->response + row * t->horizon, leverages, age) <= left)) return 0;
    }
    return 1;
}

/* Sets a plan's next inputs and disturbances, and says whether they keep their limits and the fences. It leaves the
 * state's distance from the equilibrium in `offset`. */
static inline int steer(const Tables *t, Run *run, Plan plan) {
    int fits = 1;
    if (plan.numbers[AGE] == 1) aim(t, run, plan);
    for (int i = 0; i < t->n; i++) run->offset[i] = plan.point[i] - plan.target[i];
    for (int row = t->limits; row < t->rows; row++) run->needed[row] = plan_margin(t, plan, row);
    for (int i = 0; i < t->m; i++) {
        const Range range = input_range(t, run, plan.point, i);
        const real command = plan.resting[input_row(t, i)] + dot(t->steering + i * t->n, run->offset, t->n);
        plan.point[t->n + i] = clip(command, range.low, range.high);
        fits &= range.low <= range.high;
    }
    if (t->fence_count) fits &= keeps_fences(t, run, plan);
    for (int i = 0; i < t->q; i++) disturbance_range(t, i, plan.began[i], plan.numbers[AGE], plan.point + t->n + t->m + i);
    return fits;
}

/* Rolls the backup out from `point`. Returns the length of the plan, or 0 if it does not fit. */
VECTORISED static int roll_out(const Tables *t, Run *run, const real *point, real width, int preview) {
    const Plan plan = begin_plan(t, run->trial, point, width);
    const real earliest_end = steps_to_spread(t, plan.began);
    if (t->joint_count) {
        first_box(t, run, point, width);
        if (!joints_clear(t, run)) return 0;
    }
    run->budget -= STEPS_TO_AIM;
    for (int age = 1; age <= t->horizon && run->budget > 0; age++) {
        real *leverages = run->leverages + t->horizon - age;
        run->budget -= 1;
        run->failed_at = age;
        *leverages = advance_state(t, run, plan);
        if (!keeps_safe_set(t, plan, age, leverages) || !steer(t, run, plan)) return 0;
        if (age == preview) return age;
        if (preview || age % TERMINAL_STRIDE != 1 || (real)age < earliest_end) continue;
        if (can_rest(t, run, plan, sqrt(squared_length(t->shape, run->offset, t->n)), 1)) return age;
    }
    return 0;
}

/* Writes the action of `planned`, with `gain` on the way from it to `point`. Says whether the limits left it whole. */
static inline int follow(const Tables *t, Run *run, const real *gain, const real *planned, const real *point, real *action) {
    int whole = 1;
    for (int i = 0; i < t->n; i++) run->offset[i] = point[i] - planned[i];
    for (int i = 0; i < t->m; i++) {
        run->commanded[i] = planned[t->n + i] + dot(gain + i * t->n, run->offset, t->n);
        run->inputs[i] = clip(run->commanded[i], t->input_low[i], t->input_high[i]);
    }
    to_action(t, run->inputs, action);
    cast_action(t, run, action);
    to_inputs(t, action, run->inputs);
    for (int i = 0; i < t->m; i++) whole &= fabs(run->inputs[i] - run->commanded[i]) <= t->rounding[i] + COMMAND_LEEWAY;
    return whole;
}

/* Writes what `gain` does at `point` with no plan to follow. */
static inline void back_up(const Tables *t, Run *run, const real *gain, const real *point, real width, real *action) {
    const Plan plan = begin_plan(t, run->trial, point, width);
    aim(t, run, plan);
    follow(t, run, gain, plan.target, point, action);
    if (!t->joint_count) return;
    first_box(t, run, point, width);
    copy(run->values + t->p, run->inputs, t->m);
    for (int i = 0; i < t->m; i++) {
        run->margins[t->p + i] = t->rounding[i];
        yield_to_joints(t, run, i, -INFINITY, INFINITY);
    }
    to_action(t, run->values + t->p, action);
    cast_action(t, run, action);
}

static void model_begin(const Tables *t, Run *run) {
    (void)t;
    (void)run;
}

static int model_fits(const Tables *t, Run *run, const real *action, int preview) {
    to_inputs(t, action, run->now + t->n);
    return roll_out(t, run, run->now, tube_width(t, run), preview < t->horizon ? preview : 0);
}

static int model_adopt(const Tables *t, Run *run, const real *action, int any_backup) {
    (void)any_backup;
    if (!model_fits(t, run, action, 0)) return 0;
    begin_plan(t, run->kept, run->now, tube_width(t, run));
    run->status[HAS_PLAN] = 1;
    return 1;
}

static int model_recheck(const Tables *t, Run *run, real *action) {
    return !breaks_a_row(t->slanted_rows, t->slanted_count, action, t->actions) && model_adopt(t, run, action, 0);
}

static int model_fall_back(const Tables *t, Run *run, real *action) {
    if (run->status[HAS_PLAN]) return follow(t, run, t->gain, plan_at(t, run->kept).point, run->now, action);
    back_up(t, run, t->steering, run->now, tube_width(t, run), action);
    if (!run->status[BLIND] && model_recheck(t, run, action)) return 1;
    /* With no plan at all, only the feedback is known to stabilise the real plant. */
    back_up(t, run, t->gain, run->now, tube_width(t, run), action);
    return 0;
}

static void model_forecast(const Tables *t, Run *run) {
    for (int row = 0; row < t->eased_count; row++) {
        run->forecast[row] = dot(t->forecasts + row * t->size, run->now, t->size);
        copy(run->forecast_slopes + row * t->m, t->forecasts + row * t->size + t->n, t->m);
    }
}

static int model_predict(const Tables *t, Run *run) {
    run->notes.leverage = greater(leverage(t, run->now) - t->usual_leverage, 0);
    predict(t, run->now, run->next);
    copy(run->expected, run->next, t->p);
    for (int i = 0; i < t->p; i++) {
        const real *parts = parts_at(t, 1, t->own_rows[i]);
        run->allowed[i] = margin_without_fit(parts, tube_width(t, run), 0) + run->notes.leverage * parts[BY_PEAK];
    }
    return 1;
}

/* A measured tube also holds sums of errors, so there the running error counts too. */
static real model_take_reading(const Tables *t, Run *run) {
    real *error = run->offset;
    real worst = 0;
    copy(run->now, run->next, t->n);
    for (int i = 0; i < t->p; i++) {
        error[i] = isnan(run->reading[i]) ? 0 : run->reading[i] - run->next[i];
        run->now[i] += error[i];
    }
    for (int row = 0; row < t->limits; row++) {
        const real *parts = parts_at(t, 1, row);
        const real unexplained = fabs(limited(t, row, error)) - parts[FIXED] - run->notes.leverage * parts[BY_PEAK];
        worst = greater(worst, unexplained / parts[NOISE]);
    }
    if (t->narrowing == 0 || run->status[UNSETTLED]) return worst;
    for (int i = 0; i < t->m; i++) run->running[t->n + i] = limited(t, input_row(t, i), run->running);
    predict(t, run->running, run->next);
    for (int i = 0; i < t->n; i++) run->running[i] = run->next[i] + (i < t->p ? error[i] : 0);
    for (int row = 0; row < t->rows; row++) {
        const real *parts = parts_at(t, t->horizon + 1, row);
        worst = greater(worst, (fabs(limited(t, row, run->running)) - parts[FIXED]) / parts[NOISE]);
    }
    return worst;
}

static int model_follow_plan(const Tables *t, Run *run, int exceeded) {
    const Plan plan = plan_at(t, run->kept);
    (void)exceeded;
    advance_state(t, run, plan);
    steer(t, run, plan);
    for (int i = 0; i < t->n; i++) run->offset[i] = run->now[i] - plan.point[i];
    for (int row = 0; row < t->rows; row++)
        if (fabs(limited(t, row, run->offset)) > plan_margin(t, plan, row)) return 1;
    return 0;
}

static inline int model_probe(const Tables *t, Run *run, real *point, real width) {
    to_action(t, point + t->n, run->candidate);
    bound_next_action(t, run, run->candidate);
    back_up(t, run, t->steering, point, width, run->candidate);
    to_inputs(t, run->candidate, point + t->n);
    return roll_out(t, run, point, width, 0);
}
#endif

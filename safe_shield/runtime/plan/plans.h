/* The arithmetic of a plan shield: C99, with no allocation. numpy_kernel.py does the same, and tables.py says what each
 * table holds. Points are scaled, and measured from the backup's centre, unless they are called actions. */
#ifndef SAFE_SHIELD_PLANS_H
#define SAFE_SHIELD_PLANS_H
#include "../fences.h"

enum { PLAN_HEADER = 26, GLANCE = 3 };
enum { NOISE, FIXED, BY_PEAK, BY_FADING, ECHO, PARTS };                      /* the parts of a margin */
enum { AGE, PEAK, FADED, WIDTH, REST_LEVERAGE, PLAN_SCALARS };               /* the first entries of a plan */

typedef struct {
    int p, m, q, n, rows, horizon, rests, states, actions, safe_count, slanted, discrete, settling, limits, homes;
    double fading, reach, base_leverage, extra_leverage, usual_leverage, leverage_reach, startup, most_widening, narrowing;
    double gate_factor, gate_floor;
    const double *picks, *zero, *unit, *moved, *rest_action, *action_unit, *action_low, *action_high, *rounding,
        *slanted_rows, *slanted_bounds, *safe_rows, *safe_bounds, *coefficients, *poles, *sources, *whiten, *steering, *gain,
        *output_rows, *low, *high, *shape, *row_reach, *equilibria, *nearest, *half, *rate, *rest_input, *rest_state,
        *margins, *response, *action_rate, *own_rows, *home;
    Fences fences;
    int size, inputs, plan_size, memory_size, work_size; /* `inputs` is the first row that limits an input */
    double lasting;                                      /* the fading norm of a constant 1 */
} Plans;

/* A plan holds its scalars, then its regressors, the point where it rests, the limited quantities there, and the
 * disturbances that it began with. A memory holds its scalars, the regressors, the running error, the last action,
 * the kept plan and the screen of its readings. */
#define POINT(plan) ((plan) + PLAN_SCALARS)
#define TARGET(plan) (POINT(plan) + t->size)
#define RESTING(plan) (TARGET(plan) + t->size)
#define BEGAN(plan) (RESTING(plan) + t->rows)
#define NOW(memory) ((memory) + MEMORY_SCALARS)
#define RUNNING(memory) (NOW(memory) + t->size)
#define ISSUED(memory) (RUNNING(memory) + t->size)
#define KEPT(memory) (ISSUED(memory) + t->actions)
#define SCREEN(memory) (KEPT(memory) + t->plan_size)
/* The work array: two vectors, the leverages of a rollout, a plan, three actions, the bounds of an action, a margin for
 * each row, a box for the fences, and a spare vector. */
#define SECOND(work) ((work) + t->size)
#define LEVERAGES(work) (SECOND(work) + t->size)
#define TRIAL(work) (LEVERAGES(work) + t->horizon)
#define ACTIONS(work) (TRIAL(work) + t->plan_size)
#define BOUNDS(work) (ACTIONS(work) + 3 * t->actions)
#define NEEDED(work) (BOUNDS(work) + 2 * t->actions)
#define VALUES(work) (NEEDED(work) + t->rows)
#define MARGINS(work) (VALUES(work) + t->p + t->m)
#define SPARE(work) (MARGINS(work) + t->p + t->m)

/* Points `t` into packed tables, and returns their length. */
static inline long plans_open(Plans *t, const double *packed) {
    int *counts[] = {&t->p,      &t->m,       &t->q,          &t->n,       &t->rows,     &t->horizon, &t->rests,
                     &t->states, &t->actions, &t->safe_count, &t->slanted, &t->discrete, &t->settling, &t->limits,
                     &t->homes};
    double *scalars[] = {&t->fading,         &t->reach,   &t->base_leverage, &t->extra_leverage, &t->usual_leverage,
                         &t->leverage_reach, &t->startup, &t->most_widening, &t->narrowing,
                         &t->gate_factor,    &t->gate_floor};
    const double *at = packed;
    for (unsigned i = 0; i < sizeof counts / sizeof *counts; i++) *counts[i] = (int)*at++;
    for (unsigned i = 0; i < sizeof scalars / sizeof *scalars; i++) *scalars[i] = *at++;
    const long p = t->p, m = t->m, q = t->q, n = t->n, rows = t->rows, size = t->size = t->n + t->m + t->q;
    t->inputs = t->rows - t->m, t->lasting = 1 / sqrt(1 - t->fading * t->fading);
    t->plan_size = PLAN_SCALARS + 2 * t->size + t->rows + t->q;
    t->memory_size = MEMORY_SCALARS + 2 * t->size + t->actions + t->plan_size + SCREEN_SIZE;
    t->work_size = 3 * t->size + t->horizon + t->plan_size + 5 * t->actions + t->rows + 2 * (t->p + t->m);
#define TAKE(name, count) (t->name = at, at += (count))
    TAKE(picks, p + q), TAKE(zero, p + q), TAKE(unit, p + q), TAKE(moved, m), TAKE(rest_action, t->actions);
    TAKE(action_unit, m), TAKE(action_low, t->actions), TAKE(action_high, t->actions), TAKE(rounding, m);
    TAKE(slanted_rows, t->slanted * t->actions), TAKE(slanted_bounds, t->slanted);
    TAKE(safe_rows, t->safe_count * t->states), TAKE(safe_bounds, t->safe_count), TAKE(coefficients, p * size);
    TAKE(poles, n - p), TAKE(sources, n - p), TAKE(whiten, BANDED(size)), TAKE(steering, m * n);
    TAKE(gain, m * n);
    TAKE(output_rows, t->limits * p), TAKE(low, rows), TAKE(high, rows), TAKE(shape, BANDED(n)), TAKE(row_reach, rows);
    TAKE(equilibria, (n + m) * t->rests), TAKE(nearest, t->rests * n), TAKE(half, q), TAKE(rate, q);
    TAKE(rest_input, m * (p + q)), TAKE(rest_state, n * (p + m + q));
    TAKE(margins, (t->horizon + 2) * rows * PARTS), TAKE(response, rows * t->horizon);
    TAKE(action_rate, t->actions), TAKE(own_rows, p), TAKE(home, t->homes * size);
#undef TAKE
    return (long)(fences_open(&t->fences, at) - packed);
}

static inline double leverage(const Plans *t, const double *point) {
    return sqrt(t->base_leverage + squared_length(t->whiten, point, t->size));
}

static inline void predict(const Plans *t, const double *point, double *next) {
    for (int i = 0; i < t->p; i++) next[i] = dot(t->coefficients + i * t->size, point, t->size);
    for (int i = 0; i < t->n - t->p; i++)
        next[t->p + i] = t->poles[i] * point[t->p + i] + (1 - t->poles[i]) * point[(int)t->sources[i]];
}

/* The value of limit `row` for an error of the state. */
static inline double limited(const Plans *t, int row, const double *error) {
    if (row < t->limits) return dot(t->output_rows + row * t->p, error, t->p);
    if (row < t->inputs) return dot(t->gain + (row - t->limits) * t->n, error, t->n) - error[t->p + row - t->limits];
    return dot(t->gain + (row - t->inputs) * t->n, error, t->n);
}

static inline const double *parts_at(const Plans *t, double age, int row) {
    return t->margins + ((long)lesser(age, t->horizon + 1) * t->rows + row) * PARTS;
}

static inline double margin_without_fit(const double *parts, double width, double faded) {
    return width * parts[NOISE] + parts[FIXED] + faded * parts[ECHO];
}

static inline double margin(const double *parts, double width, double peak, double faded) {
    return margin_without_fit(parts, width, faded) + lesser(peak * parts[BY_PEAK], faded * parts[BY_FADING]);
}

/* The row that limits an output or an input alone. */
static inline int own_row(const Plans *t, int signal) {
    return signal < t->p ? (int)t->own_rows[signal] : t->inputs + signal - t->p;
}

/* Lays out the outputs and inputs of `point` for the fences, with no margins. */
static inline void put_box(const Plans *t, const double *point, double *work) {
    copy(VALUES(work), point, t->p), copy(VALUES(work) + t->p, point + t->n, t->m);
    zero_out(MARGINS(work), t->p + t->m);
}

/* Whether all limits hold forever within `radius` of the plan's resting point, with margins `caution` times as wide. */
static inline int can_rest(const Plans *t, const double *plan, double radius, double caution, double *work) {
    const double h = greater(plan[REST_LEVERAGE] + radius * t->leverage_reach + t->extra_leverage - t->usual_leverage, 0);
    const double peak = greater(plan[PEAK], h), faded = greater(plan[FADED], h * t->lasting);
    double *needed = NEEDED(work);
    for (int row = 0; row < t->rows; row++) {
        needed[row] = radius * t->row_reach[row] + caution * margin(parts_at(t, t->horizon + 1, row), plan[WIDTH], peak, faded);
        if (!(RESTING(plan)[row] + needed[row] <= t->high[row] && RESTING(plan)[row] - needed[row] >= t->low[row])) return 0;
    }
    if (!t->fences.count) return 1;
    put_box(t, TARGET(plan), work);
    for (int i = 0; i < t->p + t->m; i++) MARGINS(work)[i] = needed[own_row(t, i)];
    return states_clear(&t->fences, VALUES(work), MARGINS(work)) && joints_clear(&t->fences, VALUES(work), MARGINS(work));
}

static inline const double *nearest_home(const Plans *t, const double *point) {
    const double *best = t->home;
    double least = INFINITY;
    for (int k = 0; k < t->homes && t->homes > 1; k++) {
        const double *home = t->home + k * t->size;
        double distance = 0;
        for (int i = 0; i < t->p; i++) distance += (home[i] - point[i]) * (home[i] - point[i]);
        if (distance < least) least = distance, best = home;
    }
    return best;
}

/* Chooses where the plan comes to rest: as near to its state as leaves room, and at last at the nearest home. */
static inline void aim(const Plans *t, double *plan, double *work) {
    double *target = TARGET(plan);
    const double *home = 0;
    for (int i = 0; i < t->rests; i++) work[i] = t->reach * dot(t->nearest + i * t->n, POINT(plan), t->n);
    for (int i = 0; i < t->size; i++) target[i] = i < t->n + t->m ? dot(t->equilibria + i * t->rests, work, t->rests) : 0;
    for (int attempt = 0;; attempt++) {
        for (int row = 0; row < t->rows; row++)
            RESTING(plan)[row] = row < t->limits ? limited(t, row, target) : row < t->inputs ? 0 : target[t->n + row - t->inputs];
        plan[REST_LEVERAGE] = leverage(t, target);
        if (attempt == 2 || can_rest(t, plan, 0, 1.25, work)) return;
        if (!home) home = nearest_home(t, POINT(plan));
        for (int i = 0; i < t->size; i++) target[i] = attempt ? home[i] : 0.5 * (target[i] + home[i]);
    }
}

/* Writes the inputs that a plan may use at `point`, from the margins in `needed`. */
static inline void input_range(const Plans *t, int i, const double *point, const double *needed, double *low, double *high) {
    const int row = t->inputs + i, change = t->limits + i;
    *low = t->low[row] + needed[row], *high = t->high[row] - needed[row];
    if (t->inputs == t->limits) return;
    *low = greater(*low, point[t->p + i] + t->low[change] + needed[change]);
    *high = lesser(*high, point[t->p + i] + t->high[change] - needed[change]);
}

/* Moves the plan's inputs as far as the joint limits demand, and says whether it keeps all fences. */
static inline int keeps_fences(const Plans *t, double *plan, double *work) {
    double *point = POINT(plan), low, high;
    put_box(t, point, work);
    for (int i = 0; i < t->p + t->m; i++)
        MARGINS(work)[i] = margin(parts_at(t, plan[AGE], own_row(t, i)), plan[WIDTH], plan[PEAK], plan[FADED]);
    for (int i = 0; i < t->m && t->fences.joints; i++) {
        input_range(t, i, point, NEEDED(work), &low, &high);
        yield_to_joints(&t->fences, VALUES(work), MARGINS(work), t->p + i, low, high);
        point[t->n + i] = VALUES(work)[t->p + i];
    }
    return states_clear(&t->fences, VALUES(work), MARGINS(work)) && joints_clear(&t->fences, VALUES(work), MARGINS(work));
}

/* Moves a plan on by one step, and leaves its distance from rest in `work`. With `check`, says whether it still fits. */
static inline int advance(const Plans *t, double *plan, double *work, int check) {
    double *point = POINT(plan), *past = LEVERAGES(work) + t->horizon;
    const double h = greater(leverage(t, point) + (plan[AGE] > 0 ? t->extra_leverage : 0) - t->usual_leverage, 0);
    const double age = ++plan[AGE], width = plan[WIDTH], kept = t->fading * plan[FADED];
    const double peak = plan[PEAK] = greater(plan[PEAK], h), faded = plan[FADED] = sqrt(kept * kept + h * h);
    const double *parts = parts_at(t, age, 0);
    predict(t, point, work);
    copy(point, work, t->n);
    if (check) {
        *(past -= (int)age) = h;
        for (int row = 0; row < t->limits; row++) {
            const double value = limited(t, row, point), room = lesser(t->high[row] - value, value - t->low[row]);
            if (margin(parts + row * PARTS, width, peak, faded) <= room) continue;
            /* The exact sum is slower than its bound, so it is only taken where it may matter. */
            const double left = room - margin_without_fit(parts + row * PARTS, width, faded);
            if (!(left > 0 && dot(t->response + row * t->horizon, past, (int)age) <= left)) return 0;
        }
    }
    if (age == 1) aim(t, plan, work);
    for (int i = 0; i < t->n; i++) work[i] = point[i] - TARGET(plan)[i];
    for (int row = t->limits; row < t->rows; row++) NEEDED(work)[row] = margin(parts + row * PARTS, width, peak, faded);
    for (int i = 0; i < t->m; i++) {
        double low, high;
        input_range(t, i, point, NEEDED(work), &low, &high);
        if (check && !(low <= high)) return 0;
        point[t->n + i] = clip(RESTING(plan)[t->inputs + i] + dot(t->steering + i * t->n, work, t->n), low, high);
    }
    if (t->fences.count && !keeps_fences(t, plan, work) && check) return 0;
    for (int i = 0; i < t->q; i++) {
        const double began = BEGAN(plan)[i], moved = age * t->rate[i];
        point[t->n + t->m + i] = (greater(began - moved, -t->half[i]) + lesser(began + moved, t->half[i])) / 2;
    }
    return 1;
}

static inline void begin_plan(const Plans *t, double *plan, const double *point, double width) {
    plan[AGE] = plan[PEAK] = plan[FADED] = 0, plan[WIDTH] = width;
    copy(POINT(plan), point, t->size);
    copy(BEGAN(plan), point + t->n + t->m, t->q);
}

/* Lays out the box of a plan's first step. Its inputs are exact, and its outputs may be off by a step's noise. */
static inline void put_first_box(const Plans *t, const double *point, double width, double *work) {
    put_box(t, point, work);
    for (int i = 0; i < t->p; i++) MARGINS(work)[i] = margin_without_fit(parts_at(t, 1, own_row(t, i)), width, 0);
}

/* Rolls the backup out from `point`. Returns the length of the plan, or 0 if it does not fit. A `glance` above 0 gives
 * only a guess: that a plan which fits for so many steps fits altogether. */
VECTORISED static int roll_out(const Plans *t, const double *point, double width, int glance, double *work) {
    double *plan = TRIAL(work), waiting = 0;
    begin_plan(t, plan, point, width);
    if (t->fences.joints && !(put_first_box(t, point, width, work), joints_clear(&t->fences, VALUES(work), MARGINS(work))))
        return 0;
    for (int i = 0; i < t->q; i++) waiting = greater(waiting, (t->half[i] + fabs(BEGAN(plan)[i])) / t->rate[i]);
    for (int age = 1; age <= t->horizon; age++) {
        if (!advance(t, plan, work, 1)) return 0;
        if (age == glance) return age;
        if (glance || age % END_STRIDE != 1 || age < waiting) continue;
        if (can_rest(t, plan, sqrt(squared_length(t->shape, work, t->n)), 1, work)) return age;
    }
    return 0;
}

static inline void cast(const Plans *t, double *action, int single, double *work) {
    cast_within(t->actions, BOUNDS(work), t->discrete, single, action);
}

static inline void follows(const Plans *t, const double *previous, double *work) {
    bound_actions(t->actions, t->action_low, t->action_high, t->action_rate, t->discrete, previous, BOUNDS(work));
}

/* Writes the action that has these inputs. */
static inline void as_action(const Plans *t, const double *inputs, double *action) {
    copy(action, t->rest_action, t->actions);
    for (int i = 0; i < t->m; i++) action[(int)t->moved[i]] += t->action_unit[i] * inputs[i];
    for (int i = 0; i < t->actions && t->discrete; i++) action[i] = floor(action[i] + 0.5);
}

static inline void put_action(const Plans *t, const double *action, double *point) {
    for (int i = 0; i < t->m; i++) {
        const int at = (int)t->moved[i];
        point[t->n + i] = (action[at] - t->rest_action[at]) / t->action_unit[i];
    }
}

/* Writes the action of `plan`, with `gain` on the way from it to `point`. Says whether the limits left it as it is. */
static inline int follow(const Plans *t, const double *gain, const double *plan, const double *point, int single,
                         double *action, double *work) {
    int whole = 1;
    for (int i = 0; i < t->n; i++) work[i] = point[i] - plan[i];
    copy(action, t->rest_action, t->actions);
    for (int i = 0; i < t->m; i++) {
        const int row = t->inputs + i;
        const double wanted = plan[t->n + i] + dot(gain + i * t->n, work, t->n);
        const double allowed = clip(wanted, t->low[row], t->high[row]);
        action[(int)t->moved[i]] += t->action_unit[i] * allowed;
        SECOND(work)[i] = wanted;
    }
    cast(t, action, single, work);
    put_action(t, action, work);
    for (int i = 0; i < t->m; i++) whole &= fabs(work[t->n + i] - SECOND(work)[i]) <= t->rounding[i] + 1e-9;
    return whole;
}

/* Writes what `gain` does at `point` with no plan to follow. */
static inline void back_up(const Plans *t, const double *gain, const double *point, double width, int single,
                           double *action, double *work) {
    begin_plan(t, TRIAL(work), point, width);
    aim(t, TRIAL(work), work);
    follow(t, gain, TARGET(TRIAL(work)), point, single, action, work);
    if (!t->fences.joints) return;
    put_first_box(t, point, width, work);
    copy(VALUES(work) + t->p, work + t->n, t->m);
    for (int i = 0; i < t->m; i++) {
        MARGINS(work)[t->p + i] = t->rounding[i];
        yield_to_joints(&t->fences, VALUES(work), MARGINS(work), t->p + i, -INFINITY, INFINITY);
    }
    as_action(t, VALUES(work) + t->p, action);
    cast(t, action, single, work);
}

static inline double width_of(const Plans *t, const double *memory) {
    return memory[WIDENING] * (1 + t->startup * memory[UNSETTLED]);
}

static inline int fits(const Plans *t, double *memory, const double *action, int glance, double *work) {
    for (int i = 0; i < t->slanted; i++)
        if (dot(t->slanted_rows + i * t->actions, action, t->actions) > t->slanted_bounds[i]) return 0;
    put_action(t, action, NOW(memory));
    return roll_out(t, NOW(memory), width_of(t, memory), glance, work);
}

/* Keeps the plan that begins with `action`, and copies the action to `out`, if that plan fits. */
static inline int adopt(const Plans *t, double *memory, const double *action, double *out, double *work) {
    if (!fits(t, memory, action, 0, work)) return 0;
    begin_plan(t, KEPT(memory), NOW(memory), width_of(t, memory));
    memory[HAS_PLAN] = 1;
    if (out != action) copy(out, action, t->actions);
    return 1;
}

static inline void between(const Plans *t, const double *from, const double *to, double share, int single, double *action,
                           double *work) {
    for (int i = 0; i < t->actions; i++) action[i] = from[i] + share * (to[i] - from[i]);
    cast(t, action, single, work);
}

/* Moves `out` toward `wanted` for as long as plans fit, and says whether it moved. Plans mostly fail at about the age at
 * which that of `wanted` just did, so a first bisection looks only a little further, and checks its result in full. */
static inline int approach(const Plans *t, double *memory, const double *wanted, int single, int failed_at, double *out,
                           double *work) {
    double *trial = ACTIONS(work) + t->actions;
    for (int glance = failed_at + GLANCE;; glance = 0) {
        double share = 0;
        for (int halving = 1; halving <= HALVINGS; halving++) {
            between(t, out, wanted, share + 1.0 / (1 << halving), single, trial, work);
            if (fits(t, memory, trial, glance < t->horizon ? glance : 0, work)) share += 1.0 / (1 << halving);
        }
        if (share == 0) return 0;
        between(t, out, wanted, share, single, trial, work);
        if (adopt(t, memory, trial, out, work)) return 1;
        if (!glance) return 0;
    }
}

/* Filters one proposal into `out`, and returns the step's code. */
static inline int plans_act(const Plans *t, double *memory, const double *proposal, int single, int project, double *out,
                            double *work) {
    double *wanted = ACTIONS(work), *partly = wanted + 2 * t->actions;
    int usable = memory[KNOWN] && !memory[BLIND], covered = 0, changed = 0;
    for (int i = 0; i < t->actions; i++) usable &= isfinite(proposal[i]) != 0;
    copy(wanted, usable ? proposal : t->rest_action, t->actions);
    follows(t, ISSUED(memory), work);
    cast(t, wanted, single, work);
    if (!memory[KNOWN]) {
        copy(out, wanted, t->actions);
    } else if (!(covered = usable && adopt(t, memory, wanted, out, work))) {
        const int failed_at = t->slanted || !usable ? 0 : (int)TRIAL(work)[AGE];
        if (memory[HAS_PLAN]) {
            covered = follow(t, t->gain, POINT(KEPT(memory)), NOW(memory), single, out, work);
        } else {
            back_up(t, t->steering, NOW(memory), width_of(t, memory), single, out, work);
            covered = !memory[BLIND] && adopt(t, memory, out, out, work);
            /* With no plan at all, only the feedback is known to steady the real plant. */
            if (!covered) back_up(t, t->gain, NOW(memory), width_of(t, memory), single, out, work);
        }
        if (usable) covered |= approach(t, memory, wanted, single, failed_at, out, work);
        if (!covered && !memory[BLIND]) covered = adopt(t, memory, out, out, work);
        for (int i = 0; project && usable && covered && t->m > 1 && i < t->m; i++) {
            const int at = (int)t->moved[i];
            copy(partly, out, t->actions);
            partly[at] = wanted[at];
            if (out[at] != wanted[at] && !adopt(t, memory, partly, out, work))
                approach(t, memory, partly, single, failed_at, out, work);
        }
        for (int turn = 0; project && usable && covered && t->m > 1 && t->fences.count && turn < SIDESTEPS; turn++) {
            sidestep(t->actions, out, wanted, turn, partly);
            cast(t, partly, single, work);
            if (!adopt(t, memory, partly, out, work)) approach(t, memory, partly, single, failed_at, out, work);
        }
    }
    for (int i = 0; i < t->actions; i++) changed |= out[i] != proposal[i];
    copy(ISSUED(memory), out, t->actions);
    return (changed ? PLAN_CHANGED : 0) | (covered && !memory[DOUBT] ? 0 : PLAN_UNCERTIFIED);
}

/* Scales the outputs and disturbances of a measurement, and says whether all are there and of a size that makes sense. */
static inline int read_measurement(const Plans *t, const double *measurement, double *values) {
    int whole = 1;
    for (int i = 0; i < t->p + t->q; i++) {
        values[i] = (measurement[(int)t->picks[i]] - t->zero[i]) / t->unit[i];
        whole &= fabs(values[i]) < HUGE_READING;
        values[i] = capped(values[i]);
    }
    return whole;
}

static inline int outside(const Plans *t, const double *disturbances) {
    int found = 0;
    for (int i = 0; i < t->q; i++) found |= fabs(disturbances[i]) > t->half[i] * (1 + 1e-6);
    return found;
}

/* Fills in the regressors of a plant that rests at these outputs and disturbances. */
static inline void at_rest(const Plans *t, const double *values, double *point, double *work) {
    copy(work, values, t->p);
    for (int i = 0; i < t->m; i++) {
        const double input = dot(t->rest_input + i * (t->p + t->q), values, t->p + t->q);
        work[t->p + i] = clip(input, t->low[t->inputs + i], t->high[t->inputs + i]);
    }
    copy(work + t->p + t->m, values + t->p, t->q);
    for (int i = 0; i < t->n; i++) point[i] = dot(t->rest_state + i * (t->p + t->m + t->q), work, t->p + t->m + t->q);
    copy(point + t->n, work + t->p, t->m + t->q);
}

/* Returns the length of the plan from `point`, or 0. If `own`, the first input is the backup's. */
static inline int plans_probe(const Plans *t, double *point, double width, int own, double *work) {
    if (own) {
        as_action(t, point + t->n, ACTIONS(work));
        follows(t, ACTIONS(work), work);
        back_up(t, t->steering, point, width, 0, ACTIONS(work), work);
        put_action(t, ACTIONS(work), point);
    }
    return roll_out(t, point, width, 0, work);
}

/* Whether the promise holds from a memory that has just been started. */
static inline int plans_covered(const Plans *t, const double *memory, double *work) {
    copy(SPARE(work), NOW(memory), t->size);
    return memory[KNOWN] && !memory[DOUBT] && plans_probe(t, SPARE(work), width_of(t, memory), 1, work);
}

/* Forgets the past, and takes the plant to be at rest. A widened tube stays, and what is known of the sensors. */
static inline void plans_start(const Plans *t, double *memory, const double *measurement, double *work) {
    const double widening = greater(memory[WIDENING], 1);
    zero_out(memory, t->memory_size - SCREEN_SIZE);
    screen_start(SCREEN(memory), t->settling > 0);
    memory[WIDENING] = widening, memory[UNSETTLED] = t->settling;
    as_action(t, t->home + t->n, ISSUED(memory));
    if (!read_measurement(t, measurement, SECOND(work))) return;
    memory[KNOWN] = 1, memory[DOUBT] = outside(t, SECOND(work) + t->p);
    at_rest(t, SECOND(work), NOW(memory), work);
    as_action(t, NOW(memory) + t->n, ISSUED(memory));
}

/* Says which action the plant got before its start, so that a rate limit counts from there. */
static inline void plans_follow_on(const Plans *t, double *memory, const double *action, double *work) {
    copy(ISSUED(memory), action, t->actions);
    if (t->inputs > t->limits) put_action(t, action, work), copy(NOW(memory) + t->p, work + t->n, t->m);
}

/* Returns the largest error as a multiple of the unwidened margin: of this step, and for a measured tube, so far. */
static inline double weigh_error(const Plans *t, double *memory, const double *error, double h, double *work) {
    double *running = RUNNING(memory), worst = 0;
    for (int row = 0; row < t->limits; row++) {
        const double *parts = parts_at(t, 1, row);
        worst = greater(worst, (fabs(limited(t, row, error)) - parts[FIXED] - h * parts[BY_PEAK]) / parts[NOISE]);
    }
    if (t->narrowing == 0 || memory[UNSETTLED]) return worst;
    for (int i = 0; i < t->m; i++) running[t->n + i] = limited(t, t->inputs + i, running);
    predict(t, running, work);
    for (int i = 0; i < t->n; i++) running[i] = work[i] + (i < t->p ? error[i] : 0);
    for (int row = 0; row < t->rows; row++) {
        const double *parts = parts_at(t, t->horizon + 1, row);
        worst = greater(worst, (fabs(limited(t, row, running)) - parts[FIXED]) / parts[NOISE]);
    }
    return worst;
}

/* Says how far scaled `values` lie from the predicted outputs. A disturbance is wild only if it is absurd. */
static inline Miss measure_miss(const Plans *t, const double *values, const double *predicted, double width, double h) {
    Miss miss = {0, 0, 0};
    for (int i = 0; i < t->p; i++) {
        const double *parts = parts_at(t, 1, own_row(t, i));
        const double allowed = width * parts[NOISE] + parts[FIXED] + h * parts[BY_PEAK];
        add_miss(&miss, values[i] - predicted[i], greater(t->gate_factor * allowed, t->gate_floor));
    }
    for (int i = 0; i < t->q; i++) {
        const double past_its_range = fabs(values[t->p + i]) / t->half[i] - 1;
        add_miss(&miss, past_its_range < 0 ? 0 : past_its_range, SCREEN_ABSURD);
    }
    return miss;
}

/* Moves the kept plan on, and says whether the plant is still within its tube. */
static inline int in_tube(const Plans *t, double *memory, double *work) {
    double *plan = KEPT(memory);
    advance(t, plan, work, 0);
    for (int i = 0; i < t->n; i++) work[i] = NOW(memory)[i] - POINT(plan)[i];
    for (int row = 0; row < t->rows; row++)
        if (fabs(limited(t, row, work)) > margin(parts_at(t, plan[AGE], row), plan[WIDTH], plan[PEAK], plan[FADED])) return 0;
    return 1;
}

/* Takes the action that the plant got and the measurement that followed, and returns what to add to the step's code. */
static inline int plans_observe(const Plans *t, double *memory, const double *action, const double *measurement, double *work) {
    double *now = NOW(memory), *values = SECOND(work), *next = TRIAL(work), *disturbances = now + t->n + t->m;
    int code = 0, overruled = 0, jumped = 0;
    for (int i = 0; i < t->safe_count; i++)
        if (dot(t->safe_rows + i * t->states, measurement, t->states) > t->safe_bounds[i]) code = PLAN_VIOLATION;
    if (!memory[KNOWN]) {
        plans_start(t, memory, measurement, work);
        plans_follow_on(t, memory, action, work);
        return code;
    }
    put_action(t, ISSUED(memory), work);
    put_action(t, action, now);
    copy(ISSUED(memory), action, t->actions);
    if (t->fences.joints && (put_box(t, now, work), !joints_clear(&t->fences, VALUES(work), MARGINS(work)))) code = PLAN_VIOLATION;
    for (int i = 0; i < t->m; i++) overruled |= !(fabs(now[t->n + i] - work[t->n + i]) <= t->rounding[i] / 2);
    const double h = greater(leverage(t, now) - t->usual_leverage, 0), width = width_of(t, memory);
    int blind = !read_measurement(t, measurement, values);
    predict(t, now, next);
    const int verdict = screen_reading(SCREEN(memory), measure_miss(t, values, next, width, h), memory[HAS_PLAN] > 0);
    if (verdict == READING_RESTARTS || verdict == READING_PERSISTS) {
        plans_start(t, memory, measurement, work);
        plans_follow_on(t, memory, action, work);
        return code | (verdict == READING_PERSISTS ? CODE_PERSISTED : CODE_REJECTED);
    }
    if (verdict == READING_REJECTED) {
        for (int i = 0; i < t->p + t->q; i++) values[i] = NAN;
        blind = 1;
        code |= CODE_REJECTED;
    }
    const int unsure = blind || memory[BLIND] || memory[UNSETTLED];
    /* A missing value is replaced by its prediction. `values` goes on as the error of the prediction. */
    for (int i = 0; i < t->p; i++) next[i] += values[i] = isnan(values[i]) ? 0 : values[i] - next[i];
    for (int i = 0; i < t->q; i++) {
        if (isnan(values[t->p + i])) continue;
        jumped |= fabs(values[t->p + i] - disturbances[i]) > t->rate[i] * (1 + 1e-6) + 1e-6;
        disturbances[i] = values[t->p + i];
    }
    copy(now, next, t->n);
    if (t->fences.count && (put_box(t, now, work), !states_clear(&t->fences, VALUES(work), MARGINS(work)))) code |= PLAN_VIOLATION;
    const double error = weigh_error(t, memory, values, h, work);
    const int strayed = memory[HAS_PLAN] && !in_tube(t, memory, work) && !blind, broken = jumped || outside(t, disturbances);
    if (strayed || overruled || broken) memory[HAS_PLAN] = 0;
    memory[DOUBT] = blind ? lesser(memory[DOUBT] + 2, t->settling + 1) : greater(memory[DOUBT] - 1, broken);
    if (!blind) memory[WIDENING] = 1 + (memory[WIDENING] - 1) * t->narrowing;
    if (overruled || broken) code |= PLAN_UNCERTIFIED;
    if (!unsure) {
        code |= (error > width ? PLAN_EXCEEDED : 0) | (strayed && !overruled && !broken ? PLAN_EXIT : 0);
        if (error > width) memory[WIDENING] = lesser(1.2 * error, t->most_widening);
    } else if (error > width) { /* The guess of the past was wrong, which says nothing against the model. */
        code |= PLAN_UNCERTIFIED;
        memory[DOUBT] = greater(memory[DOUBT], memory[UNSETTLED] - 1);
    }
    memory[UNSETTLED] = blind ? t->settling : greater(memory[UNSETTLED] - 1, 0), memory[BLIND] = blind;
    return code;
}
#endif

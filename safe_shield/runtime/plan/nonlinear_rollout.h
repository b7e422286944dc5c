/* Rolls a backup out on a model with nonlinear terms, within a tube of first order. See docs/nonlinear.md. */
#ifndef SAFE_SHIELD_PLAN_NONLINEAR_ROLLOUT_H
#define SAFE_SHIELD_PLAN_NONLINEAR_ROLLOUT_H
#include "terms.h"
#include "fences.h"

/* A kept plan has already used some of its margins, as it may. So that ordinary noise does not fail it when it is checked
 * again, the next step's errors count by the first share (as one of two that add in quadrature), and later ones by the
 * second. It is checked at every step, so each check need only look so many steps ahead. */
#define RECHECKED_NEXT REAL(0.7)
#define RECHECKED_LATER REAL(0.25)
enum { RECHECKED_STEPS = 20 };
#define TINY BY_PRECISION(1e-300, 1e-30)

/* Lays out the signals that the fences take, with the margins in `around`: the outputs, the cosine and the sine of each
 * angle that comes as a pair, and the inputs. */
static inline void tube_box(const Tables *t, Run *run, const real *point) {
    int at = t->p;
    copy(run->values, point, t->p);
    copy(run->margins, run->around, t->p);
    for (int i = 0; i < t->p && t->pairs; i++) {
        if (t->sines[i] < 0) continue;
        const real angle = t->zero[i] + t->unit[i] * point[i];
        const real width = t->unit[i] * run->around[i];
        const real both[2] = {cos(angle), sin(angle)};
        for (int k = 0; k < 2; k++) {
            const real change = fabs(both[1 - k]) * width + width * width / 2;
            const real low = greater(both[k] - change, -1);
            const real high = lesser(both[k] + change, 1);
            run->values[at] = (low + high) / 2;
            run->margins[at] = (high - low) / 2;
            at += 1;
        }
    }
    copy(run->values + at, point + t->n, t->m);
    zero_out(run->margins + at, t->m);
}

static inline int keeps_state_limits(const Tables *t, Run *run, const real *point) {
    for (int i = 0; i < t->p; i++)
        if (!(point[i] - run->around[i] >= t->low[i] && point[i] + run->around[i] <= t->high[i])) return 0;
    if (!t->fence_count) return 1;
    tube_box(t, run, point);
    return states_clear(t, run);
}

static inline int keeps_joint_limits(const Tables *t, Run *run, const real *point) {
    if (!t->joint_count) return 1;
    tube_box(t, run, point);
    return joints_clear(t, run);
}

/* What settles an input of the backup. */
enum { FREE, AT_LIMIT, AT_RATE, AT_JOINT };

/* What a backup did at one point, from which its feedback follows. */
typedef struct {
    real curvature[MOST_INPUTS * MOST_INPUTS];
    real room[MOST_INPUTS];
    int settled[MOST_INPUTS];
    const real *joint[MOST_INPUTS];
} Choice;

/* Solves `curvature x = right` in place, for the inputs that are FREE. Each other row of `right` is its own answer. */
static inline void solve_free(int m, const Choice *choice, real *right, int columns) {
    real rows[MOST_INPUTS * MOST_INPUTS];
    for (int i = 0; i < m; i++)
        for (int j = 0; j < m; j++) rows[i * m + j] = choice->settled[i] ? (real)(i == j) : choice->curvature[i * m + j];
    for (int k = 0; k < m; k++) {
        const real scale = 1 / rows[k * m + k];
        for (int j = 0; j < m; j++) rows[k * m + j] *= scale;
        for (int j = 0; j < columns; j++) right[k * columns + j] *= scale;
        for (int i = 0; i < m; i++) {
            if (i == k) continue;
            const real share = rows[i * m + k];
            for (int j = 0; j < m; j++) rows[i * m + j] -= share * rows[k * m + j];
            for (int j = 0; j < columns; j++) right[i * columns + j] -= share * right[k * columns + j];
        }
    }
}

/* Minimises a quadratic cost within a box: holds the input that passes its range furthest, and solves again. */
static inline void solve_within(const Tables *t, Choice *choice, const real *descent, const real *low, const real *high,
                                real *change) {
    for (int round = 0; round < t->m; round++) {
        real furthest = 0;
        int worst = -1;
        for (int k = 0; k < t->m; k++)
            if (!choice->settled[k]) change[k] = descent[k];
        solve_free(t->m, choice, change, 1);
        for (int k = 0; k < t->m; k++) {
            choice->room[k] = lesser(change[k] - low[k], high[k] - change[k]);
            if (choice->settled[k] || !(choice->room[k] < furthest)) continue;
            furthest = choice->room[k];
            worst = k;
        }
        if (worst < 0) return;
        change[worst] = clip(change[worst], low[worst], high[worst]);
        choice->settled[worst] = fabs(change[worst]) == t->input_rate[worst] ? AT_RATE : AT_LIMIT;
    }
}

/* Returns the nearest input that a discrete action has. */
static inline real nearest_level(const Tables *t, int k, real input) {
    const real rest = t->rest_action[t->moved[k]];
    return (floor(rest + t->action_unit[k] * input + REAL(0.5)) - rest) / t->action_unit[k];
}

/* Puts into `point` the inputs that minimise a backup's cost of the next state, by one Gauss-Newton step. */
static inline void steer(const Tables *t, Run *run, int backup, real *point, Choice *choice) {
    const int n = t->n;
    const int m = t->m;
    const real *equilibrium = t->equilibria + backup * t->size;
    const real *cost = t->costs + backup * n * n;
    const real *by_input = run->jacobian + n * n;
    real *inputs = point + n;
    real low[MOST_INPUTS];
    real high[MOST_INPUTS];
    real descent[MOST_INPUTS];
    real change[MOST_INPUTS] = {0};
    copy(inputs, t->rated ? point + t->p : equilibrium + n, m);
    take_factors(t, run, point, 0);
    predict(t, run, point, n, run->offset);
    for (int i = 0; i < n; i++) run->offset[i] = wrapped(t, i, run->offset[i] - equilibrium[i]);
    for (int k = 0; k < m; k++) {
        real *weighted = run->weighted + k * n;
        for (int i = 0; i < n; i++) weighted[i] = dot(cost + i * n, by_input + k * n, n);
        for (int j = 0; j < m; j++) choice->curvature[k * m + j] = dot(weighted, by_input + j * n, n);
        choice->curvature[k * m + k] += t->efforts[backup * m + k];
        choice->settled[k] = FREE;
        descent[k] = -dot(weighted, run->offset, n);
        low[k] = clip(-t->input_rate[k], t->input_low[k] - inputs[k], t->input_high[k] - inputs[k]);
        high[k] = clip(t->input_rate[k], t->input_low[k] - inputs[k], t->input_high[k] - inputs[k]);
    }
    solve_within(t, choice, descent, low, high, change);
    for (int k = 0; k < m; k++) {
        low[k] += inputs[k];
        high[k] += inputs[k];
        inputs[k] = clip(inputs[k] + change[k], low[k], high[k]);
        if (t->discrete) inputs[k] = nearest_level(t, k, inputs[k]);
    }
    if (!t->joint_count) return;
    tube_box(t, run, point);
    for (int k = 0; k < m; k++) {
        choice->joint[k] = yield_to_joints(t, run, k, low[k], high[k]);
        if (choice->joint[k]) choice->settled[k] = AT_JOINT;
        inputs[k] = run->values[t->fence_width - m + k];
    }
}

/* Puts into `point` the inputs of a manoeuvre that is so many steps old. Returns 0 once it is over. */
static inline int follow_manoeuvre(const Tables *t, int manoeuvre, int age, real *point) {
    if (!t->manoeuvre_count) return 0;
    const real *first = t->manoeuvres + manoeuvre * 2 * (t->m + 1);
    const real *second = first + t->m + 1;
    const real *inputs = ((real)age < first[0] ? first : second) + 1;
    if ((real)age >= first[0] + second[0]) return 0;
    for (int k = 0; k < t->m; k++) {
        const real last = point[t->p + k];
        point[t->n + k] = t->rated ? clip(inputs[k], last - t->input_rate[k], last + t->input_rate[k]) : inputs[k];
    }
    return 1;
}

/* The most that `row` can make of the error of the state. */
static inline real tube_along(const Tables *t, const Run *run, const real *row) {
    real variance = 0;
    real bias = 0;
    for (int i = 0; i < t->n; i++) variance += row[i] * dot(run->covariance + i * t->n, row, t->n);
    for (int j = 0; j < t->p + t->q; j++) bias += fabs(dot(run->drift + j * t->n, row, t->n));
    return sqrt(greater(variance, 0)) + bias;
}

/* The derivative of an input by an entry of the state, before the other inputs are solved for. */
static inline real own_gain(const Tables *t, const Run *run, int backup, const Choice *choice, int k, int entry) {
    const int is_last_input = t->rated && entry == t->p + k;
    if (choice->settled[k] == FREE) {
        const real anchored = is_last_input ? t->efforts[backup * t->m + k] : 0;
        return anchored - dot(run->weighted + k * t->n, run->jacobian + entry * t->n, t->n);
    }
    if (choice->settled[k] == AT_JOINT)
        return entry < t->p ? -choice->joint[k][entry] / choice->joint[k][t->fence_width - t->m + k] : 0;
    return choice->settled[k] == AT_RATE && is_last_input ? 1 : 0;
}

/* Adds the backup's feedback to the Jacobian by the state. It counts only as far as the inputs have room for it. */
static inline void close_loop(const Tables *t, Run *run, int backup, const Choice *choice) {
    const int n = t->n;
    if (t->m == 1 && choice->settled[0] == AT_LIMIT) return;
    for (int k = 0; k < t->m; k++)
        for (int j = 0; j < n; j++) run->gain[k * n + j] = own_gain(t, run, backup, choice, k, j);
    solve_free(t->m, choice, run->gain, n);
    for (int k = 0; k < t->m; k++) {
        real *gain = run->gain + k * n;
        if (choice->settled[k] == AT_LIMIT) continue;
        if (choice->settled[k] == FREE) {
            /* With a rate limit, what the room bounds is the change of the input. */
            if (t->rated) gain[t->p + k] -= 1;
            const real share = lesser(choice->room[k] / (tube_along(t, run, gain) + TINY), 1);
            for (int j = 0; j < n; j++) gain[j] *= share;
            if (t->rated) gain[t->p + k] += 1;
        }
        for (int j = 0; j < n; j++)
            for (int i = 0; i < n; i++) run->jacobian[j * n + i] += gain[j] * run->jacobian[(n + k) * n + i];
    }
}

/* Writes `from @ jacobian`, for so many rows. */
static inline void carry(int n, int rows, const real *restrict from, const real *restrict jacobian, real *restrict to) {
    for (int row = 0; row < rows; row++) {
        real *sums = to + row * n;
        for (int i = 0; i < n; i++) sums[i] = from[row * n] * jacobian[i];
        for (int j = 1; j < n; j++)
            for (int i = 0; i < n; i++) sums[i] += from[row * n + j] * jacobian[j * n + i];
    }
}

/* Carries the tube through the Jacobian J: covariance = J' covariance J, and drift = drift J. */
static inline void carry_tube(const Tables *t, Run *run) {
    const int n = t->n;
    carry(n, n, run->covariance, run->jacobian, run->product);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) {
            const real swapped = run->product[i * n + j];
            run->product[i * n + j] = run->product[j * n + i];
            run->product[j * n + i] = swapped;
        }
    carry(n, n, run->product, run->jacobian, run->covariance);
    carry(n, t->p + t->q, run->drift, run->jacobian, run->product);
    copy(run->drift, run->product, (t->p + t->q) * n);
}

/* Adds one step's error to the tube, and writes its margins. Noise adds in quadrature, and bias in full. */
static inline void widen_tube(const Tables *t, Run *run, real width) {
    const int n = t->n;
    for (int k = 0; k < t->p; k++) {
        const real *direction = t->directions + k * n;
        const real variance = width * width * run->noise[k] * run->noise[k];
        for (int i = 0; i < n; i++) {
            if (direction[i] == 0) continue;
            run->drift[k * n + i] += width * direction[i] * run->bias[k];
            for (int j = 0; j < n; j++) run->covariance[i * n + j] += variance * direction[i] * direction[j];
        }
    }
    for (int i = 0; i < t->p; i++) {
        run->around[i] = sqrt(greater(run->covariance[i * n + i], 0));
        for (int j = 0; j < t->p + t->q; j++) run->around[i] += fabs(run->drift[j * n + i]);
    }
}

/* Adds to the tube what the disturbances of this step may do, and moves them on to the middle of their next range. */
static inline void disturb(const Tables *t, Run *run, const real *first, int age) {
    for (int j = 0; j < t->q; j++) {
        const int signal = t->n + t->m + j;
        const real half_width = disturbance_range(t, j, first[j], (real)age - 1, run->point + signal);
        for (int i = 0; i < t->n; i++) run->drift[(t->p + j) * t->n + i] += half_width * run->jacobian[signal * t->n + i];
        disturbance_range(t, j, first[j], (real)age, run->point + signal);
    }
}

static inline real cost_length(const Tables *t, int backup, const real *x) {
    const real *cost = t->costs + backup * t->n * t->n;
    real total = 0;
    for (int i = 0; i < t->n; i++) total += x[i] * dot(cost + i * t->n, x, t->n);
    return sqrt(greater(total, 0));
}

static inline real distance_to_rest(const Tables *t, Run *run, int backup, const real *point) {
    for (int i = 0; i < t->n; i++) run->offset[i] = wrapped(t, i, point[i] - t->equilibria[backup * t->size + i]);
    return cost_length(t, backup, run->offset);
}

/* Whether the whole tube about `point` lies within `level` of a backup's equilibrium, as its cost measures. */
static inline int in_terminal_set(const Tables *t, Run *run, int backup, const real *point, real level) {
    real left = level - distance_to_rest(t, run, backup, point);
    if (!(left > 0)) return 0;
    for (int j = 0; j < t->p + t->q; j++) left -= cost_length(t, backup, run->drift + j * t->n);
    return left >= sqrt(greater(dot(t->costs + backup * t->n * t->n, run->covariance, t->n * t->n), 0));
}

static inline int stands_still(const Tables *t, const real *point, const real *next) {
    for (int i = 0; i < t->n; i++)
        if (!(fabs(wrapped(t, i, next[i] - point[i])) <= t->standstill[i])) return 0;
    return 1;
}

static inline int stands_clear(const Tables *t, Run *run, const real *point) {
    for (int i = 0; i < t->p; i++) run->around[i] += t->clearance[i];
    return keeps_state_limits(t, run, point);
}

/* A plan to try. */
typedef struct {
    int backup;
    real level;
    real width;    /* the factor on the bounds of the errors */
    int own_start; /* whether the first inputs are the plan's own, and not those of its starting point */
    int manoeuvre; /* 1 more than the manoeuvre that comes before the backup, or 0 */
    int manoeuvre_age;
    int outside;   /* whether it starts outside the limits, so that they count only once it is within them */
    int recheck;
    int preview;
    real *path;    /* gets the outputs, unless it is NULL */
} Trial;

static inline Trial trial_of(const Tables *t, int backup, real width) {
    const Trial trial = {backup, t->levels[backup], width, 0, 0, 0, 0, 0, 0, NULL};
    return trial;
}

/* Returns the length of the plan from `start`, or 0 if it does not fit. */
VECTORISED static int roll_out(const Tables *t, Run *run, const real *start, Trial trial) {
    real *point = run->point;
    const real earliest_end = steps_to_spread(t, start + t->n + t->m);
    Choice choice;
    int circled = 0;
    copy(point, start, t->size);
    zero_out(run->around, t->p);
    zero_out(run->covariance, t->n * t->n);
    zero_out(run->drift, (t->p + t->q) * t->n);
    for (int age = 1; age <= t->horizon && run->budget > 0; age++) {
        const int own = trial.own_start || age > 1;
        const int steered = own && !(trial.manoeuvre && follow_manoeuvre(t, trial.manoeuvre - 1, trial.manoeuvre_age + age - 1, point));
        const real share = !trial.recheck ? 1 : age > 1 ? RECHECKED_LATER : RECHECKED_NEXT;
        run->budget -= 1;
        run->failed_at = age;
        if (steered) steer(t, run, trial.backup, point, &choice);
        if (!keeps_joint_limits(t, run, point)) return 0;
        take_factors(t, run, point, steered ? t->n : 0);
        predict(t, run, point, 0, run->next);
        if (!bound_errors(t, run, point, run->next)) return 0;
        if (steered && age > 1) close_loop(t, run, trial.backup, &choice);
        if (age > 1) carry_tube(t, run);
        disturb(t, run, start + t->n + t->m, age);
        widen_tube(t, run, trial.width * share);
        circled += steered;
        const int stopped = t->lap ? circled >= t->lap : t->stops && steered && stands_still(t, point, run->next);
        copy(point, run->next, t->n);
        if (trial.path) copy(trial.path + (age - 1) * t->p, point, t->p);
        if (keeps_state_limits(t, run, point)) trial.outside = 0;
        else if (!trial.outside) return 0;
        if (t->lap && steered && !stands_clear(t, run, point)) return 0;
        if (age == trial.preview || (trial.recheck && age == RECHECKED_STEPS)) return age;
        if ((real)age < earliest_end) continue;
        if (stopped) return t->lap || stands_clear(t, run, point) ? age : 0;
        if (!t->stops && in_terminal_set(t, run, trial.backup, point, trial.level)) return age;
    }
    return 0;
}
#endif

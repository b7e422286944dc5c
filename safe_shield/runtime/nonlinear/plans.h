/* The arithmetic of a plan shield with a nonlinear model: C99, with no allocation. tables.py says what each table holds,
 * and docs/nonlinear.md derives it. A point is the scaled states, the last inputs if they have a rate limit, and the
 * inputs. Jacobians and gains are stored with a row for each signal that they are taken by, or for each input. */
#ifndef SAFE_SHIELD_NONLINEAR_PLANS_H
#define SAFE_SHIELD_NONLINEAR_PLANS_H
#include "../fences.h"

enum { PLAN_HEADER = 21, MOST_INPUTS = 4, MOST_STATES = 16, MOST_SIGNALS = 40, NEAREST = 2, MOST_TRIED = 16 };
enum { POWER, HINGE, COSINE, SINE, ROOT, STEP };  /* terms.py */
enum { FREE, AT_LIMIT, AT_RATE, AT_JOINT };       /* what settles an input of the backup */
/* A kept plan has already used some of its margins, as it may. So that ordinary noise does not fail it when it is checked
 * again, the next step's errors count by the first share (as one of two that add in quadrature), and later ones by the
 * second. It is checked at every step, so each check need only look so many steps ahead. */
#define RECHECKED_NEXT 0.7
#define RECHECKED_LATER 0.25
enum { RECHECKED_STEPS = 20 };

typedef struct {
    int n, carried, m, pairs, factors, terms, nodes, regions, backups, general, local, horizon, states, actions, safe_count;
    double usual_leverage, most_leverage, narrowing, most_widening, gate_factor, gate_floor;
    const double *picks, *sines, *zero, *unit, *periodic, *kept, *low, *high, *moved, *rest_action, *action_unit,
        *action_low, *action_high, *action_rate, *input_low, *input_high, *input_rate, *safe_rows, *safe_bounds, *factor,
        *term, *coefficients, *whiten, *node, *directions, *bounds, *lasting, *homes, *costs, *efforts, *levels;
    Fences fences;
    int q, size, memory_size, work_size; /* `carried` counts the states and the last inputs; `q` is always 0 */
} Plans;

/* A memory holds its scalars, the kept backup, the point, the last action, and the screen of its readings. */
#define KEPT(memory) ((memory)[MEMORY_SCALARS])
#define NOW(memory) ((memory) + MEMORY_SCALARS + 1)
#define ISSUED(memory) (NOW(memory) + t->size)
#define SCREEN(memory) (ISSUED(memory) + t->actions)
/* The work array: the factors and their slopes, the terms, a Jacobian, the tube's covariance and its response to bias,
 * two more matrices, the bounds of an action, and three actions. */
#define SLOPES(work) ((work) + t->factors)
#define TERMS(work) (SLOPES(work) + t->factors)
#define JACOBIAN(work) (TERMS(work) + t->terms)
#define SPREAD(work) (JACOBIAN(work) + t->size * t->carried)
#define DRIFT(work) (SPREAD(work) + t->carried * t->carried)
#define GAIN(work) (DRIFT(work) + t->carried * t->carried)
#define PRODUCT(work) (GAIN(work) + t->m * t->carried)
#define BOUNDS(work) (PRODUCT(work) + t->carried * t->carried)
#define ACTIONS(work) (BOUNDS(work) + 2 * t->actions)

/* Points `t` into packed tables, and returns their length. */
static inline long plans_open(Plans *t, const double *packed) {
    int *counts[] = {&t->n,       &t->carried, &t->m,     &t->pairs,   &t->factors, &t->terms,   &t->nodes,     &t->regions,
                     &t->backups, &t->general, &t->local, &t->horizon, &t->states,  &t->actions, &t->safe_count};
    double *scalars[] = {&t->usual_leverage, &t->most_leverage, &t->narrowing,
                         &t->most_widening,  &t->gate_factor,   &t->gate_floor};
    const double *at = packed;
    for (unsigned i = 0; i < sizeof counts / sizeof *counts; i++) *counts[i] = (int)*at++;
    for (unsigned i = 0; i < sizeof scalars / sizeof *scalars; i++) *scalars[i] = *at++;
    const long n = t->n, m = t->m, c = t->carried, size = t->size = t->carried + t->m;
    t->q = 0, t->memory_size = MEMORY_SCALARS + 1 + t->size + t->actions + SCREEN_SIZE;
    t->work_size = 2 * t->factors + t->terms + (t->size + 3 * t->carried + t->m) * t->carried + 5 * t->actions;
#define TAKE(name, count) (t->name = at, at += (count))
    TAKE(picks, n), TAKE(sines, n), TAKE(zero, n), TAKE(unit, n), TAKE(periodic, c), TAKE(kept, n), TAKE(low, n);
    TAKE(high, n), TAKE(moved, m), TAKE(rest_action, t->actions), TAKE(action_unit, m), TAKE(action_low, t->actions);
    TAKE(action_high, t->actions), TAKE(action_rate, t->actions), TAKE(input_low, m), TAKE(input_high, m);
    TAKE(input_rate, m), TAKE(safe_rows, t->safe_count * t->states), TAKE(safe_bounds, t->safe_count);
    TAKE(factor, 4 * t->factors), TAKE(term, 5 * t->terms), TAKE(coefficients, t->terms * n), TAKE(whiten, BANDED(t->terms));
    TAKE(node, 4 * t->nodes), TAKE(directions, n * n), TAKE(bounds, t->regions * n), TAKE(lasting, n);
    TAKE(homes, t->backups * size), TAKE(costs, t->backups * c * c), TAKE(efforts, t->backups * m), TAKE(levels, t->backups);
#undef TAKE
    return (long)(fences_open(&t->fences, at) - packed);
}

static inline double wrapped(const Plans *t, int i, double value) {
    return t->periodic[i] ? value - 2 * floor(value / 2 + 0.5) : value;
}

/* Works out the factors of the signals from `first` on, and their slopes. */
static inline void take_factors(const Plans *t, const double *point, int first, double *work) {
    for (int k = 0; k < t->factors; k++) {
        const double *factor = t->factor + 4 * k, a = factor[2];
        if (factor[0] < first) continue;
        const double x = a * point[(int)factor[0]], v = x + factor[3];
        double value, slope = 1;
        switch ((int)factor[1]) {
        case POWER:
            for (int power = 1; power < (int)factor[3]; power++) slope *= x;
            value = slope * x, slope *= factor[3];
            break;
        case HINGE: value = greater(v, 0), slope = v > 0; break;
        case COSINE: value = cos(v), slope = -sin(v); break;
        case SINE: value = sin(v), slope = cos(v); break;
        case ROOT: value = sqrt(greater(v, 0) + 1e-3), slope = (v > 0) * 0.5 / value; break;
        default: value = tanh(v), slope = 1 - value * value;
        }
        work[k] = value, SLOPES(work)[k] = a * slope;
    }
}

/* Writes the next state from the factors in `work`, and its derivatives by the signals from `first` on. */
static inline void predict(const Plans *t, const double *point, int first, double *next, double *work) {
    const int n = t->n, c = t->carried;
    double *jacobian = JACOBIAN(work);
    zero_out(jacobian + first * c, (t->size - first) * c);
    for (int i = 0; i < n; i++) next[i] = t->kept[i] * point[i];
    for (int i = first; i < n; i++) jacobian[i * c + i] = t->kept[i];
    for (int i = n; i < c; i++) next[i] = point[c + i - n], jacobian[(c + i - n) * c + i] = 1;
    for (int k = 0; k < t->terms; k++) {
        const double *term = t->term + 5 * k, *weights = t->coefficients + k * n;
        const int count = (int)term[0];
        double before[5] = {1}, after = 1;
        for (int j = 0; j < count; j++) before[j + 1] = before[j] * work[(int)term[j + 1]];
        TERMS(work)[k] = before[count];
        for (int i = 0; i < n; i++) next[i] += weights[i] * before[count];
        for (int j = count - 1; j >= 0; j--) {
            const int factor = (int)term[j + 1], signal = (int)t->factor[4 * factor];
            const double slope = before[j] * after * SLOPES(work)[factor];
            for (int i = 0; i < n && signal >= first; i++) jacobian[signal * c + i] += weights[i] * slope;
            after *= work[factor];
        }
    }
    for (int i = 0; i < n; i++) next[i] = wrapped(t, i, next[i]);
}

/* Writes the bounds on the error of the last prediction, as error_map.py does, and says whether the log speaks for it. */
static inline int bound_errors(const Plans *t, const double *point, const double *next, double *noise, double *bias, double *work) {
    const double h = sqrt(squared_length(t->whiten, TERMS(work), t->terms)), far = greater(h / t->usual_leverage, 1);
    const double *node = t->node;
    for (int at; (at = (int)node[0]) >= 0;) {
        const double value = at < t->size ? point[at] : at < t->size + t->n ? next[at - t->size] : h;
        node = t->node + 4 * (int)node[value <= node[1] ? 2 : 3];
    }
    for (int i = 0; i < t->n; i++) {
        noise[i] = t->bounds[(int)node[2] * t->n + i];
        bias[i] = noise[i] * (t->lasting[i] * far * sqrt(far) + 0.65 * h + 0.3 * (far - 1));
    }
    return h <= t->most_leverage;
}

/* Lays out the signals that the fences take. `around` holds a margin for each state; the inputs get none. */
static inline void put_box(const Plans *t, const double *point, const double *around, double *values, double *margins) {
    int at = t->n;
    copy(values, point, t->n), copy(margins, around, t->n);
    for (int i = 0; i < t->n && t->pairs; i++) {
        if (t->sines[i] < 0) continue;
        const double angle = t->zero[i] + t->unit[i] * point[i], width = t->unit[i] * around[i];
        const double both[2] = {cos(angle), sin(angle)};
        for (int k = 0; k < 2; k++, at++) {
            const double change = fabs(both[1 - k]) * width + width * width / 2;
            const double low = greater(both[k] - change, -1), high = lesser(both[k] + change, 1);
            values[at] = (low + high) / 2, margins[at] = (high - low) / 2;
        }
    }
    copy(values + at, point + t->carried, t->m), zero_out(margins + at, t->m);
}

static inline int within_limits(const Plans *t, const double *point, const double *around, int states, int joints) {
    double values[MOST_SIGNALS], margins[MOST_SIGNALS];
    for (int i = 0; i < t->n && states; i++)
        if (!(point[i] - around[i] >= t->low[i] && point[i] + around[i] <= t->high[i])) return 0;
    if (!t->fences.count) return 1;
    put_box(t, point, around, values, margins);
    return (!states || states_clear(&t->fences, values, margins)) && (!joints || joints_clear(&t->fences, values, margins));
}

/* Solves `matrix x = right` in place, for the rows that are FREE. Each other row of `right` is already its answer. */
static inline void solve_free(int m, const double *matrix, const int *settled, double *right, int columns) {
    double rows[MOST_INPUTS * MOST_INPUTS];
    for (int i = 0; i < m; i++)
        for (int j = 0; j < m; j++) rows[i * m + j] = settled[i] ? i == j : matrix[i * m + j];
    for (int k = 0; k < m; k++) {
        const double scale = 1 / rows[k * m + k];
        for (int j = 0; j < m; j++) rows[k * m + j] *= scale;
        for (int j = 0; j < columns; j++) right[k * columns + j] *= scale;
        for (int i = 0; i < m; i++) {
            const double share = rows[i * m + k];
            for (int j = 0; j < m && i != k; j++) rows[i * m + j] -= share * rows[k * m + j];
            for (int j = 0; j < columns && i != k; j++) right[i * columns + j] -= share * right[k * columns + j];
        }
    }
}

/* What a backup did at one point, from which its feedback follows. */
typedef struct {
    double pull[MOST_INPUTS * MOST_STATES], curvature[MOST_INPUTS * MOST_INPUTS], room[MOST_INPUTS];
    int settled[MOST_INPUTS];
    const double *joint[MOST_INPUTS];
} Choice;

/* Puts a backup's inputs into `point`, and leaves the factors of its state in `work`. */
static inline void steer(const Plans *t, int backup, double *point, const double *around, Choice *choice, double *work) {
    const int n = t->n, c = t->carried, m = t->m;
    const double *home = t->homes + backup * t->size, *cost = t->costs + backup * c * c, *by_input = JACOBIAN(work) + c * c;
    double *input = point + c, miss[MOST_STATES], low[MOST_INPUTS], high[MOST_INPUTS], slope[MOST_INPUTS], step[MOST_INPUTS];
    copy(input, c > n ? point + n : home + c, m);
    take_factors(t, point, 0, work);
    predict(t, point, c, miss, work);
    for (int i = 0; i < c; i++) miss[i] = wrapped(t, i, miss[i] - home[i]);
    for (int k = 0; k < m; k++) {
        for (int i = 0; i < c; i++) choice->pull[k * c + i] = dot(cost + i * c, by_input + k * c, c);
        for (int j = 0; j < m; j++)
            choice->curvature[k * m + j] = dot(choice->pull + k * c, by_input + j * c, c) + (j == k) * t->efforts[backup * m + k];
        slope[k] = -dot(choice->pull + k * c, miss, c), choice->settled[k] = FREE, step[k] = 0;
        low[k] = clip(-t->input_rate[k], t->input_low[k] - input[k], t->input_high[k] - input[k]);
        high[k] = clip(t->input_rate[k], t->input_low[k] - input[k], t->input_high[k] - input[k]);
    }
    /* Hold the input that passes its range furthest, and solve again for the others. */
    for (int round = 0, worst = 0; round < m && worst >= 0; round++) {
        double furthest = 0;
        for (int k = 0; k < m; k++) step[k] = choice->settled[k] ? step[k] : slope[k];
        solve_free(m, choice->curvature, choice->settled, step, 1);
        worst = -1;
        for (int k = 0; k < m; k++) {
            choice->room[k] = lesser(step[k] - low[k], high[k] - step[k]);
            if (!choice->settled[k] && choice->room[k] < furthest) furthest = choice->room[k], worst = k;
        }
        if (worst < 0) break;
        step[worst] = clip(step[worst], low[worst], high[worst]);
        choice->settled[worst] = fabs(step[worst]) == t->input_rate[worst] ? AT_RATE : AT_LIMIT;
    }
    for (int k = 0; k < m; k++) low[k] += input[k], high[k] += input[k], input[k] = clip(input[k] + step[k], low[k], high[k]);
    if (!t->fences.joints) return;
    double values[MOST_SIGNALS], margins[MOST_SIGNALS];
    put_box(t, point, around, values, margins);
    for (int k = 0, at = t->fences.width - m; k < m; k++, at++) {
        if ((choice->joint[k] = yield_to_joints(&t->fences, values, margins, at, low[k], high[k]))) choice->settled[k] = AT_JOINT;
        input[k] = values[at];
    }
}

/* The most that `row` can make of the error of the state. */
static inline double reach(const Plans *t, const double *row, const double *work) {
    const int c = t->carried;
    double variance = 0, bias = 0;
    for (int i = 0; i < c; i++) variance += row[i] * dot(SPREAD(work) + i * c, row, c);
    for (int j = 0; j < t->n; j++) bias += fabs(dot(DRIFT(work) + j * c, row, c));
    return sqrt(greater(variance, 0)) + bias;
}

/* Adds the backup's feedback to the Jacobian by the state. It counts only as far as the inputs have room for it. */
static inline void close_loop(const Plans *t, int backup, const Choice *choice, double *work) {
    const int n = t->n, c = t->carried, m = t->m;
    double *jacobian = JACOBIAN(work), *gain = GAIN(work);
    for (int k = 0; k < m; k++)
        for (int j = 0; j < c; j++) {
            const int last = c > n && j == n + k, how = choice->settled[k];
            if (how == FREE) gain[k * c + j] = last * t->efforts[backup * m + k] - dot(choice->pull + k * c, jacobian + j * c, c);
            else if (how == AT_JOINT) gain[k * c + j] = j < n ? -choice->joint[k][j] / choice->joint[k][t->fences.width - m + k] : 0;
            else gain[k * c + j] = how == AT_RATE && last;
        }
    solve_free(m, choice->curvature, choice->settled, gain, c);
    for (int k = 0; k < m; k++) {
        double *row = gain + k * c;
        if (choice->settled[k] == AT_LIMIT) continue;
        if (choice->settled[k] == FREE) {
            /* With a rate limit, what the room bounds is the change of the input. */
            if (c > n) row[n + k] -= 1;
            const double share = lesser(choice->room[k] / (reach(t, row, work) + 1e-300), 1);
            for (int j = 0; j < c; j++) row[j] *= share;
            if (c > n) row[n + k] += 1;
        }
        for (int j = 0; j < c; j++)
            for (int i = 0; i < c; i++) jacobian[j * c + i] += row[j] * jacobian[(c + k) * c + i];
    }
}

/* Writes `from @ jacobian`, for so many rows. */
static inline void carry(int c, int rows, const double *from, const double *jacobian, double *to) {
    zero_out(to, rows * c);
    for (int row = 0; row < rows; row++)
        for (int j = 0; j < c; j++)
            for (int i = 0; i < c; i++) to[row * c + i] += from[row * c + j] * jacobian[j * c + i];
}

/* Carries the tube one step on, and writes its margin for each state. Noise adds in quadrature, and bias in full. */
static inline void widen_tube(const Plans *t, const double *noise, const double *bias, double width, double *around, double *work) {
    const int n = t->n, c = t->carried;
    double *spread = SPREAD(work), *drift = DRIFT(work), *product = PRODUCT(work);
    carry(c, c, spread, JACOBIAN(work), product);
    for (int i = 0; i < c; i++)
        for (int j = 0; j < i; j++) {
            const double swapped = product[i * c + j];
            product[i * c + j] = product[j * c + i], product[j * c + i] = swapped;
        }
    carry(c, c, product, JACOBIAN(work), spread);
    carry(c, n, drift, JACOBIAN(work), product);
    copy(drift, product, n * c);
    for (int k = 0; k < n; k++)
        for (int i = 0; i < n; i++) {
            const double *direction = t->directions + k * n, along = width * direction[i];
            drift[k * c + i] += along * bias[k];
            for (int j = 0; j < n && along != 0; j++) spread[i * c + j] += along * width * direction[j] * noise[k] * noise[k];
        }
    for (int i = 0; i < n; i++) {
        around[i] = sqrt(greater(spread[i * c + i], 0));
        for (int j = 0; j < n; j++) around[i] += fabs(drift[j * c + i]);
    }
}

static inline double cost_length(int c, const double *cost, const double *x) {
    double total = 0;
    for (int i = 0; i < c; i++) total += x[i] * dot(cost + i * c, x, c);
    return sqrt(greater(total, 0));
}

static inline double distance_home(const Plans *t, int backup, const double *point) {
    double miss[MOST_STATES];
    for (int i = 0; i < t->carried; i++) miss[i] = wrapped(t, i, point[i] - t->homes[backup * t->size + i]);
    return cost_length(t->carried, t->costs + backup * t->carried * t->carried, miss);
}

/* Whether the whole tube about `point` lies within `level` of a backup's home, as its cost measures. */
static inline int is_home(const Plans *t, int backup, const double *point, double level, const double *work) {
    const int c = t->carried;
    const double *cost = t->costs + backup * c * c;
    double left = level - distance_home(t, backup, point);
    if (!(left > 0)) return 0;
    for (int j = 0; j < t->n; j++) left -= cost_length(c, cost, DRIFT(work) + j * c);
    return left >= sqrt(greater(dot(cost, SPREAD(work), c * c), 0));
}

/* Rolls a backup out from `start`, after the inputs of `start` unless `own`. Returns the length of the plan, or 0 if it
 * does not fit. `width` multiplies the errors' bounds. `again` is for a plan that was kept. `path`, if given, gets
 * the states. */
VECTORISED static int roll_out(const Plans *t, int backup, double level, const double *start, int own, double width,
                               int again, double *path, double *work) {
    double point[MOST_STATES + MOST_INPUTS], next[MOST_STATES], around[MOST_STATES] = {0}, noise[MOST_STATES], bias[MOST_STATES];
    Choice choice;
    copy(point, start, t->size);
    zero_out(SPREAD(work), 2 * t->carried * t->carried);
    for (int age = 1; age <= t->horizon; age++) {
        const int steered = own || age > 1;
        if (steered) steer(t, backup, point, around, &choice, work);
        if (t->fences.joints && !within_limits(t, point, around, 0, 1)) return 0;
        take_factors(t, point, steered ? t->carried : 0, work);
        predict(t, point, 0, next, work);
        if (!bound_errors(t, point, next, noise, bias, work)) return 0;
        if (age > 1) close_loop(t, backup, &choice, work);
        widen_tube(t, noise, bias, !again ? width : width * (age > 1 ? RECHECKED_LATER : RECHECKED_NEXT), around, work);
        copy(point, next, t->carried);
        if (path) copy(path + (age - 1) * t->n, point, t->n);
        if (!within_limits(t, point, around, 1, 0)) return 0;
        if ((again && age == RECHECKED_STEPS) || is_home(t, backup, point, level, work)) return age;
    }
    return 0;
}

/* Lists the backups to try at `point`: `first` unless it is -1, those with the nearest homes, and the general ones. */
static inline int list_backups(const Plans *t, const double *point, int first, int *list) {
    int count = 0, nearest[NEAREST] = {-1, -1};
    double least[NEAREST] = {INFINITY, INFINITY};
    if (first >= 0) list[count++] = first;
    for (int backup = t->general; backup < t->backups && t->local; backup++) {
        if (t->levels[backup] == 0 || backup == first) continue;
        const double distance = distance_home(t, backup, point);
        const int place = distance < least[0] ? 0 : 1;
        if (!(distance < least[1])) continue;
        least[1] = least[0], nearest[1] = nearest[0];
        least[place] = distance, nearest[place] = backup;
    }
    for (int k = 0; k < NEAREST; k++)
        if (nearest[k] >= 0) list[count++] = nearest[k];
    for (int backup = 0; backup < t->general && count < MOST_TRIED; backup++)
        if (t->levels[backup] > 0 && backup != first) list[count++] = backup;
    return count;
}

/* Returns the length of the first plan that fits when a backup acts from `point` on, or 0. */
static inline int plans_probe(const Plans *t, const double *point, double width, double *path, double *work) {
    const double none[MOST_STATES] = {0};
    int list[MOST_TRIED], length = 0;
    const int count = within_limits(t, point, none, 1, 0) ? list_backups(t, point, -1, list) : 0;
    for (int k = 0; k < count && !length; k++) length = roll_out(t, list[k], t->levels[list[k]], point, 1, width, 0, path, work);
    return length;
}

static inline void put_action(const Plans *t, const double *action, double *inputs) {
    for (int i = 0; i < t->m; i++) inputs[i] = (action[(int)t->moved[i]] - t->rest_action[(int)t->moved[i]]) / t->action_unit[i];
}

static inline void as_action(const Plans *t, const double *inputs, double *action) {
    copy(action, t->rest_action, t->actions);
    for (int i = 0; i < t->m; i++) action[(int)t->moved[i]] += t->action_unit[i] * inputs[i];
}

/* Keeps the first of these backups with which `action` has a plan that fits, and says whether there is one. */
static inline int adopt(const Plans *t, double *memory, const double *action, const int *list, int count, double *work) {
    put_action(t, action, NOW(memory) + t->carried);
    for (int k = 0; k < count; k++)
        if (roll_out(t, list[k], t->levels[list[k]], NOW(memory), 0, memory[WIDENING], 0, 0, work)) {
            KEPT(memory) = list[k];
            memory[HAS_PLAN] = 1;
            return 1;
        }
    return 0;
}

/* Whether the kept backup still has a plan that fits, from the state that the plant has really reached. */
static inline int still_fits(const Plans *t, double *memory, const double *action, double *work) {
    const int backup = (int)KEPT(memory);
    put_action(t, action, NOW(memory) + t->carried);
    return roll_out(t, backup, t->levels[backup], NOW(memory), 0, memory[WIDENING], 1, 0, work) > 0;
}

/* Writes a backup's action, and says whether it keeps the joint limits. */
static inline int back_up(const Plans *t, double *memory, int backup, int single, double *action, double *work) {
    const double none[MOST_STATES] = {0};
    Choice choice;
    steer(t, backup, NOW(memory), none, &choice, work);
    as_action(t, NOW(memory) + t->carried, action);
    cast_within(t->actions, BOUNDS(work), 0, single, action);
    put_action(t, action, NOW(memory) + t->carried);
    return within_limits(t, NOW(memory), none, 0, 1);
}

/* Keeps the first of these backups whose own action has a plan that fits, and writes that action. */
static inline int adopt_a_backup(const Plans *t, double *memory, const int *list, int count, int single, double *out,
                                 double *work) {
    double *trial = ACTIONS(work) + t->actions;
    for (int k = 0; k < count; k++) {
        if (!back_up(t, memory, list[k], single, trial, work) || !adopt(t, memory, trial, list + k, 1, work)) continue;
        copy(out, trial, t->actions);
        return 1;
    }
    return 0;
}

/* Moves `out` toward `wanted` for as long as plans with `backup` fit, and says whether it moved. */
static inline int approach(const Plans *t, double *memory, int backup, const double *wanted, int single, double *out, double *work) {
    double *trial = ACTIONS(work) + t->actions, share = 0;
    for (int halving = 1; halving <= HALVINGS + 1; halving++) {
        const double tried = halving <= HALVINGS ? share + 1.0 / (1 << halving) : share;
        for (int i = 0; i < t->actions; i++) trial[i] = out[i] + tried * (wanted[i] - out[i]);
        cast_within(t->actions, BOUNDS(work), 0, single, trial);
        if (halving <= HALVINGS && adopt(t, memory, trial, &backup, 1, work)) share = tried;
    }
    if (share > 0) copy(out, trial, t->actions);
    return share > 0;
}

/* Filters one proposal into `out`, and returns the step's code. */
static inline int plans_act(const Plans *t, double *memory, const double *proposal, int single, int project, double *out,
                            double *work) {
    double *wanted = ACTIONS(work), *partly = wanted + 2 * t->actions;
    int usable = memory[KNOWN] && !memory[BLIND], covered = 0, changed = 0, list[MOST_TRIED];
    for (int i = 0; i < t->actions; i++) usable &= isfinite(proposal[i]) != 0;
    bound_actions(t->actions, t->action_low, t->action_high, t->action_rate, 0, ISSUED(memory), BOUNDS(work));
    copy(wanted, usable ? proposal : ISSUED(memory), t->actions);
    cast_within(t->actions, BOUNDS(work), 0, single, wanted);
    copy(out, wanted, t->actions);
    const int count = memory[KNOWN] ? list_backups(t, NOW(memory), memory[HAS_PLAN] ? (int)KEPT(memory) : -1, list) : 0;
    if (count && !(covered = usable && adopt(t, memory, wanted, list, count, work))) {
        const int was_kept = memory[HAS_PLAN] > 0;
        if (!was_kept && !memory[BLIND]) covered = adopt_a_backup(t, memory, list, count, single, out, work);
        const int backup = memory[HAS_PLAN] ? (int)KEPT(memory) : list[0];
        if (!covered) back_up(t, memory, backup, single, out, work);
        if (usable) covered |= approach(t, memory, backup, wanted, single, out, work);
        if (!covered && was_kept && !memory[BLIND])
            covered = still_fits(t, memory, out, work) || adopt_a_backup(t, memory, list + 1, count - 1, single, out, work);
        if (!covered && !memory[BLIND]) memory[HAS_PLAN] = 0;
        for (int i = 0; project && usable && covered && t->m > 1 && i < t->m + SIDESTEPS * !!t->fences.count; i++) {
            copy(partly, out, t->actions);
            if (i < t->m) partly[(int)t->moved[i]] = wanted[(int)t->moved[i]];
            else sidestep(t->actions, out, wanted, i - t->m, partly), cast_within(t->actions, BOUNDS(work), 0, single, partly);
            if (adopt(t, memory, partly, list, count, work)) copy(out, partly, t->actions);
            else approach(t, memory, (int)KEPT(memory), partly, single, out, work);
        }
    }
    for (int i = 0; i < t->actions; i++) changed |= out[i] != proposal[i];
    copy(ISSUED(memory), out, t->actions);
    return (changed ? PLAN_CHANGED : 0) | (covered && !memory[BLIND] ? 0 : PLAN_UNCERTIFIED);
}

/* Scales the states of a measurement, and says whether all of them are there and of a size that makes sense. */
static inline int read_measurement(const Plans *t, const double *measurement, double *values) {
    int whole = 1;
    for (int i = 0; i < t->n; i++) {
        double value = measurement[(int)t->picks[i]];
        if (t->sines[i] >= 0) {
            const double sine = measurement[(int)t->sines[i]];
            value = fabs(value * value + sine * sine - 1) < 0.75 ? atan2(sine, value) : NAN;
        }
        value = (value - t->zero[i]) / t->unit[i];
        whole &= fabs(value) < HUGE_READING;
        values[i] = fabs(value) < HUGE_READING ? wrapped(t, i, value) : t->periodic[i] ? NAN : capped(value);
    }
    return whole;
}

/* Says which action the plant got last, so that a rate limit counts from there. */
static inline void plans_follow_on(const Plans *t, double *memory, const double *action, double *work) {
    (void)work;
    copy(ISSUED(memory), action, t->actions);
    if (t->carried > t->n) put_action(t, action, NOW(memory) + t->n);
}

/* Forgets the past, and takes the last action to be that of the first home. A widened tube stays, and the screen. */
static inline void plans_start(const Plans *t, double *memory, const double *measurement, double *work) {
    const double widening = greater(memory[WIDENING], 1);
    zero_out(memory, t->memory_size - SCREEN_SIZE);
    screen_start(SCREEN(memory), 0);
    memory[WIDENING] = widening, memory[KNOWN] = read_measurement(t, measurement, NOW(memory));
    as_action(t, t->homes + t->carried, ACTIONS(work));
    plans_follow_on(t, memory, ACTIONS(work), work);
}

/* Whether the promise holds from a memory that has just been started. */
static inline int plans_covered(const Plans *t, const double *memory, double *work) {
    return memory[KNOWN] && plans_probe(t, NOW(memory), memory[WIDENING], 0, work);
}

/* Says how far the scaled states `seen` lie from their prediction, given the bounds on its error. */
static inline Miss measure_miss(const Plans *t, const double *seen, const double *next, const double *noise,
                                const double *bias, double width) {
    Miss miss = {0, 0, 0};
    for (int i = 0; i < t->n; i++) {
        double allowed = 0;
        for (int k = 0; k < t->n; k++) allowed += fabs(t->directions[k * t->n + i]) * (noise[k] + bias[k]);
        add_miss(&miss, wrapped(t, i, seen[i] - next[i]), greater(t->gate_factor * width * allowed, t->gate_floor));
    }
    return miss;
}

/* Takes the action that the plant got and the measurement that followed, and returns what to add to the step's code. */
static inline int plans_observe(const Plans *t, double *memory, const double *action, const double *measurement, double *work) {
    const double none[MOST_STATES] = {0};
    double *now = NOW(memory), next[MOST_STATES], seen[MOST_STATES], noise[MOST_STATES], bias[MOST_STATES], worst = 0;
    double issued[MOST_INPUTS], values[MOST_SIGNALS], margins[MOST_SIGNALS];
    int code = 0, overruled = 0;
    for (int i = 0; i < t->safe_count; i++)
        if (dot(t->safe_rows + i * t->states, measurement, t->states) > t->safe_bounds[i]) code = PLAN_VIOLATION;
    if (!memory[KNOWN]) return plans_start(t, memory, measurement, work), plans_follow_on(t, memory, action, work), code;
    put_action(t, ISSUED(memory), issued), put_action(t, action, now + t->carried);
    for (int i = 0; i < t->m; i++) overruled |= !(fabs(now[t->carried + i] - issued[i]) <= 1e-6);
    if (!within_limits(t, now, none, 0, 1)) code = PLAN_VIOLATION;
    take_factors(t, now, 0, work);
    predict(t, now, t->carried, next, work);
    const int familiar = bound_errors(t, now, next, noise, bias, work);
    int blind = !read_measurement(t, measurement, seen);
    /* Far from the log the prediction may be the absurd one, so there the reading is held against the last state. */
    const Miss miss = measure_miss(t, seen, familiar ? next : now, familiar ? noise : none, familiar ? bias : none, memory[WIDENING]);
    const int verdict = screen_reading(SCREEN(memory), miss, familiar && memory[HAS_PLAN]);
    if (verdict == READING_RESTARTS || verdict == READING_PERSISTS) {
        plans_start(t, memory, measurement, work);
        plans_follow_on(t, memory, action, work);
        return code | (verdict == READING_PERSISTS ? CODE_PERSISTED : CODE_REJECTED);
    }
    if (verdict == READING_REJECTED) {
        for (int i = 0; i < t->n; i++) seen[i] = NAN;
        blind = 1;
        code |= CODE_REJECTED;
    }
    for (int i = 0; i < t->n; i++) {
        /* A missing value is replaced by its prediction, as far as that stays where the model means something. */
        now[i] = isnan(seen[i]) ? clip(next[i], lesser(t->low[i], now[i]), greater(t->high[i], now[i])) : seen[i];
        seen[i] = wrapped(t, i, seen[i] - next[i]);
    }
    for (int k = 0; k < t->n && !blind; k++) worst = greater(worst, fabs(dot(t->directions + k * t->n, seen, t->n)) / (noise[k] + bias[k]));
    plans_follow_on(t, memory, action, work);
    put_box(t, now, none, values, margins);
    if (!blind && !states_clear(&t->fences, values, margins)) code |= PLAN_VIOLATION;
    const int exceeded = worst > memory[WIDENING] && !memory[BLIND];
    if (exceeded && familiar) memory[WIDENING] = lesser(1.2 * worst, t->most_widening);
    else if (!blind) memory[WIDENING] = 1 + (memory[WIDENING] - 1) * t->narrowing;
    if (exceeded || overruled) memory[HAS_PLAN] = 0;
    memory[BLIND] = blind;
    return code | (exceeded ? PLAN_EXCEEDED : 0) | (overruled ? PLAN_UNCERTIFIED : 0);
}
#endif

/* The step of an exported polytope shield. What Python leaves to a QP solver, `nearest` does. */
enum { MOST_FREE = SHIELD_ACTIONS + 1, MOST_PIVOTS = 20 * MOST_FREE };
/* A row holds if it is passed by less than the first, and two are parallel if their squared sine is below the second. */
#define FEASIBLE BY_PRECISION(1e-11, 1e-6)
#define PARALLEL BY_PRECISION(1e-24, 1e-10)
/* As in recovery.py. */
#define FAR REAL(1e3)
#define LARGEST BY_PRECISION(1e200, 1e25)
#define STAY_NEAR_GAIN BY_PRECISION(1e-4, 1e-2)

typedef struct {
    int size, facets, limits;
    const real *state_scale, *input_scale, *gain, *free, *on_state, *on_input, *bounds, *rows;
} Recovery;

/* Splits `normal` into a sum of the active normals, with `weights`, and a `rest` across them. */
static void split(int dim, int active, real normals[][MOST_FREE], const real *normal, real *weights, real *rest) {
    real basis[MOST_FREE + 1][MOST_FREE], along[MOST_FREE + 1][MOST_FREE + 1] = {{0}};
    for (int k = 0; k <= active; k++) {
        memcpy(basis[k], k < active ? normals[k] : normal, (size_t)dim * sizeof(real));
        for (int pass = 0; pass < 2 * k; pass++) {
            const real share = dot(basis[pass % k], basis[k], dim) / dot(basis[pass % k], basis[pass % k], dim);
            along[pass % k][k] += share;
            for (int j = 0; j < dim; j++) basis[k][j] -= share * basis[pass % k][j];
        }
    }
    memcpy(rest, basis[active], (size_t)dim * sizeof(real));
    for (int k = active - 1; k >= 0; k--) {
        weights[k] = along[k][active];
        for (int j = k + 1; j < active; j++) weights[k] -= along[k][j] * weights[j];
    }
}

/* Moves `x` to the nearest point with `x @ rows <= bounds`, by the dual active-set method, and says whether it could. */
static int nearest(int dim, int count, const real *rows, const real *bounds, real *x) {
    real normals[MOST_FREE][MOST_FREE], duals[MOST_FREE], weights[MOST_FREE], normal[MOST_FREE], rest[MOST_FREE], dual = 0;
    int members[MOST_FREE], active = 0, entering = -1;
    for (int pivot = 0; pivot < MOST_PIVOTS; pivot++) {
        real worst = FEASIBLE;
        for (int i = 0, choosing = entering < 0; i < count && choosing; i++) {
            real excess = -bounds[i];
            int member = 0;
            for (int j = 0; j < dim; j++) excess += x[j] * rows[j * count + i];
            for (int k = 0; k < active; k++) member |= members[k] == i;
            if (excess > worst && !member) {
                worst = excess;
                entering = i;
                dual = 0;
            }
        }
        if (entering < 0) return 1;
        for (int j = 0; j < dim; j++) normal[j] = rows[j * count + entering];
        split(dim, active, normals, normal, weights, rest);
        const real across = dot(rest, rest, dim);
        const int moves = active < dim && across > PARALLEL * dot(normal, normal, dim);
        real step = moves ? (dot(normal, x, dim) - bounds[entering]) / across : INFINITY;
        int leaving = -1;
        for (int k = 0; k < active; k++) {
            if (!(weights[k] > 0 && duals[k] / weights[k] < step)) continue;
            step = duals[k] / weights[k];
            leaving = k;
        }
        if (!isfinite(step)) return 0;
        for (int j = 0; j < dim && moves; j++) x[j] -= step * rest[j];
        for (int k = 0; k < active; k++) duals[k] -= step * weights[k];
        dual += step;
        const int place = leaving < 0 ? active++ : leaving;
        if (leaving < 0) {
            memcpy(normals[place], normal, sizeof normal);
            duals[place] = dual;
            members[place] = entering;
            entering = -1;
        } else if (place < --active) {
            memcpy(normals[place], normals[active], sizeof normal);
            duals[place] = duals[active];
            members[place] = members[active];
        }
    }
    return 0;
}

/* Reads the tables of recovery.py, and writes the scaled state. One that is not finite counts as at rest. */
static Recovery begin_recovery(const Tables *t, const real *state, real *x) {
    const real *at = shield_recovery + 3;
    Recovery r = {(int)shield_recovery[0], (int)shield_recovery[1], (int)shield_recovery[2], 0, 0, 0, 0, 0, 0, 0, 0};
    const int n = t->n, m = t->m, count = r.facets + r.limits;
    real largest = FAR;
    int finite = 1;
    r.state_scale = take(&at, n);
    r.input_scale = take(&at, m);
    r.gain = take(&at, m * n);
    r.free = take(&at, m * r.size);
    r.on_state = take(&at, count * n);
    r.on_input = take(&at, count * m);
    r.bounds = take(&at, count);
    r.rows = at;
    for (int j = 0; j < n; j++) finite &= isfinite(state[j]) != 0;
    for (int j = 0; j < n; j++) x[j] = finite ? clip(state[j] - t->centre[j], -LARGEST, LARGEST) / r.state_scale[j] : 0;
    for (int j = 0; j < n; j++) largest = fmax(largest, fabs(x[j]));
    for (int j = 0; j < n; j++) x[j] /= largest / FAR;
    return r;
}

/* Writes the action within the limits whose next state needs the least enlargement of the certified set. */
static void recover(const Tables *t, const real *state, real *u, real *slack) {
    real x[MAX_SIZE], change[MOST_FREE] = {0}, largest = 0, share = 1;
    const Recovery r = begin_recovery(t, state, x);
    const int n = t->n, m = t->m, count = r.facets + r.limits;
    for (int j = 0; j < m; j++) u[j] = dot(r.gain + j * n, x, n);
    for (int i = 0; i < count; i++) {
        slack[i] = r.bounds[i] - dot(r.on_state + i * n, x, n) - dot(r.on_input + i * m, u, m);
        largest = fmax(largest, fabs(slack[i]));
        slack[i] += FEASIBLE / 10;
    }
    change[r.size] = -(1 + largest) / STAY_NEAR_GAIN;
    for (int j = 0, solved = nearest(r.size + 1, count, r.rows, slack, change); j < m && solved; j++)
        u[j] += dot(r.free + j * r.size, change, r.size);
    for (int i = r.facets; i < count; i++) {
        const real usage = dot(r.on_input + i * m, u, m);
        if (usage > r.bounds[i] + FEASIBLE) share = fmin(share, r.bounds[i] / usage);
    }
    for (int j = 0; j < m; j++) u[j] = t->rest[j] + share * u[j] * r.input_scale[j];
    cast_within_box(t, u, 0);
}

static int blend_from(const Tables *t, const real *state, const real *proposal, const real *base, real *u, real *work) {
    real x[MAX_SIZE] = {0};
    copy(x, state, t->n);
    copy(u, proposal, t->m);
    return blend_one(t, x, u, base, 0, work, work + t->r);
}

static void gain_action(const Tables *t, const real *state, real *u) {
    for (int j = 0; j < t->m; j++) {
        u[j] = t->rest[j];
        for (int k = 0; k < t->n; k++) u[j] += t->gain[j * t->n + k] * (state[k] - t->centre[k]);
    }
}

/* Returns whether the action that it writes is certified. */
static int filter_amounts(const Tables *t, const real *state, const real *proposal, real *u, real *work) {
    real base[MOST_FREE] = {0};
    int code = blend_from(t, state, proposal, 0, u, work);
    if (code & STUCK) { /* The gain's action is unsafe here, so blend from the safe one nearest to it. */
        for (int i = 0; i < t->r; i++) work[i] -= t->pads[i];
        gain_action(t, state, base);
        if (nearest(t->m, t->r, t->on_action, work, base) && (code = blend_from(t, state, proposal, base, u, work)) & STUCK)
            code = blend_from(t, state, base, base, u, work);
    }
    if (code & (STUCK | UNCERTIFIED)) recover(t, state, u, work);
    return !(code & (STUCK | UNCERTIFIED));
}

/* The same for one discrete action. */
static int filter_levels(const Tables *t, const real *state, const real *proposal, real *u, real *work) {
    real x[MAX_SIZE] = {0}, low = SHIELD_FIRST_LEVEL, high = SHIELD_LAST_LEVEL, wanted = proposal[0], least = INFINITY;
    for (int j = 0; j < t->n; j++) x[j] = state[j] - t->centre[j];
    multiply(x, t->on_state, t->n, t->r, work);
    for (int i = 0; i < t->r; i++) {
        if (i < t->uppers) high = fmin(high, floor(t->bounds[i] - work[i]));
        else low = fmax(low, ceil(work[i] - t->bounds[i]));
    }
    if (inside(t, x, work) && low <= high) {
        gain_action(t, state, u);
        u[0] = ceil(clip(isfinite(wanted) ? wanted : u[0], low, high) - REAL(0.5)) + 0;
        return 1;
    }
    const Recovery r = begin_recovery(t, state, x);
    for (int level = SHIELD_FIRST_LEVEL; level <= SHIELD_LAST_LEVEL; level++) {
        real worst = -INFINITY;
        for (int i = 0; i < r.facets; i++)
            worst = fmax(worst, dot(r.on_state + i * t->n, x, t->n) - r.bounds[i] + r.on_input[i] * ((real)level - t->rest[0]) / r.input_scale[0]);
        if (!(worst < least)) continue;
        least = worst;
        u[0] = (real)level;
    }
    return 0;
}

/* What screen.h asks of an exported polytope shield. A memory holds the stacked state, the number of steps until that is
 * all real, and whether its newest outputs are only predicted. */
enum { GUESSED, PREDICTED };
enum { STAGE = SHIELD_MEASUREMENTS + SHIELD_STACKED_INPUTS };

static Tables open_tables(void) {
    Tables t;
    tables_open(&t, shield_tables);
    return t;
}

/* Takes the plant to have rested at `measurement`. */
static void start_stack(const Tables *t, real *state, const real *measurement) {
    const int p = SHIELD_MEASUREMENTS;
    for (int j = 0; j < t->n; j++) {
        const int place = j < p ? j : (j - p) % STAGE;
        state[j] = place < p ? measurement[place] : t->rest[shield_stacked[place - p]];
    }
    state[t->n + GUESSED] = (real)((t->n - p) / STAGE);
    state[t->n + PREDICTED] = 0;
}

static void filter_start(shield_memory *memory, const real *measurement, int follows_on) {
    const Tables t = open_tables();
    (void)follows_on;
    start_stack(&t, memory->kept, measurement);
}

/* Writes the outputs that `action` should lead to. */
static void predict_outputs(const Tables *t, const real *state, const real *action, real *expected) {
    for (int i = 0; i < SHIELD_MEASUREMENTS; i++) {
        real change = t->predictor[(t->n + t->m) * t->n + i];
        for (int j = 0; j < t->n; j++) change += (state[j] - t->centre[j]) * t->predictor[j * t->n + i];
        for (int j = 0; j < SHIELD_ACTIONS; j++) change += action[j] * t->predictor[(t->n + j) * t->n + i];
        expected[i] = t->centre[i] + change;
    }
}

static Miss filter_miss(shield_memory *memory, real *state, const real *action, const real *measurement) {
    const Tables t = open_tables();
    const real *half_range = shield_gates + SHIELD_MEASUREMENTS;
    real expected[SHIELD_MEASUREMENTS];
    Miss miss = {0, 0, 0};
    (void)memory;
    predict_outputs(&t, state, action, expected);
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) {
        const real reading = isfinite(measurement[j]) ? (measurement[j] - t.centre[j]) / half_range[j] : NAN;
        const real predicted = (expected[j] - t.centre[j]) / half_range[j];
        add_miss(&miss, reading, predicted, reading - predicted, shield_gates[j]);
    }
    return miss;
}

/* Stacks a measurement, with a prediction for what is missing. Returns the code of the step that it ends. */
static int filter_observe(shield_memory *memory, real *state, const real *measurement) {
    const Tables t = open_tables();
    const int p = SHIELD_MEASUREMENTS;
    real *notes = state + t.n;
    real before[2 * MAX_SIZE + 1] = {0};
    real after[MAX_SIZE] = {0};
    int known = 1;
    int missing = 0;
    for (int j = 0; j < t.n; j++) known &= isfinite(state[j]) != 0;
    if (!known) {
        start_stack(&t, state, measurement);
        return 0;
    }
    memcpy(before, state, (size_t)t.n * sizeof *state);
    memcpy(before + t.n, memory->applied, sizeof memory->applied);
    predict_outputs(&t, before, memory->applied, state);
    for (int j = 0; j < p; j++) {
        if (isfinite(measurement[j])) state[j] = measurement[j];
        else missing = 1;
    }
    for (int j = p; j < t.n; j++) {
        const int place = (j - p) % STAGE;
        if (j >= p + STAGE) state[j] = before[j - STAGE];
        else state[j] = place < p ? before[place] : memory->applied[shield_stacked[place - p]];
    }
    memcpy(after, state, (size_t)t.n * sizeof *state);
    const int code = missing || notes[PREDICTED] ? 0 : watch_one(&t, before, after, memory->work);
    notes[GUESSED] = missing ? (real)((t.n - p) / STAGE + 1) : fmax(notes[GUESSED] - 1, 0);
    notes[PREDICTED] = (real)missing;
    return code;
}

static void filter_coast(shield_memory *memory, real *state) {
    real missing[SHIELD_MEASUREMENTS];
    real *notes = state + open_tables().n;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) missing[j] = NAN;
    filter_observe(memory, state, missing);
    notes[GUESSED] = 0;
    notes[PREDICTED] = 0;
}

static int filter_act(shield_memory *memory, real *state, const real *proposal, real *action, int parts) {
    const Tables t = open_tables();
    const real *notes = state + t.n;
    real heeded[SHIELD_ACTIONS];
    int changed = 0;
    (void)parts;
    for (int j = 0; j < SHIELD_ACTIONS; j++) heeded[j] = notes[PREDICTED] ? NAN : proposal[j];
    const int certified = (SHIELD_DISCRETE ? filter_levels : filter_amounts)(&t, state, heeded, action, memory->work);
    for (int j = 0; j < SHIELD_ACTIONS; j++) changed |= action[j] != proposal[j];
    return changed * CHANGED | (certified && notes[GUESSED] == 0 ? 0 : UNCERTIFIED);
}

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

/* The memory keeps the stacked state, the number of steps until its history is all real, whether the newest outputs are
 * only predicted, whether the last action was certified, and the screen of the readings. */
enum { GUESSED, PREDICTED, WAS_COVERED, SCREEN };
enum { STAGE = SHIELD_MEASUREMENTS + SHIELD_STACKED_INPUTS };

/* Takes the plant to have rested at `measurement`. */
static void start_stack(const Tables *t, real *state, const real *measurement) {
    const int p = SHIELD_MEASUREMENTS;
    real *notes = state + t->n;
    for (int j = 0; j < t->n; j++) {
        const int place = j < p ? j : (j - p) % STAGE;
        state[j] = place < p ? measurement[place] : t->rest[shield_stacked[place - p]];
    }
    notes[GUESSED] = (real)((t->n - p) / STAGE);
    notes[PREDICTED] = 0;
    screen_start(notes + SCREEN, t->n > p);
}

/* Stacks a measurement, or its prediction if it is missing or wild. Returns the code of the step that it ends. */
static int observe(const Tables *t, real *state, const real *applied, const real *measurement, real *work) {
    const int p = SHIELD_MEASUREMENTS;
    const real *half_range = shield_gates + p;
    real *notes = state + t->n;
    real before[2 * MAX_SIZE + 1] = {0}, after[MAX_SIZE] = {0}, expected[MAX_SIZE] = {0};
    Miss miss = {0, 0, 0};
    int known = 1;
    memcpy(before, state, (size_t)t->n * sizeof *state);
    memcpy(before + t->n, applied, SHIELD_ACTIONS * sizeof *applied);
    memcpy(state, measurement, (size_t)p * sizeof *state);
    for (int j = p; j < t->n; j++) {
        const int place = (j - p) % STAGE;
        if (j >= p + STAGE) state[j] = before[j - STAGE];
        else state[j] = place < p ? before[place] : applied[shield_stacked[place - p]];
    }
    memcpy(after, state, (size_t)t->n * sizeof *state);
    int code = watch_one(t, before, after, work);
    multiply(before, t->predictor, t->n + t->m + 1, t->n, expected);
    for (int j = 0; j < p; j++) {
        expected[j] += t->centre[j];
        known &= isfinite(expected[j]) != 0;
        add_miss(&miss, isfinite(measurement[j]) ? (measurement[j] - expected[j]) / half_range[j] : NAN, shield_gates[j]);
    }
    const int verdict = known ? screen_reading(notes + SCREEN, miss, notes[WAS_COVERED] > 0) : READING_RESTARTS;
    if (miss.incomplete || notes[PREDICTED] || verdict != READING_ACCEPTED) code &= ~(EXCEEDED | EXIT);
    if (miss.incomplete) code &= ~VIOLATION;
    if (known && verdict != READING_ACCEPTED) code |= verdict == READING_PERSISTS ? PERSISTED : REJECTED;
    notes[GUESSED] = fmax(notes[GUESSED] - 1, 0);
    notes[PREDICTED] = 0;
    if (verdict == READING_RESTARTS || verdict == READING_PERSISTS) {
        start_stack(t, state, measurement);
    } else if (miss.incomplete || verdict == READING_REJECTED) {
        memcpy(state, expected, (size_t)p * sizeof *state);
        notes[GUESSED] = (real)((t->n - p) / STAGE + 1);
        notes[PREDICTED] = 1;
    }
    return code;
}

/* Observes and acts. Returns the action's code, and writes that of the step before. */
static int filter_step(shield_memory *memory, const real *measurement, const real *proposal, real *action, int *seen) {
    Tables t;
    tables_open(&t, shield_tables);
    real *state = memory->kept;
    real *notes = state + t.n;
    real heeded[SHIELD_ACTIONS];
    int changed = 0;
    if (memory->running) *seen = observe(&t, state, memory->applied, measurement, memory->work);
    else start_stack(&t, state, measurement);
    for (int j = 0; j < SHIELD_ACTIONS; j++) heeded[j] = notes[PREDICTED] ? NAN : proposal[j];
    const int certified = (SHIELD_DISCRETE ? filter_levels : filter_amounts)(&t, state, heeded, memory->applied, memory->work);
    notes[WAS_COVERED] = certified && notes[GUESSED] == 0;
    for (int j = 0; j < SHIELD_ACTIONS; j++) changed |= memory->applied[j] != proposal[j];
    memcpy(action, memory->applied, sizeof heeded);
    return changed * SHIELD_CHANGED | (notes[WAS_COVERED] ? 0 : SHIELD_UNCERTIFIED);
}

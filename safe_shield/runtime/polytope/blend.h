/* The per-step arithmetic of a polytope shield: C99, with no allocation. numpy_kernel.py does the same without a
 * compiler, and documents it. */
#ifndef SAFE_SHIELD_BLEND_H
#define SAFE_SHIELD_BLEND_H
#include "../real.h"

enum { HEADER = 6, MAX_SIZE = 64 };

/* tables.py says what each holds. */
typedef struct {
    int n;      /* states */
    int m;      /* inputs */
    int q;      /* facets of the certified set */
    int r;      /* rows that an action must keep */
    int holds;  /* whether some direction of the input is held fixed */
    int uppers; /* with one input, the rows that bound it from above */
    const real *centre, *rest, *gain, *free, *leeway, *low, *high, *facets, *reach, *on_state, *on_action, *bounds,
        *pads, *predictor, *margins;
} Tables;

static inline const real *take(const real **at, int count) {
    *at += count;
    return *at - count;
}

/* Points `t` into packed tables, and returns their length. */
static inline long tables_open(Tables *t, const real *start) {
    const real *at = start + HEADER;
    const int n = t->n = (int)start[0];
    const int m = t->m = (int)start[1];
    t->q = (int)start[2];
    t->r = (int)start[3];
    t->holds = (int)start[4];
    t->uppers = (int)start[5];
    t->centre = take(&at, n);
    t->rest = take(&at, m);
    t->gain = take(&at, m * n);
    t->free = take(&at, m * m);
    t->leeway = take(&at, m);
    t->low = take(&at, m);
    t->high = take(&at, m);
    t->facets = take(&at, n * t->q);
    t->reach = take(&at, 1);
    t->on_state = take(&at, n * t->r);
    t->on_action = take(&at, m * t->r);
    t->bounds = take(&at, t->r);
    t->pads = take(&at, 2 * t->r);
    t->predictor = take(&at, (n + m + 1) * n);
    t->margins = take(&at, t->q);
    return (long)(at - start);
}

/* into = vector @ matrix */
static inline void multiply(const real *vector, const real *matrix, int inner, int count, real *restrict into) {
    for (int i = 0; i < count; i++) into[i] = vector[0] * matrix[i];
    for (int j = 1; j < inner; j++) {
        const real factor = vector[j], *row = matrix + (size_t)j * count;
        for (int i = 0; i < count; i++) into[i] += factor * row[i];
    }
}

/* NaN fails every comparison, so it is never below. */
static inline int all_below(const real *values, const real *limits, int count) {
    long long below = 0;
    for (int i = 0; i < count; i++) below += values[i] <= limits[i];
    return below == count;
}

static inline int inside(const Tables *t, const real *dx, real *work) {
    const real reach = *t->reach;
    long long below = 0;
    multiply(dx, t->facets, t->n, t->q, work);
    for (int i = 0; i < t->q; i++) below += work[i] <= reach;
    return below == t->q;
}

static inline int allowed(const Tables *t, const real *u, const real *slack, real *work) {
    multiply(u, t->on_action, t->m, t->r, work);
    return all_below(work, slack, t->r);
}

static inline real least_room(const real *slack, const real *pads, int count) {
    real least[LANES] = {INFINITY, INFINITY, INFINITY, INFINITY};
    int i = 0;
    for (; i + LANES <= count; i += LANES)
        for (int k = 0; k < LANES; k++) {
            const real room = slack[i + k] - pads[i + k];
            least[k] = room < least[k] ? room : least[k];
        }
    for (; i < count; i++) least[0] = slack[i] - pads[i] < least[0] ? slack[i] - pads[i] : least[0];
    for (int k = 1; k < LANES; k++) least[0] = least[k] < least[0] ? least[k] : least[0];
    return least[0];
}

static inline void cast_within_box(const Tables *t, real *u, int single) {
    for (int j = 0; j < t->m; j++) {
        u[j] = clip(u[j], t->low[j], t->high[j]);
        if (single) u[j] = single_within(u[j], t->low[j], t->high[j]);
    }
}

/* Moves `u` from `base` along `way` as far as is allowed, but no further than `length`. */
static inline int advance(const Tables *t, const real *base, const real *way, real length, const real *slack,
                          real *work, real *u) {
    real *rate = work + t->r;
    multiply(base, t->on_action, t->m, t->r, work);
    if (!all_below(work, slack, t->r)) return 0;
    multiply(way, t->on_action, t->m, t->r, rate);
    for (int i = 0; i < t->r; i++) {
        const real room = slack[i] - t->pads[i] - work[i];
        if (length * rate[i] > room && rate[i] > 0) length = room > 0 ? room / rate[i] : 0;
    }
    for (int j = 0; j < t->m; j++) u[j] = base[j] + length * way[j];
    return 1;
}

static inline int blend_one(const Tables *t, real *dx, real *u, const real *given, int single, real *slack,
                            real *work) {
    const int n = t->n, m = t->m;
    real base[MAX_SIZE], way[MAX_SIZE], length = 0;
    int finite = 1, moved = 0;
    for (int j = 0; j < n; j++) dx[j] -= t->centre[j];
    if (!inside(t, dx, work)) return CHANGED | UNCERTIFIED;
    multiply(dx, t->on_state, n, t->r, slack);
    for (int i = 0; i < t->r; i++) slack[i] = t->bounds[i] - slack[i];
    for (int j = 0; j < m; j++) {
        finite &= isfinite(u[j]) != 0;
        if (single && fabs(u[j]) <= FLT_MAX) u[j] = (float)u[j];
        base[j] = t->rest[j];
        for (int k = 0; k < n; k++) base[j] += t->gain[j * n + k] * dx[k];
        if (given) base[j] = given[j];
    }
    if (finite && !t->holds && allowed(t, u, slack, work)) return 0;
    if (m == 1 && !t->holds) {
        const int uppers = t->uppers;
        const real high = least_room(slack, t->pads, uppers);
        const real low = -least_room(slack + uppers, t->pads + uppers, t->r - uppers);
        u[0] = clip(finite ? u[0] : base[0], low, high);
    } else {
        for (int j = 0; j < m && finite; j++) length = fmax(length, fabs(u[j] - base[j]));
        for (int j = 0; j < m; j++) work[j] = length > 0 ? (u[j] - base[j]) / length : 0;
        multiply(work, t->free, m, m, way);
        if (t->holds && finite) {
            for (int j = 0; j < m; j++) {
                const real covered = base[j] + length * way[j];
                moved |= fabs(u[j] - covered) > t->leeway[j] && u[j] != (float)covered;
                moved |= u[j] < t->low[j] || u[j] > t->high[j];
                work[j] = covered;
            }
            if (moved) memcpy(u, work, m * sizeof(real));
            if (allowed(t, u, slack, work)) {
                if (!moved) return 0;
                cast_within_box(t, u, single);
                if (allowed(t, u, slack, work)) return CHANGED;
            }
        }
        if (!advance(t, base, way, length, slack, work, u)) return CHANGED | STUCK;
    }
    cast_within_box(t, u, single);
    return allowed(t, u, slack, work) ? CHANGED : CHANGED | STUCK;
}

/* Says how `next` compares with the set, and with its prediction from `z`, a state and an action. Both are changed. */
static inline int watch_one(const Tables *t, real *z, real *next, real *work) {
    const int n = t->n, m = t->m;
    real miss[MAX_SIZE];
    z[n + m] = 1;
    int code = 0;
    for (int j = 0; j < n; j++) {
        if (!isfinite(next[j])) code = EXCEEDED;
        z[j] -= t->centre[j];
        next[j] -= t->centre[j];
    }
    if (!inside(t, next, work)) code |= EXIT;
    multiply(z, t->predictor, n + m + 1, n, miss);
    for (int j = 0; j < n; j++) miss[j] = next[j] - miss[j];
    multiply(miss, t->facets, n, t->q, work);
    if (!all_below(work, t->margins, t->q)) code |= EXCEEDED;
    return code;
}
#endif

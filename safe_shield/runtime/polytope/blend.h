/* The per-step arithmetic of a polytope shield: C99, with no allocation. numpy_kernel.py does the same without a
 * compiler, and documents it. */
#ifndef SAFE_SHIELD_BLEND_H
#define SAFE_SHIELD_BLEND_H
#include <float.h>
#include <math.h>
#include <string.h>

enum { CHANGED = 1, UNCERTIFIED = 2, VIOLATION = 8, EXIT = 16, EXCEEDED = 32, STUCK = 64 }; /* as in codes.py */
enum { HEADER = 7, MAX_SIZE = 64, LANES = 4 };

typedef struct {
    int n, m, q, r, s, holds, uppers;
    const double *centre, *rest, *gain, *free, *leeway, *low, *high, *facets, *reach, *on_state, *on_action, *bounds,
        *pads, *predictor, *margins, *safe_rows, *safe_bounds;
} Tables;

/* Points `t` into packed tables, and returns their length. */
static inline long tables_open(Tables *t, const double *start) {
    const double *p = start + HEADER;
    int n = t->n = (int)start[0], m = t->m = (int)start[1], q = t->q = (int)start[2], r = t->r = (int)start[3];
    t->s = (int)start[4], t->holds = (int)start[5], t->uppers = (int)start[6];
#define TAKE(name, count) (t->name = p, p += (count))
    TAKE(centre, n), TAKE(rest, m), TAKE(gain, m * n), TAKE(free, m * m), TAKE(leeway, m), TAKE(low, m), TAKE(high, m);
    TAKE(facets, n * q), TAKE(reach, 1), TAKE(on_state, n * r), TAKE(on_action, m * r), TAKE(bounds, r);
    TAKE(pads, 2 * r), TAKE(predictor, (n + m + 1) * n), TAKE(margins, q);
    TAKE(safe_rows, n * t->s), TAKE(safe_bounds, t->s);
#undef TAKE
    return (long)(p - start);
}

/* into = vector @ matrix */
static inline void multiply(const double *vector, const double *matrix, int inner, int count, double *restrict into) {
    for (int i = 0; i < count; i++) into[i] = vector[0] * matrix[i];
    for (int j = 1; j < inner; j++) {
        const double factor = vector[j], *row = matrix + (size_t)j * count;
        for (int i = 0; i < count; i++) into[i] += factor * row[i];
    }
}

/* NaN fails every comparison, so it is never below. */
static inline int all_below(const double *values, const double *limits, int count) {
    long long below = 0;
    for (int i = 0; i < count; i++) below += values[i] <= limits[i];
    return below == count;
}

static inline int inside(const Tables *t, const double *dx, double *work) {
    const double reach = *t->reach;
    long long below = 0;
    multiply(dx, t->facets, t->n, t->q, work);
    for (int i = 0; i < t->q; i++) below += work[i] <= reach;
    return below == t->q;
}

static inline int allowed(const Tables *t, const double *u, const double *slack, double *work) {
    multiply(u, t->on_action, t->m, t->r, work);
    return all_below(work, slack, t->r);
}

static inline double least_room(const double *slack, const double *pads, int count) {
    double least[LANES] = {INFINITY, INFINITY, INFINITY, INFINITY};
    int i = 0;
    for (; i + LANES <= count; i += LANES)
        for (int k = 0; k < LANES; k++) {
            const double room = slack[i + k] - pads[i + k];
            least[k] = room < least[k] ? room : least[k];
        }
    for (; i < count; i++) least[0] = slack[i] - pads[i] < least[0] ? slack[i] - pads[i] : least[0];
    for (int k = 1; k < LANES; k++) least[0] = least[k] < least[0] ? least[k] : least[0];
    return least[0];
}

static inline double clip(double value, double low, double high) { return value < low ? low : value > high ? high : value; }

static inline void cast_within_box(const Tables *t, double *u, int single) {
    for (int j = 0; j < t->m; j++) {
        u[j] = clip(u[j], t->low[j], t->high[j]);
        if (!single) continue;
        const float cast = (float)u[j];
        u[j] = cast > t->high[j] ? nextafterf(cast, -INFINITY) : cast < t->low[j] ? nextafterf(cast, INFINITY) : cast;
    }
}

/* Moves `u` from `base` along `way` as far as is allowed, but no further than `length`. */
static inline int advance(const Tables *t, const double *base, const double *way, double length, const double *slack,
                          double *work, double *u) {
    double *rate = work + t->r;
    multiply(base, t->on_action, t->m, t->r, work);
    if (!all_below(work, slack, t->r)) return 0;
    multiply(way, t->on_action, t->m, t->r, rate);
    for (int i = 0; i < t->r; i++) {
        const double room = slack[i] - t->pads[i] - work[i];
        if (length * rate[i] > room && rate[i] > 0) length = room > 0 ? room / rate[i] : 0;
    }
    for (int j = 0; j < t->m; j++) u[j] = base[j] + length * way[j];
    return 1;
}

static inline int blend_one(const Tables *t, double *dx, double *u, const double *given, int single, double *slack,
                            double *work) {
    const int n = t->n, m = t->m;
    double base[MAX_SIZE], way[MAX_SIZE], length = 0;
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
        const double high = least_room(slack, t->pads, uppers);
        const double low = -least_room(slack + uppers, t->pads + uppers, t->r - uppers);
        u[0] = clip(finite ? u[0] : base[0], low, high);
    } else {
        for (int j = 0; j < m && finite; j++) length = fmax(length, fabs(u[j] - base[j]));
        for (int j = 0; j < m; j++) work[j] = length > 0 ? (u[j] - base[j]) / length : 0;
        multiply(work, t->free, m, m, way);
        if (t->holds && finite) {
            for (int j = 0; j < m; j++) {
                const double covered = base[j] + length * way[j];
                moved |= fabs(u[j] - covered) > t->leeway[j] && u[j] != (float)covered;
                moved |= u[j] < t->low[j] || u[j] > t->high[j];
                work[j] = covered;
            }
            if (moved) memcpy(u, work, m * sizeof(double));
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

/* Says how `next` compares with the limits, and with its prediction from `z`, a state and an action. Both are changed. */
static inline int watch_one(const Tables *t, double *z, double *next, double *work) {
    const int n = t->n, m = t->m;
    double miss[MAX_SIZE];
    z[n + m] = 1;
    multiply(next, t->safe_rows, n, t->s, work);
    int code = all_below(work, t->safe_bounds, t->s) ? 0 : VIOLATION;
    for (int j = 0; j < n; j++) {
        if (!isfinite(next[j])) code = VIOLATION;
        z[j] -= t->centre[j], next[j] -= t->centre[j];
    }
    if (!inside(t, next, work)) code |= EXIT;
    multiply(z, t->predictor, n + m + 1, n, miss);
    for (int j = 0; j < n; j++) miss[j] = next[j] - miss[j];
    multiply(miss, t->facets, n, t->q, work);
    if (!all_below(work, t->margins, t->q)) code |= EXCEEDED;
    return code;
}
#endif

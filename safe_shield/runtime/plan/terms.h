/* One step of a model with nonlinear terms: the next state, its Jacobian, and the bounds on its error. */
#ifndef SAFE_SHIELD_PLAN_TERMS_H
#define SAFE_SHIELD_PLAN_TERMS_H
#include "nonlinear_tables.h"
#include "signals.h"

/* As in models/plan/terms.py. */
enum { POWER, HINGE, COSINE, SINE, ROOT, STEP };
enum { MOST_FACTORS = 4 };
#define ROOT_FLOOR REAL(1e-3)

/* Works out the factors of the signals from `first` on, and their slopes. */
static inline void take_factors(const Tables *t, Run *run, const real *point, int first) {
    real angle = NAN; /* A sine often follows the cosine of the same angle. */
    real sine = 0;
    real cosine = 0;
    UNROLLED for (int k = 0; k < t->factor_count; k++) {
        if (t->factor_signals[k] < first) continue;
        const real scaled = t->factor_scales[k] * point[t->factor_signals[k]];
        const real shifted = scaled + t->factor_shifts[k];
        real value;
        real slope = 1;
        if ((t->factor_kinds[k] == COSINE || t->factor_kinds[k] == SINE) && shifted != angle) {
            angle = shifted;
            sine = sin(angle);
            cosine = cos(angle);
        }
        switch (t->factor_kinds[k]) {
        case POWER:
            for (int power = (int)t->factor_shifts[k]; power > 1; power--) slope *= scaled;
            value = slope * scaled;
            slope *= t->factor_shifts[k];
            break;
        case HINGE:
            value = greater(shifted, 0);
            slope = shifted > 0 ? 1 : 0;
            break;
        case COSINE:
            value = cosine;
            slope = -sine;
            break;
        case SINE:
            value = sine;
            slope = cosine;
            break;
        case ROOT:
            value = sqrt(greater(shifted, 0) + ROOT_FLOOR);
            slope = shifted > 0 ? REAL(0.5) / value : 0;
            break;
        default:
            value = tanh(shifted);
            slope = 1 - value * value;
        }
        run->factors[k] = value;
        run->factor_slopes[k] = t->factor_scales[k] * slope;
    }
}

INLINED static inline void add_term(const Tables *t, Run *run, int k, int first, real *next) {
    const int *factors = t->term_factors + (MOST_FACTORS + 1) * k + 1;
    const int count = factors[-1];
    const real *weights = t->coefficients + k * t->p;
    real before[MOST_FACTORS + 1]; /* the product of the factors before each one */
    real after = 1;
    before[0] = 1;
    for (int j = 0; j < count; j++) before[j + 1] = before[j] * run->factors[factors[j]];
    const real value = before[count];
    run->terms[k] = value;
    for (int i = 0; i < t->p; i++) next[i] += weights[i] * value;
    for (int j = count - 1; j >= 0; j--) {
        const int signal = t->factor_signals[factors[j]];
        if (signal >= first) {
            const real slope = before[j] * after * run->factor_slopes[factors[j]];
            for (int i = 0; i < t->p; i++) run->jacobian[signal * t->n + i] += weights[i] * slope;
        }
        after *= run->factors[factors[j]];
    }
}

/* A memory of an output is measured from that output, so it moves against each change of it. */
static inline void advance_memory(const Tables *t, Run *run, const real *point, int first, real *next) {
    const int n = t->n;
    for (int i = t->p; i < n; i++) {
        const real pole = t->poles[i - t->p];
        const int source = t->sources[i - t->p];
        const int output = t->relative_to[i - t->p];
        next[i] = pole * point[i] + (source < t->p ? 0 : (1 - pole) * point[source]);
        if (i >= first) run->jacobian[i * n + i] = pole;
        if (source >= first && source >= t->p) run->jacobian[source * n + i] = 1 - pole;
        if (output < 0) continue;
        next[i] -= next[output] - point[output];
        for (int signal = first; signal < t->size; signal++) run->jacobian[signal * n + i] -= run->jacobian[signal * n + output];
        if (output >= first) run->jacobian[output * n + i] += 1;
    }
}

/* Writes the next state from the present factors, and its derivatives by the signals from `first` on. */
static inline void predict(const Tables *t, Run *run, const real *point, int first, real *next) {
    zero_out(run->jacobian + first * t->n, (t->size - first) * t->n);
    for (int i = 0; i < t->p; i++) next[i] = t->persistence[i] * point[i];
    for (int i = first; i < t->p; i++) run->jacobian[i * t->n + i] = t->persistence[i];
    UNROLLED for (int k = 0; k < t->term_count; k++) add_term(t, run, k, first, next);
    advance_memory(t, run, point, first, next);
    for (int i = 0; i < t->p; i++) next[i] = wrapped(t, i, next[i]);
}

/* What the sensors' offsets may add to the error of the last prediction along a direction, to first order. The error
 * of an angle that comes as a pair also changes as it turns. */
static inline real offset_bias(const Tables *t, const Run *run, const real *direction, const real *point, const real *next) {
    real bias = 0;
    for (int j = 0; j < t->offset_count; j++) {
        const real turned = t->sines[j] < 0 ? 0 : t->unit[j] * wrapped(t, j, next[j] - point[j]);
        const real miss = direction[j] - dot(direction, run->jacobian + j * t->n, t->p);
        bias += t->offsets[j] * (fabs(miss) + fabs(turned * direction[j]));
    }
    return bias;
}

/* Writes the bounds on the error of the last prediction, and says whether the log speaks for it. */
static inline int bound_errors(const Tables *t, Run *run, const real *point, const real *next) {
    const real leverage = sqrt(squared_length(t->whiten, run->terms, t->term_count));
    const real far = greater(leverage / t->usual_leverage, 1);
    int node = 0;
    while (t->nodes[3 * node] >= 0) {
        const int signal = t->nodes[3 * node];
        const real value = signal < t->size ? point[signal] : signal < t->size + t->p ? next[signal - t->size] : leverage;
        node = t->nodes[3 * node + (value <= t->cuts[node] ? 1 : 2)];
    }
    for (int i = 0; i < t->p; i++) {
        const real share = t->lasting[i] * far * sqrt(far) + t->fit_bias * leverage + t->novelty_bias * (far - 1);
        run->noise[i] = t->bounds[t->nodes[3 * node + 1] * t->p + i];
        run->bias[i] = run->noise[i] * share + t->rounding_bias + offset_bias(t, run, t->directions + i * t->n, point, next);
    }
    return leverage <= t->most_leverage;
}
#endif

/* The tables, memory and work space of a model with nonlinear terms, beside those of tables.h. */
#ifndef SAFE_SHIELD_PLAN_NONLINEAR_TABLES_H
#define SAFE_SHIELD_PLAN_NONLINEAR_TABLES_H
#include "../real.h"

#define MODEL_TABLES(COUNT, NUMBER, ARRAY, INDICES) \
    /* The model, as in models/plan/terms.py */ \
    COUNT(factor_count) \
    INDICES(factor_signals) \
    INDICES(factor_kinds) \
    ARRAY(factor_scales) \
    ARRAY(factor_shifts)     /* for a power, the exponent */ \
    COUNT(term_count) \
    INDICES(term_factors)    /* for each term, the number of its factors and then their positions */ \
    ARRAY(coefficients) \
    ARRAY(persistence)       /* 1 for an output whose change the terms give, and 0 if they give its value */ \
    INDICES(relative_to)     /* the output from which an entry of the memory is measured, or -1 */ \
    ARRAY(whiten) \
    /* Its errors, as in models/plan/error_map.py */ \
    INDICES(nodes)           /* rows of a signal and the two nodes that follow */ \
    ARRAY(cuts) \
    ARRAY(directions)        /* what an error along each direction does to the state */ \
    ARRAY(bounds) \
    ARRAY(lasting) \
    NUMBER(usual_leverage) \
    NUMBER(most_leverage) \
    NUMBER(fit_bias) \
    NUMBER(novelty_bias) \
    NUMBER(rounding_bias)    /* for arithmetic in single precision */ \
    COUNT(offset_count)      /* 0 if no sensor error is stated, and else the number of outputs */ \
    ARRAY(offsets)           /* how far each reading may be shifted from the log's */ \
    ARRAY(low)               /* the limits on single outputs, cut to the range that the log speaks for */ \
    ARRAY(high) \
    ARRAY(input_rate) \
    /* The backups, as in proof/plan/nonlinear_certificate.py */ \
    COUNT(backup_count) \
    COUNT(general) \
    COUNT(local)             /* whether those past the general ones are tried */ \
    ARRAY(equilibria) \
    ARRAY(costs) \
    ARRAY(efforts) \
    ARRAY(levels)            /* a plan ends within this level of its backup's cost; 0 marks an unfit backup */ \
    COUNT(stops)             /* whether a plan ends instead wherever the plant stands still */ \
    COUNT(lap)               /* or, if this is above 0, after so many steps on its backup's circle */ \
    ARRAY(standstill) \
    ARRAY(clearance) \
    COUNT(manoeuvre_count) \
    ARRAY(manoeuvres)

#define MODEL_MEMORY(PART) \
    PART(status, 6) \
    PART(backup, 1)          /* that of the kept plan */ \
    PART(now, t->size) \
    PART(issued, t->actions) \
    PART(manoeuvre, 2)       /* 1 more than the one that the kept plan begins with, or 0; and the steps since */

/* A Jacobian has a row for each signal that it is taken by. */
#define MODEL_WORK(PART) \
    PART(factors, t->factor_count) \
    PART(factor_slopes, t->factor_count) \
    PART(terms, t->term_count) \
    PART(point, t->size) \
    PART(jacobian, t->size * t->n) \
    PART(noise, t->p)        /* the bounds on the error of one step, by direction */ \
    PART(bias, t->p) \
    PART(covariance, t->n * t->n) /* the tube: the effect of noise, and that of each bias and each disturbance */ \
    PART(drift, t->p * t->n + t->q * t->n) \
    PART(around, t->p)       /* its margin for each output */ \
    PART(weighted, t->m * t->n) /* the backup's cost times the slopes by each input */ \
    PART(gain, t->m * t->n) \
    PART(product, t->size * t->n) \
    PART(offset, t->n)

enum { MOST_INPUTS = 4, MOST_TRIED = 16 };

typedef struct {
    int backups[MOST_TRIED]; /* those to try for this action */
    int count;
    int was_kept;
} ModelNotes;
#endif

/* The tables, memory and work space of a linear model, beside those of tables.h. Points are measured from the centre.
 * The limited quantities are the rows of the safe set, each input's change if there is a rate limit, and each input. */
#ifndef SAFE_SHIELD_PLAN_LINEAR_TABLES_H
#define SAFE_SHIELD_PLAN_LINEAR_TABLES_H
#include "../real.h"

#define MODEL_TABLES(COUNT, NUMBER, ARRAY, INDICES) \
    ARRAY(coefficients)      /* from a point to the next outputs */ \
    ARRAY(whiten)            /* a point's leverage is the root of base_leverage + squared_length(whiten, point) */ \
    NUMBER(base_leverage) \
    ARRAY(steering)          /* the gain that steers a plan */ \
    ARRAY(gain)              /* the gain that keeps the plant near its plan */ \
    COUNT(rows)              /* limited quantities */ \
    COUNT(limits)            /* those of the safe set */ \
    ARRAY(output_rows) \
    INDICES(own_rows)        /* the row that limits each output alone, and each input */ \
    ARRAY(low) \
    ARRAY(high) \
    ARRAY(forecasts)         /* from a point to each row of the safe set, `lookahead` steps later */ \
    /* The tube, as in proof/plan/tube.py */ \
    ARRAY(tube)              /* by age, limited quantity and part */ \
    ARRAY(response) \
    NUMBER(fading) \
    NUMBER(lasting)          /* the fading norm of a constant 1 */ \
    NUMBER(extra_leverage) \
    NUMBER(usual_leverage) \
    /* The terminal set, as in proof/plan/terminal_set.py */ \
    ARRAY(shape) \
    ARRAY(row_reach) \
    NUMBER(leverage_reach) \
    COUNT(rests)             /* the dimension of the equilibria */ \
    ARRAY(equilibria) \
    ARRAY(nearest) \
    NUMBER(reach)            /* a plan rests this share of the way from the centre to the nearest equilibrium */ \
    COUNT(refuge_count) \
    ARRAY(refuges)           /* equilibria that fit the limits, for where that one does not */ \
    COUNT(plan_size)

#define MODEL_MEMORY(PART) \
    PART(status, 6) \
    PART(now, t->size) \
    PART(running, t->size)   /* the error of a plan that has been followed forever */ \
    PART(issued, t->actions) \
    PART(kept, t->plan_size)

#define MODEL_WORK(PART) \
    PART(trial, t->plan_size) \
    PART(leverages, t->horizon) /* those of a rollout, the latest first */ \
    PART(needed, t->rows)    /* a margin for each limited quantity */ \
    PART(offset, t->size)    /* how far a state lies from a plan's, or from its equilibrium */ \
    PART(commanded, t->m)

typedef struct {
    real leverage; /* of the step that is being observed, past the usual */
} ModelNotes;
#endif

/* What every plan shield holds, and one plant's memory and work space. A model's own tables must be defined first.
 *
 * These lists are the only description of the layout: tables.py reads them, for the Python modules and for the export.
 * A point is the model's state (the outputs, then their memory), the inputs, and the measured disturbances. All is
 * scaled, unless it is called an action or a measurement. Matrices are stored row by row. */
#ifndef SAFE_SHIELD_PLAN_TABLES_H
#define SAFE_SHIELD_PLAN_TABLES_H
#include "../real.h"

#define PLAN_TABLES(COUNT, NUMBER, ARRAY, INDICES) \
    COUNT(p)                 /* outputs */ \
    COUNT(m)                 /* inputs */ \
    COUNT(q)                 /* measured disturbances */ \
    COUNT(n)                 /* the length of the state */ \
    COUNT(size)              /* the length of a point */ \
    COUNT(horizon)           /* the most steps of a plan */ \
    COUNT(budget)            /* the most steps that all rollouts for one action may take together */ \
    COUNT(reserve)           /* so many of those are kept from the bisection, for the check of its result */ \
    /* Measurements */ \
    COUNT(states)            /* their length without the disturbances */ \
    COUNT(pairs)             /* the angles that come as a cosine and a sine */ \
    INDICES(picks)           /* where each output and disturbance is */ \
    INDICES(sines)           /* where an output's sine is, or -1 */ \
    INDICES(periodic)        /* which entries of the state wrap, with a period of 2 */ \
    ARRAY(zero)              /* a scaled value is (value - zero) / unit */ \
    ARRAY(unit) \
    ARRAY(half)              /* each disturbance stays within this of 0, and moves by at most `rate` a step */ \
    ARRAY(rate) \
    NUMBER(gate_factor)      /* as in misses.py */ \
    NUMBER(gate_floor) \
    /* Actions */ \
    COUNT(actions) \
    COUNT(discrete) \
    COUNT(rated)             /* whether there is a rate limit; the last inputs then follow the outputs in the state */ \
    INDICES(moved)           /* where the inputs are: an action is rest_action + action_unit * input there */ \
    COUNT(tie_count) \
    INDICES(tied)            /* the actions that follow from the others, */ \
    ARRAY(ties)              /* each as a row that takes (action, 1) */ \
    ARRAY(rest_action) \
    ARRAY(action_unit) \
    ARRAY(idle_action)       /* what is applied while nothing has been measured */ \
    ARRAY(action_low) \
    ARRAY(action_high) \
    ARRAY(action_rate) \
    ARRAY(input_low)         /* what a backup may use */ \
    ARRAY(input_high) \
    ARRAY(rounding)          /* how far an applied input may lie from its command */ \
    /* Limits, as rows that must stay below the bound in their last column */ \
    COUNT(slanted_count) \
    ARRAY(slanted_rows)      /* over an action */ \
    COUNT(fence_width)       /* the rest are as in fences.py */ \
    COUNT(fence_count) \
    COUNT(wall_count) \
    COUNT(joint_count) \
    COUNT(ball_count) \
    COUNT(face_count) \
    ARRAY(walls) \
    ARRAY(joints) \
    ARRAY(balls) \
    ARRAY(faces) \
    /* The memory: each entry of the state after the outputs follows f' = pole f + (1 - pole) point[source] */ \
    ARRAY(poles) \
    INDICES(sources) \
    COUNT(settling)          /* the steps until it no longer depends on how it began */ \
    ARRAY(rest_input)        /* from (outputs, disturbances, 1) to the inputs that have held the plant there */ \
    ARRAY(rest_state)        /* from (outputs, inputs, disturbances, 1) to the state of a plant at rest */ \
    /* Factors on the margins for noise */ \
    NUMBER(startup)          /* added for each step that is left until the memory has settled */ \
    NUMBER(most_widening) \
    NUMBER(narrowing)        /* what is left of a widening after a step; 0 for a proved tube */ \
    /* The smooth approach, for each limited quantity */ \
    COUNT(eased_count) \
    INDICES(lookahead)       /* the steps of its forecast, or 0 */ \
    ARRAY(eased_low)         /* the forecast keeps within these, less a multiple of the margin */ \
    ARRAY(eased_high) \
    ARRAY(eased_margin) \
    NUMBER(standoff_gain)    /* that multiple rises by this for a correction by the whole range, */ \
    NUMBER(standoff_decay)   /* falls back toward 1 by this factor a step, */ \
    NUMBER(most_standoff)    /* and stays below this */

/* The first entries of a memory, as in guard.py. */
enum { KNOWN, HAS_PLAN, BLIND, DOUBT, UNSETTLED, WIDENING };

/* A memory begins with MODEL_MEMORY, whose order is that of released pickles. */
#define PLAN_MEMORY(PART) \
    PART(standoff, 1)        /* the multiple of the smooth approach, or 0 if the last proposal passed */

#define PLAN_WORK(PART) \
    PART(lowest, t->actions) /* the bounds of the next action */ \
    PART(highest, t->actions) \
    PART(wanted, t->actions) \
    PART(eased, t->actions) \
    PART(detour, t->actions) \
    PART(candidate, t->actions) \
    PART(inputs, t->m) \
    PART(reading, t->p + t->q + 1) \
    PART(signals, t->p + t->m + t->q + 1) \
    PART(next, t->n) \
    PART(expected, t->p)     /* what a reading is held against, and how far it may lie from that */ \
    PART(allowed, t->p) \
    PART(values, t->fence_width) /* a box of signals for the fences */ \
    PART(margins, t->fence_width) \
    PART(forecast, t->eased_count) \
    PART(forecast_slopes, t->eased_count * t->m) \
    PART(probed, t->size)

#define DECLARE_COUNT(name) int name;
#define DECLARE_NUMBER(name) real name;
#define DECLARE_ARRAY(name) const real *name;
#define DECLARE_INDICES(name) const int *name;
typedef struct {
    PLAN_TABLES(DECLARE_COUNT, DECLARE_NUMBER, DECLARE_ARRAY, DECLARE_INDICES)
    MODEL_TABLES(DECLARE_COUNT, DECLARE_NUMBER, DECLARE_ARRAY, DECLARE_INDICES)
} Tables;

/* One call on one plant. */
#define DECLARE_PART(name, length) real *name;
typedef struct {
    MODEL_MEMORY(DECLARE_PART)
    PLAN_MEMORY(DECLARE_PART)
    PLAN_WORK(DECLARE_PART)
    MODEL_WORK(DECLARE_PART)
    ModelNotes notes;
    int single;    /* whether actions are cast to single precision */
    int budget;    /* the steps of rollouts that are left */
    int failed_at; /* the age at which the last rollout ended */
} Run;

#define ADD_LENGTH(name, length) +(length)
#define MEMORY_LENGTH (0 MODEL_MEMORY(ADD_LENGTH) PLAN_MEMORY(ADD_LENGTH))
#define WORK_LENGTH (0 PLAN_WORK(ADD_LENGTH) MODEL_WORK(ADD_LENGTH))

#define PLACE_PART(name, length) \
    run->name = at; \
    at += (length);
static inline void begin_run(const Tables *t, Run *run, real *memory, real *work, int single) {
    real *at = memory;
    MODEL_MEMORY(PLACE_PART)
    PLAN_MEMORY(PLACE_PART)
    at = work;
    PLAN_WORK(PLACE_PART)
    MODEL_WORK(PLACE_PART)
    run->single = single;
    run->budget = t->budget;
    run->failed_at = 0;
}
#endif

/* A safety filter, written by safe-shield. C99, with no allocation and no dependency but libm.
 *
 * $promise
 * It must run at $period.
 * Constants: $constant_bytes bytes. One shield_memory: $memory_bytes bytes. Stack: under $stack_bytes bytes, with no recursion.
 * $bound
 *
 * It needs a $real of $bits bits, NaN and infinity, so never build it with -ffast-math. */
#ifndef SHIELD_H
#define SHIELD_H
#ifdef __cplusplus
extern "C" {
#endif

#define SHIELD_MEASUREMENTS $measurements /* the states, followed by any measured disturbances */
#define SHIELD_ACTIONS $actions

/* The bits that shield_step returns. */
#define SHIELD_CHANGED 1     /* The action differs from the proposal. */
#define SHIELD_UNCERTIFIED 2 /* The promise does not cover the action. */
#define SHIELD_VIOLATION 8   /* The step before ended outside the limits. */
#define SHIELD_SURPRISE 32   /* It ended further from its prediction than the margins allow. */
#define SHIELD_REJECTED 64   /* The plant cannot have produced this measurement. */
#define SHIELD_ALARM 128     /* Those persisted, or surprises contradict the promise. No step is certified until shield_reset. */

typedef struct {
    int running, told, covered, alarm;
    unsigned long quiet;
    $real steps, evidence[$rates];
    $real applied[SHIELD_ACTIONS], kept[$kept], work[$work];
} shield_memory;

/* The names of the signals, in UTF-8. */
extern const char *const shield_measurement_names[SHIELD_MEASUREMENTS];
extern const char *const shield_action_names[SHIELD_ACTIONS];

/* Call this before the first step. It forgets everything, also the alarm and that errors have widened the margins. */
void shield_reset(shield_memory *memory);

/* Call this whenever the next measurement does not follow from the last action, as after a pause or manual control. */
void shield_restart(shield_memory *memory);

/* Call this once per sampling period, and apply exactly `action`. NaN stands for a missing measurement or proposal. */
int shield_step(shield_memory *memory, const $real *measurement, const $real *proposal, $real *action);

/* Call this before a step if the plant got something else than the last action, or to start a rate limit from it. */
void shield_applied(shield_memory *memory, const $real *applied);

#ifdef __cplusplus
}
#endif
#endif

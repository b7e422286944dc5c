/* A safety filter, written by safe-shield. C99, with no allocation and no dependency but libm.
 *
 * $promise
 * It must run at $period.
 * $fail_safe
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
#define SHIELD_UNJUDGED 16   /* This measurement does not show whether it did. */
#define SHIELD_SURPRISE 32   /* It ended further from its prediction than the margins allow. */
#define SHIELD_REJECTED 64   /* This measurement is an error code or has frozen, and was treated as missing. */
#define SHIELD_ALARM 128     /* The shield has lost the plant. No step is certified until the alarm is cleared. */

/* Its fields are private. */
typedef struct {
    int running, told, covered, excused, spent, rejected;
    int alarm, barred, promised, uncertified, gap, violations, outside, suspect_limit;
    int has_forecast, steps_left, jumped, had_jump, confirmed, trusted;
    int disagrees, overridden, bridged, frozen, since_check, waiting, changed, test_left;
    int unchanged[SHIELD_MEASUREMENTS], repeated[SHIELD_MEASUREMENTS], rested[SHIELD_MEASUREMENTS];
    int tested_from[SHIELD_MEASUREMENTS];
    unsigned long quiet[2];
    $real excess, suspect, steps[2], evidence[2][$rates];
    $real last[SHIELD_MEASUREMENTS], checked[SHIELD_MEASUREMENTS], first[SHIELD_MEASUREMENTS];
    $real applied[SHIELD_ACTIONS], holding[SHIELD_ACTIONS];
    $real kept[$kept], forecast[$kept], work[$work];
} shield_memory;

/* The names of the signals, in UTF-8. */
extern const char *const shield_measurement_names[SHIELD_MEASUREMENTS];
extern const char *const shield_action_names[SHIELD_ACTIONS];

/* Call this before the first step. It forgets everything, also the alarm and that errors have widened the margins. */
void shield_reset(shield_memory *memory);

/* Call this once the cause of an alarm has been put right. */
void shield_clear_alarm(shield_memory *memory);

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

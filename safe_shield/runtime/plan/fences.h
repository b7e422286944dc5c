/* Checks the box of signals within `margins` of `values` against walls, obstacles, and limits that mix states and
 * inputs. fences.py does the same, and describes the rows. */
#ifndef SAFE_SHIELD_PLAN_FENCES_H
#define SAFE_SHIELD_PLAN_FENCES_H
#include "tables.h"

/* An input that yields to a joint limit stays this far inside it, so that rounding cannot fail the check. */
#define JOINT_PADDING REAL(1e-6)

/* How far below its bound a row stays. */
static inline real slack(const Tables *t, const Run *run, const real *row) {
    real left = row[t->fence_width];
    for (int j = 0; j < t->fence_width; j++) left -= row[j] * run->values[j] + fabs(row[j]) * run->margins[j];
    return left;
}

static inline int misses_ball(const Tables *t, const Run *run, const real *ball) {
    const real *centre = ball + t->fence_width;
    const real radius = centre[t->fence_width];
    real squared_distance = 0;
    for (int j = 0; j < t->fence_width; j++) {
        const real gap = ball[j] * greater(fabs(run->values[j] - centre[j]) - run->margins[j], 0);
        squared_distance += gap * gap;
    }
    return squared_distance > radius * radius;
}

/* Whether the whole box is within the walls and outside the obstacles. */
static inline int states_clear(const Tables *t, const Run *run) {
    const int width = t->fence_width;
    int outside = 0;
    for (int i = 0; i < t->wall_count; i++)
        if (!(slack(t, run, t->walls + i * (width + 1)) >= 0)) return 0;
    for (int i = 0; i < t->ball_count; i++)
        if (!misses_ball(t, run, t->balls + i * (2 * width + 1))) return 0;
    for (int i = 0; i < t->face_count; i++) {
        const real *face = t->faces + i * (width + 2);
        const int ends_an_obstacle = face[width + 1] != 0;
        outside = outside || slack(t, run, face) > 0;
        if (ends_an_obstacle && !outside) return 0;
        if (ends_an_obstacle) outside = 0;
    }
    return 1;
}

/* Whether the whole box keeps the limits that mix states and inputs. */
static inline int joints_clear(const Tables *t, const Run *run) {
    for (int i = 0; i < t->joint_count; i++)
        if (!(slack(t, run, t->joints + i * (t->fence_width + 1)) >= 0)) return 0;
    return 1;
}

/* Moves an input of the box, within `low` and `high`, as far as those limits demand. Returns the row that moved it. */
static inline const real *yield_to_joints(const Tables *t, Run *run, int input, real low, real high) {
    const int at = t->fence_width - t->m + input;
    const real *binding = NULL;
    for (int i = 0; i < t->joint_count; i++) {
        const real *row = t->joints + i * (t->fence_width + 1);
        const real left = slack(t, run, row);
        if (!(left < 0) || row[at] == 0) continue;
        run->values[at] = clip(run->values[at] + (left - JOINT_PADDING) / row[at], low, high);
        binding = row;
    }
    return binding;
}
#endif

/* Tells a reading that the plant cannot have produced from one that it can. C99. screen.py does the same, and gives the
 * reason for each constant. */
#ifndef SAFE_SHIELD_SCREEN_H
#define SAFE_SHIELD_SCREEN_H
#include "real.h"

enum { SCREEN_CONFIRMED, SCREEN_STRIKES, SCREEN_GAP, SCREEN_LAST_SIZE, SCREEN_FIRST, SCREEN_SIZE };
enum { READING_ACCEPTED, READING_REJECTED, READING_RESTARTS, READING_PERSISTS };
enum { SCREEN_ARMED = 3, SCREEN_PATIENCE = 6, SCREEN_PROBATION = 100, SCREEN_ABSURD = 3 };
#define SCREEN_FORGIVEN REAL(0.25)
#define SCREEN_ABSURD_STRIKE REAL(0.25)

/* How far a reading lies from its prediction. */
typedef struct {
    real size; /* the largest error, as a multiple of its gate */
    int absurd;
    int incomplete;
} Miss;

/* Adds one signal's error. It and its gate are in half-ranges, and NaN stands for a missing value. */
static inline void add_miss(Miss *miss, real error, real gate) {
    const real distance = fabs(error);
    miss->incomplete |= isnan(error) != 0;
    miss->absurd |= distance > SCREEN_ABSURD;
    if (distance > gate * miss->size) miss->size = distance / gate;
}

/* Notes that an episode starts. A model with memory has only guessed the past, so it must be confirmed again. */
static inline void screen_start(real *screen, int has_memory) {
    if (has_memory && screen[SCREEN_CONFIRMED] > 1) screen[SCREEN_CONFIRMED] = 1;
    screen[SCREEN_GAP] = 0;
    screen[SCREEN_LAST_SIZE] = 0;
    screen[SCREEN_FIRST] = 1;
}

static inline void accept_reading(real *screen, int large, int incomplete) {
    real *confirmed = screen + SCREEN_CONFIRMED;
    if (incomplete) {
        screen[SCREEN_GAP] += 1;
        return;
    }
    if (!large && *confirmed < SCREEN_ARMED) *confirmed += 1;
    if (large && *confirmed < SCREEN_ARMED) *confirmed = *confirmed < 0 ? -SCREEN_PROBATION : 0;
    screen[SCREEN_STRIKES] = screen[SCREEN_STRIKES] > SCREEN_FORGIVEN ? screen[SCREEN_STRIKES] - SCREEN_FORGIVEN : 0;
    screen[SCREEN_GAP] = 0;
    screen[SCREEN_LAST_SIZE] = 0;
    screen[SCREEN_FIRST] = 0;
}

/* Says what to do with a reading. `covered` is whether the promise covered the step, so that the model speaks for it. */
static inline int screen_reading(real *screen, Miss miss, int covered) {
    const real last = screen[SCREEN_LAST_SIZE];
    const int repeats = last > 0 && miss.size > 1 && miss.size > last / 2;
    const int large = repeats || miss.size > 1 + screen[SCREEN_GAP];
    const int armed = screen[SCREEN_CONFIRMED] >= SCREEN_ARMED && (covered || last > 0);
    if (!large || !(armed || miss.absurd)) {
        accept_reading(screen, large, miss.incomplete);
        return READING_ACCEPTED;
    }
    screen[SCREEN_STRIKES] += miss.absurd ? SCREEN_ABSURD_STRIKE : 1;
    if (screen[SCREEN_STRIKES] > SCREEN_PATIENCE) {
        screen[SCREEN_CONFIRMED] = -SCREEN_PROBATION;
        screen[SCREEN_STRIKES] = 0;
        return READING_PERSISTS;
    }
    /* Nothing has confirmed an episode's first reading, so that one may be the wild one. */
    if (screen[SCREEN_FIRST] && last == 0 && !(miss.absurd && covered)) return READING_RESTARTS;
    screen[SCREEN_GAP] += 1;
    screen[SCREEN_LAST_SIZE] = miss.size;
    return READING_REJECTED;
}
#endif

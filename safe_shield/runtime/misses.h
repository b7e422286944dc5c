/* How far a reading lies from its prediction. C99. misses.py does the same, and gives the reasons. */
#ifndef SAFE_SHIELD_MISSES_H
#define SAFE_SHIELD_MISSES_H
#include "real.h"

#define IMPOSSIBLE_MISS REAL(5)

typedef struct {
    real size;      /* the largest error, as a multiple of its gate */
    int impossible; /* no plant could give the reading */
    int lost;       /* the prediction is the one that is far off */
} Miss;

/* Adds one signal. All four are in half-ranges, the first two from the centre. NaN stands for a missing value. */
static inline void add_miss(Miss *miss, real reading, real expected, real error, real gate) {
    const real distance = fabs(error);
    const int outward = fabs(reading) > fabs(expected);
    miss->impossible |= distance > IMPOSSIBLE_MISS && outward;
    miss->lost |= distance > IMPOSSIBLE_MISS && !outward;
    if (distance > gate * miss->size) miss->size = distance / gate;
}
#endif

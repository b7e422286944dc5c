#include <limits.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The shield relies on NaN and infinity: build it without -ffast-math."
#endif
typedef char needs_this_precision[sizeof(real) == SHIELD_REAL_BYTES ? 1 : -1];

void shield_reset(shield_memory *memory) {
    memset(memory, 0, sizeof *memory);
}

void shield_restart(shield_memory *memory) {
    memory->running = 0;
    memory->told = 0;
}

/* An action that differs from the shield's by more than this share was not the shield's. */
#define OVERRULED REAL(1e-6)

void shield_applied(shield_memory *memory, const real *applied) {
    for (int j = 0; j < SHIELD_ACTIONS; j++) {
        if (fabs(applied[j] - memory->applied[j]) <= OVERRULED * fabs(memory->applied[j])) continue;
        memory->covered = 0;
        memory->excused = 1;
    }
    copy(memory->applied, applied, SHIELD_ACTIONS);
    memory->told = 1;
}

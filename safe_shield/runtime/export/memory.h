#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The shield relies on NaN and infinity: build it without -ffast-math."
#endif
typedef char shield_needs_64_bit_doubles[sizeof(double) == 8 ? 1 : -1];

void shield_reset(shield_memory *memory) { memset(memory, 0, sizeof *memory); }

void shield_restart(shield_memory *memory) { memory->running = memory->told = 0; }

void shield_applied(shield_memory *memory, const double *applied) {
    memcpy(memory->applied, applied, sizeof memory->applied);
    memory->told = 1;
}

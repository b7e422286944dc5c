/* What screen.h asks of a shield with no model. It remembers nothing, and nothing surprises it. */

static void filter_start(shield_memory *memory, const real *measurement, int follows_on) {
    (void)memory;
    (void)measurement;
    (void)follows_on;
}

static Miss filter_miss(shield_memory *memory, real *kept, const real *action, const real *measurement) {
    const Miss none = {0, 0, 0};
    (void)memory;
    (void)kept;
    (void)action;
    (void)measurement;
    return none;
}

static int filter_observe(shield_memory *memory, real *kept, const real *measurement) {
    (void)memory;
    (void)kept;
    (void)measurement;
    return 0;
}

static void filter_coast(shield_memory *memory, real *kept) {
    (void)memory;
    (void)kept;
}

/* What screen.h asks of an exported plan shield. `kept` is the plant's memory, or that of its forecast. */

static void filter_start(shield_memory *memory, const real *measurement, int follows_on) {
    Run run;
    begin_run(&shield_tables, &run, memory->kept, memory->work, 0);
    plan_start(&shield_tables, &run, measurement);
    if (follows_on) plan_follow_on(&shield_tables, &run, memory->applied);
}

static Miss filter_miss(shield_memory *memory, real *kept, const real *action, const real *measurement) {
    Run run;
    begin_run(&shield_tables, &run, kept, memory->work, 0);
    return plan_miss(&shield_tables, &run, action, measurement);
}

static int filter_observe(shield_memory *memory, real *kept, const real *measurement) {
    Run run;
    begin_run(&shield_tables, &run, kept, memory->work, 0);
    return plan_observe(&shield_tables, &run, memory->applied, measurement);
}

static void filter_coast(shield_memory *memory, real *kept) {
    real missing[SHIELD_MEASUREMENTS];
    Run run;
    begin_run(&shield_tables, &run, kept, memory->work, 0);
    const real unsettled = greater(run.status[UNSETTLED] - 1, 0);
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) missing[j] = NAN;
    filter_observe(memory, kept, missing);
    run.status[UNSETTLED] = unsettled;
    run.status[BLIND] = 0;
    run.status[DOUBT] = 0;
    *run.standoff = 0;
}

/* It may spend one in so many `parts` of what is left of the step's budget. */
static int filter_act(shield_memory *memory, real *kept, const real *proposal, real *action, int parts) {
    Run run;
    begin_run(&shield_tables, &run, kept, memory->work, 0);
    const int granted = (run.budget - memory->spent) / parts;
    if (granted <= shield_tables.reserve && kept == memory->forecast) return UNCERTIFIED;
    run.budget = granted;
    const int code = plan_act(&shield_tables, &run, proposal, 0, action);
    memory->spent += granted - run.budget;
    return code;
}

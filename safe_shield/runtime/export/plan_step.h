/* Observes and acts for an exported plan shield. Returns the action's code, and writes that of the step before. */
static int filter_step(shield_memory *memory, const real *measurement, const real *proposal, real *action, int *seen) {
    const Tables *t = &shield_tables;
    Run run;
    real proposed[SHIELD_ACTIONS];
    copy(proposed, proposal, SHIELD_ACTIONS);
    begin_run(t, &run, memory->kept, memory->work, 0);
    if (memory->running) *seen = plan_observe(t, &run, memory->applied, measurement);
    else plan_start(t, &run, measurement);
    if (!memory->running && memory->told) plan_follow_on(t, &run, memory->applied);
    const int code = plan_act(t, &run, proposed, 0, memory->applied);
    copy(action, memory->applied, SHIELD_ACTIONS);
    return code;
}

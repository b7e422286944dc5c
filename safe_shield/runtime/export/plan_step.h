/* Observes and acts for an exported plan shield. Returns the action's code, and writes that of the step before. */
static int filter_step(shield_memory *memory, const double *measurement, const double *proposal, double *action, int *seen) {
    Plans t;
    double wanted[SHIELD_ACTIONS];
    plans_open(&t, shield_tables);
    copy(wanted, proposal, SHIELD_ACTIONS);
    if (memory->running) *seen = plans_observe(&t, memory->kept, memory->applied, measurement, memory->work);
    else plans_start(&t, memory->kept, measurement, memory->work);
    if (!memory->running && memory->told) plans_follow_on(&t, memory->kept, memory->applied, memory->work);
    const int code = plans_act(&t, memory->kept, wanted, 0, 0, memory->applied, memory->work);
    copy(action, memory->applied, SHIELD_ACTIONS);
    return code;
}

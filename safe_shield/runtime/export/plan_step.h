/* One step of an exported plan shield, as ShieldLoop takes it. */
int shield_step(shield_memory *memory, const double *measurement, const double *proposal, double *action) {
    Plans t;
    int seen = 0;
    double wanted[SHIELD_ACTIONS];
    plans_open(&t, shield_tables);
    copy(wanted, proposal, SHIELD_ACTIONS);
    if (memory->running) seen = plans_observe(&t, memory->kept, memory->applied, measurement, memory->work);
    else plans_start(&t, memory->kept, measurement, memory->work);
    if (!memory->running && memory->told) plans_follow_on(&t, memory->kept, memory->applied, memory->work);
    const int code = plans_act(&t, memory->kept, wanted, 0, 0, memory->applied, memory->work);
    copy(action, memory->applied, SHIELD_ACTIONS);
    memory->running = 1;
    return code | (seen & SHIELD_VIOLATION) | (seen & (PLAN_EXIT | PLAN_EXCEEDED) ? SHIELD_SURPRISE : 0);
}

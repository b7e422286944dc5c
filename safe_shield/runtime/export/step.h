/* One step of any exported shield, as ShieldLoop takes it. `filter_step` is that of the shield's kind. */
int shield_step(shield_memory *memory, const double *measurement, const double *proposal, double *action) {
    const double *lowest = shield_sensors;
    const double *highest = lowest + SHIELD_STATES;
    const double *period = highest + SHIELD_STATES;
    const double *centre = period + SHIELD_STATES;
    double reading[SHIELD_MEASUREMENTS];
    int saturated = 0;
    memcpy(reading, measurement, sizeof reading);
    for (int j = 0; j < SHIELD_STATES; j++) {
        const double turns = period[j] > 0 ? floor((reading[j] - centre[j]) / period[j] + 0.5) : 0;
        if (fabs(turns) <= 1) reading[j] -= period[j] * turns;
        saturated |= reading[j] < lowest[j] || reading[j] > highest[j];
    }
    int seen = 0;
    int code = filter_step(memory, reading, proposal, action, &seen);
    memory->running = 1;
    memory->alarm |= (seen & CODE_PERSISTED) == CODE_PERSISTED;
    if (seen & CODE_REJECTED) code |= SHIELD_REJECTED;
    else if (seen & SHIELD_VIOLATION) code |= SHIELD_VIOLATION;
    if (seen & (CODE_EXIT | SHIELD_SURPRISE)) code |= SHIELD_SURPRISE;
    if (memory->alarm) code |= SHIELD_ALARM;
    if (memory->alarm || saturated || SHIELD_DOUBTFUL) code |= SHIELD_UNCERTIFIED;
    return code;
}

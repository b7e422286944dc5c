/* Counts one certified step toward the alarm, as alarm.py does. `shield_alarm_rates` holds the half-life of its prior,
 * its threshold, and for each guessed rate of surprises the likelihood ratio of one, and the log of that of none. */
static void update_alarm(shield_memory *memory, int surprised) {
    const real half_life = shield_alarm_rates[0];
    const real quiet = (real)memory->quiet;
    real total = 0;
    if (!surprised) {
        memory->quiet += memory->quiet + 1 != 0;
        return;
    }
    memory->quiet = 0;
    memory->steps += quiet + 1;
    const real weight = half_life / (memory->steps + half_life - 1) / (memory->steps + half_life);
    for (int i = 0; i < SHIELD_ALARM_RATES; i++) {
        const real log_decay = shield_alarm_rates[2 * i + 3];
        const real starts = expm1((quiet + 1) * log_decay) / expm1(log_decay);
        memory->evidence[i] = (memory->evidence[i] * exp(quiet * log_decay) + weight * starts) * shield_alarm_rates[2 * i + 2];
        total += memory->evidence[i];
    }
    memory->alarm |= total / SHIELD_ALARM_RATES >= shield_alarm_rates[1];
}

/* Brings each reading that wraps near its limits, and says whether any is saturated. */
static int read_sensors(real *reading) {
    const real *lowest = shield_sensors;
    const real *highest = lowest + SHIELD_STATES;
    const real *period = highest + SHIELD_STATES;
    const real *centre = period + SHIELD_STATES;
    int saturated = 0;
    for (int j = 0; j < SHIELD_STATES; j++) {
        const real turns = period[j] > 0 ? floor((reading[j] - centre[j]) / period[j] + REAL(0.5)) : 0;
        if (fabs(turns) <= 1) reading[j] -= period[j] * turns;
        saturated |= reading[j] < lowest[j] || reading[j] > highest[j];
    }
    return saturated;
}

/* One step of any exported shield, as ShieldLoop takes it. `filter_step` is that of the shield's kind. */
int shield_step(shield_memory *memory, const real *measurement, const real *proposal, real *action) {
    real reading[SHIELD_MEASUREMENTS];
    int seen = 0;
    copy(reading, measurement, SHIELD_MEASUREMENTS);
    const int saturated = read_sensors(reading);
    int code = filter_step(memory, reading, proposal, action, &seen);
    const int surprised = (seen & (EXIT | EXCEEDED)) != 0;
    if (memory->running && memory->covered && !(seen & UNCERTIFIED)) update_alarm(memory, surprised);
    memory->running = 1;
    memory->alarm |= (seen & PERSISTED) == PERSISTED;
    if (seen & REJECTED) code |= SHIELD_REJECTED;
    else if (seen & VIOLATION) code |= SHIELD_VIOLATION;
    if (surprised) code |= SHIELD_SURPRISE;
    if (memory->alarm) code |= SHIELD_ALARM;
    if (memory->alarm || saturated) code |= SHIELD_UNCERTIFIED;
    memory->covered = !(code & SHIELD_UNCERTIFIED);
    return SHIELD_DOUBTFUL ? code | SHIELD_UNCERTIFIED : code;
}

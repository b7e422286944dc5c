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

/* Takes the reading that ends a step, and returns the bits that describe that step. */
static int end_step(shield_memory *memory, const real *reading, int saturated) {
    Excess found = check_limits(shield_limits, reading);
    check_joint_limits(memory, &found);
    const int seen = screen_observe(memory, reading);
    const int certified = memory->covered && !(seen & UNCERTIFIED);
    const int surprised = (seen & (EXIT | EXCEEDED)) != 0;
    memory->rejected = (seen & REJECTED) != 0;
    const int verdict = judge(memory, found, memory->rejected, saturated);
    const int unread = memory->rejected || (!is_whole(reading) && !certified);
    update_alarm(memory, certified, surprised, verdict == SHIELD_VIOLATION, unread);
    return (verdict & ~(SHIELD_UNSEEN * SHIELD_UNJUDGED)) | surprised * SHIELD_SURPRISE | memory->rejected * SHIELD_REJECTED;
}

static void start_episode(shield_memory *memory, const real *reading) {
    screen_start(memory, reading, memory->told);
    const Excess found = check_limits(shield_limits, reading);
    memory->outside = found.worst > 0 && !found.far;
    memory->suspect = found.far ? found.worst : 0;
    memory->suspect_limit = found.which;
    memory->rejected = 0;
    memory->promised = 0;
    memory->barred = 0;
}

/* Whether a plant at rest gets the fail-safe action that it was asked for, though the filter chose `action`. The rule is
 * that of supervision/shield_stage.py. `shield_fail_safe` holds that action, and the nearest one that the log has shown. */
static int lets_fail_safe_pass(shield_memory *memory, const real *reading, const real *action, int certified) {
    if (!SHIELD_HAS_MODEL || !is_whole(reading) || memory->frozen || matches(action, shield_fail_safe)) return 0;
    if (!memory->waiting && !(filter_miss(memory, memory->kept, shield_fail_safe, reading).size <= 1)) return 0;
    if (!certified) return !memory->running || matches(memory->applied, shield_fail_safe);
    return matches(action, shield_fail_safe + SHIELD_ACTIONS) && !(check_limits(shield_well_inside, reading).worst > 0);
}

/* One step of any exported shield, as ShieldLoop takes it. */
int shield_step(shield_memory *memory, const real *measurement, const real *proposal, real *action) {
    real reading[SHIELD_MEASUREMENTS];
    real heeded[SHIELD_ACTIONS];
    real chosen[SHIELD_ACTIONS];
    int code = 0;
    copy(reading, measurement, SHIELD_MEASUREMENTS);
    const int saturated = read_sensors(reading);
    if (memory->running) code = end_step(memory, reading, saturated);
    else start_episode(memory, reading);
    copy(memory->last, reading, SHIELD_MEASUREMENTS);
    for (int j = 0; j < SHIELD_ACTIONS; j++) heeded[j] = memory->barred ? NAN : proposal[j];
    const int certified = screen_act(memory, heeded, chosen) && !saturated;
    const int asked = SHIELD_HAS_FAIL_SAFE && matches(heeded, shield_fail_safe);
    memory->excused = asked && lets_fail_safe_pass(memory, reading, chosen, certified);
    if (memory->excused) copy(chosen, heeded, SHIELD_ACTIONS);
    if (memory->alarm && SHIELD_HAS_FAIL_SAFE) copy(chosen, shield_fail_safe, SHIELD_ACTIONS);
    for (int j = 0; j < SHIELD_ACTIONS; j++) code |= chosen[j] != proposal[j] ? SHIELD_CHANGED : 0;
    copy(memory->applied, chosen, SHIELD_ACTIONS);
    copy(action, chosen, SHIELD_ACTIONS);
    memory->changed = code & SHIELD_CHANGED;
    memory->running = 1;
    memory->covered = certified && !memory->excused && !memory->alarm;
    if (memory->alarm) code |= SHIELD_ALARM;
    return memory->covered && !SHIELD_DOUBTFUL ? code : code | SHIELD_UNCERTIFIED;
}

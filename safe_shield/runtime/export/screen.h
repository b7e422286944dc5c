/* Stands between the sensors and the `filter_` functions of the shield's kind. screen.py does the same, and explains it. */
enum { KEPT = sizeof((shield_memory *)0)->kept / sizeof(real) };

static void screen_start(shield_memory *memory, const real *reading, int follows_on) {
    filter_start(memory, reading, follows_on);
    memory->has_forecast = 0;
    memory->frozen = 0;
    memory->bridged = 0;
    memory->confirmed = 0;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) {
        memory->unchanged[j] = 0;
        memory->repeated[j] = 0;
        memory->checked[j] = NAN;
    }
}

static int any_of(const int *flags) {
    int found = 0;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) found |= flags[j];
    return found;
}

/* The size of the miss of the `chosen` entries alone. */
static real miss_of(shield_memory *memory, real *kept, const real *reading, const int *chosen) {
    real part[SHIELD_MEASUREMENTS];
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) part[j] = chosen[j] ? reading[j] : NAN;
    return filter_miss(memory, kept, memory->applied, part).size;
}

static int in_doubt(const shield_memory *memory) {
    return memory->had_jump || memory->alarm || any_of(memory->unchanged);
}

static int is_watched(const shield_memory *memory, int signal) {
    return shield_modelled[signal] && (memory->alarm || !memory->rested[signal]);
}

/* Every few steps, says whether a reading repeats though at its predicted pace it would soon pass its gate. */
static int may_have_frozen(shield_memory *memory, const real *reading) {
    int repeats[SHIELD_MEASUREMENTS];
    memory->since_check = (memory->since_check + 1) % SHIELD_FREEZE_CHECK;
    if (memory->since_check) return 0;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) {
        const int repeated = reading[j] == memory->checked[j];
        repeats[j] = memory->repeated[j] && repeated && is_watched(memory, j);
        memory->rested[j] |= !SHIELD_PROVED && memory->repeated[j] && !repeated && isfinite(reading[j]);
        memory->repeated[j] = repeated;
        memory->checked[j] = reading[j];
    }
    return any_of(repeats) && miss_of(memory, memory->kept, reading, repeats) * 2 * SHIELD_FREEZE_CHECK > 1;
}

/* Goes on from the forecast if the reading has come back to it, or has frozen. Says whether either is so. */
static int return_to_forecast(shield_memory *memory, const real *reading, Miss miss) {
    if (memory->frozen || !memory->has_forecast) return memory->frozen;
    const int near = filter_miss(memory, memory->forecast, memory->applied, reading).size <= 1;
    memory->disagrees = !near && memory->alarm;
    if (miss.size > 1 && near) {
        memory->has_forecast = 0;
    } else {
        if (!any_of(memory->unchanged)) return 0;
        const real size = miss_of(memory, memory->forecast, reading, memory->unchanged);
        if (!(size > (memory->alarm ? 1 : SHIELD_FROZEN_GATES))) return 0;
        memory->frozen = 1;
    }
    copy(memory->kept, memory->forecast, KEPT);
    return 1;
}

/* Takes the reading that followed the last action, and returns what to add to that step's code. */
static int screen_observe(shield_memory *memory, const real *reading) {
    static const Miss none = {0, 0, 0};
    real taken[SHIELD_MEASUREMENTS];
    int repeats[SHIELD_MEASUREMENTS];
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) repeats[j] = is_watched(memory, j) && reading[j] == memory->last[j];
    int suspect = may_have_frozen(memory, reading);
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) memory->unchanged[j] &= repeats[j];
    memory->frozen &= any_of(memory->unchanged);
    Miss miss = filter_miss(memory, memory->kept, memory->applied, reading);
    if (return_to_forecast(memory, reading, miss)) miss = none;
    const int bridged = SHIELD_GLITCHES && miss.size > (real)(1 + memory->bridged) && memory->bridged < SHIELD_PATIENCE;
    const int rejected = miss.impossible || (bridged && !miss.lost);
    miss.lost |= memory->bridged >= SHIELD_PATIENCE && miss.size > 1;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++)
        taken[j] = rejected || miss.lost || (memory->frozen && memory->unchanged[j]) ? NAN : reading[j];
    if (!memory->has_forecast) copy(memory->forecast, memory->kept, KEPT);
    const int code = filter_observe(memory, memory->kept, taken) | (rejected || memory->frozen ? REJECTED : 0);
    const int jumped = miss.size > 1 && !rejected && !miss.lost;
    const int unusual = code || !memory->covered || memory->has_forecast;
    suspect |= unusual && any_of(repeats) && miss.size * 2 * SHIELD_FREEZE_CHECK > 1 && !rejected && !miss.lost;
    const int surprised = jumped || suspect || code & EXCEEDED;
    const int is_new = (surprised && !memory->has_forecast) || (jumped && !in_doubt(memory));
    if (is_new) memcpy(memory->unchanged, repeats, sizeof repeats);
    memory->jumped = is_new && jumped;
    memory->had_jump = jumped || (memory->had_jump && !is_new);
    memory->disagrees &= !is_new;
    if (is_new) memory->trusted = memory->confirmed;
    memory->confirmed = !jumped && (memory->confirmed || !(rejected || memory->frozen));
    memory->steps_left = surprised ? SHIELD_PATIENCE : memory->steps_left - (memory->steps_left > 0);
    const int needed = memory->steps_left || memory->alarm || memory->frozen || any_of(memory->unchanged);
    memory->has_forecast = is_new || (memory->has_forecast && needed);
    if (miss.lost && !rejected) screen_start(memory, reading, 1);
    if (memory->has_forecast) filter_coast(memory, memory->forecast);
    memory->bridged = rejected && SHIELD_GLITCHES ? memory->bridged + 1 : 0;
    return code;
}

static int matches(const real *action, const real *other) {
    int same = 1;
    for (int j = 0; j < SHIELD_ACTIONS; j++) same &= fabs(action[j] - other[j]) <= FLT_EPSILON * fabs(other[j]);
    return same;
}

/* Filters an action in place, on this part of the step's budget. Says whether that changed it. */
static int filter_by_forecast(shield_memory *memory, real *action, int parts) {
    real filtered[SHIELD_ACTIONS];
    const int code = filter_act(memory, memory->forecast, action, filtered, parts);
    memory->has_forecast = !(code & UNCERTIFIED) || any_of(memory->unchanged);
    if (code & UNCERTIFIED) return 0;
    copy(action, filtered, SHIELD_ACTIONS);
    return code & CHANGED;
}

/* Writes an action that is safe for the reading and, where that can be, for the forecast. Says whether it is certified. */
static int screen_act(shield_memory *memory, const real *proposal, real *action) {
    const int doubted = memory->has_forecast && memory->trusted && !memory->frozen && in_doubt(memory);
    real heeded[SHIELD_ACTIONS];
    int finite = 1;
    copy(heeded, proposal, SHIELD_ACTIONS);
    for (int j = 0; j < SHIELD_ACTIONS; j++) finite &= isfinite(heeded[j]) != 0;
    memory->spent = 0;
    memory->overridden &= doubted && memory->alarm;
    if (doubted && !memory->jumped && finite) {
        real clipped[SHIELD_ACTIONS];
        for (int j = 0; j < SHIELD_ACTIONS; j++) {
            clipped[j] = clip(heeded[j], shield_range[j], shield_range[SHIELD_ACTIONS + j]);
            if (memory->overridden) heeded[j] = NAN;
        }
        memory->overridden |= filter_by_forecast(memory, heeded, 2) && memory->disagrees && !matches(heeded, clipped);
    }
    const int code = filter_act(memory, memory->kept, heeded, action, 1);
    const int overruled = doubted && memory->jumped && filter_by_forecast(memory, action, 1);
    return !(code & UNCERTIFIED) && !overruled;
}

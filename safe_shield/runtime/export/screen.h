/* Stands between the sensors and the `filter_` functions of the shield's kind. screen.py does the same, and explains it. */
enum { KEPT = sizeof((shield_memory *)0)->kept / sizeof(real) };
enum { LONGEST_REPEAT = INT_MAX / (SHIELD_TEST_BACKOFF * SHIELD_FREEZE_CHECK) };

static void start_from(shield_memory *memory, const real *reading, int follows_on) {
    filter_start(memory, reading, follows_on);
    memory->has_forecast = 0;
    memory->frozen = 0;
    memory->bridged = 0;
    memory->confirmed = 0;
    memory->waiting = 0;
    memory->test_left = 0;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) {
        memory->unchanged[j] = 0;
        memory->repeated[j] = 0;
        memory->checked[j] = NAN;
        memory->first[j] = reading[j];
    }
}

static int is_whole(const real *reading) {
    int whole = 1;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) whole &= isfinite(reading[j]) != 0;
    return whole;
}

static int is_impossible(const real *reading, int j) {
    return isfinite(reading[j]) && (reading[j] < shield_possible[j] || reading[j] > shield_possible[SHIELD_MEASUREMENTS + j]);
}

static void screen_start(shield_memory *memory, const real *reading, int follows_on) {
    real taken[SHIELD_MEASUREMENTS];
    int impossible = 0;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) impossible |= is_impossible(reading, j);
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) taken[j] = impossible ? NAN : reading[j];
    start_from(memory, taken, follows_on);
    memory->waiting = !is_whole(taken);
}

/* Until an episode has had a sound reading, one far outside is impossible unless it moves. */
static Miss await_first_reading(shield_memory *memory, const real *reading, Miss miss) {
    int far = 0;
    int was_far = 0;
    int moves = 0;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) {
        far |= is_impossible(reading, j);
        was_far |= is_impossible(memory->last, j);
        moves |= is_impossible(reading, j) && is_impossible(memory->last, j) && reading[j] != memory->last[j];
    }
    const int is_code = far && !moves;
    const Miss first = {0, is_code, !is_code};
    memory->waiting = is_code || !is_whole(reading);
    return is_code || (was_far && is_whole(reading)) ? first : miss;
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

static int is_distrusted(const shield_memory *memory) {
    return memory->alarm || any_of(memory->unchanged);
}

static int in_doubt(const shield_memory *memory) {
    return memory->had_jump || is_distrusted(memory);
}

static int is_watched(const shield_memory *memory, int signal) {
    return shield_modelled[signal] && (memory->alarm || !memory->rested[signal]);
}

static int is_moving(real miss) {
    return miss * 2 * SHIELD_FREEZE_CHECK > 1;
}

/* Every few steps, says whether a reading stands while the model expects a move. Sets `tested` if one stands while the
 * shield corrects the agent, and is due for a test. */
static int may_have_frozen(shield_memory *memory, const real *reading, int *tested) {
    int lasting[SHIELD_MEASUREMENTS];
    memory->since_check = (memory->since_check + 1) % SHIELD_FREEZE_CHECK;
    if (memory->since_check) return 0;
    const int is_free = SHIELD_CAN_TEST && !(memory->has_forecast && memory->had_jump) && !memory->test_left && !memory->alarm;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) {
        const int same = reading[j] == memory->checked[j];
        const int is_long = memory->repeated[j] >= memory->tested_from[j] && reading[j] != memory->first[j];
        lasting[j] = memory->repeated[j] && same && is_watched(memory, j);
        if (lasting[j] && is_long && memory->changed && is_free) {
            const int length = memory->repeated[j] + 1;
            memory->tested_from[j] = SHIELD_TEST_BACKOFF * length;
            if (memory->test_left < SHIELD_FREEZE_CHECK * length) memory->test_left = SHIELD_FREEZE_CHECK * length;
            copy(memory->holding, memory->applied, SHIELD_ACTIONS);
            *tested = 1;
        }
        memory->rested[j] |= !SHIELD_PROVED && memory->repeated[j] && !same && isfinite(reading[j]);
        memory->repeated[j] = same ? memory->repeated[j] + (memory->repeated[j] < LONGEST_REPEAT) : 0;
        memory->checked[j] = reading[j];
    }
    if (!any_of(lasting) || !is_moving(miss_of(memory, memory->kept, reading, lasting))) return 0;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) memory->unchanged[j] |= lasting[j] && memory->has_forecast && memory->had_jump;
    return 1;
}

/* Goes on from the forecast if the reading has come back to it, or has frozen. Says whether either is so. */
static int return_to_forecast(shield_memory *memory, const real *reading, Miss miss, int tested) {
    if (memory->frozen || !memory->has_forecast) return memory->frozen;
    const real distance = filter_miss(memory, memory->forecast, memory->applied, reading).size;
    const int near = distance <= 1;
    memory->disagrees = !near && is_distrusted(memory);
    if ((miss.size > 1 || memory->jumped) && near && distance < miss.size) {
        memory->has_forecast = 0;
    } else {
        if (!any_of(memory->unchanged)) return 0;
        const real size = miss_of(memory, memory->forecast, reading, memory->unchanged);
        if (!is_moving(size) && memory->steps_left <= 1 && !tested && !memory->alarm)
            memset(memory->unchanged, 0, sizeof memory->unchanged);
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
    int tested = 0;
    const int suspect = may_have_frozen(memory, reading, &tested) || tested;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++) memory->unchanged[j] &= repeats[j];
    memory->frozen &= any_of(memory->unchanged);
    Miss miss = filter_miss(memory, memory->kept, memory->applied, reading);
    if (return_to_forecast(memory, reading, miss, tested)) miss = none;
    if (memory->waiting) miss = await_first_reading(memory, reading, miss);
    const int bridged = SHIELD_GLITCHES && miss.size > (real)(1 + memory->bridged) && memory->bridged < SHIELD_PATIENCE;
    const int rejected = miss.impossible || (bridged && !miss.lost);
    miss.lost |= memory->bridged >= SHIELD_PATIENCE && miss.size > 1;
    for (int j = 0; j < SHIELD_MEASUREMENTS; j++)
        taken[j] = rejected || miss.lost || (memory->frozen && memory->unchanged[j]) ? NAN : reading[j];
    const int jumped = miss.size > 1 && !rejected && !miss.lost;
    const int stands = any_of(repeats) && is_moving(miss.size) && !rejected && !miss.lost && !memory->frozen;
    const int is_sudden = jumped && memory->steps_left < SHIELD_PATIENCE;
    const int replaces = (is_sudden || suspect || stands) && memory->has_forecast && !in_doubt(memory);
    if (!memory->has_forecast || replaces) copy(memory->forecast, memory->kept, KEPT);
    const int code = filter_observe(memory, memory->kept, taken) | (rejected || memory->frozen ? REJECTED : 0);
    const int unusual = code || !memory->covered || memory->has_forecast || memory->waiting;
    const int surprised = jumped || suspect || (unusual && stands) || code & EXCEEDED;
    const int is_new = (surprised && !memory->has_forecast) || replaces;
    if (is_new) memcpy(memory->unchanged, repeats, sizeof repeats);
    memory->jumped = is_new && jumped;
    memory->had_jump = jumped || (memory->had_jump && !is_new);
    memory->disagrees &= !is_new;
    memory->overridden &= !is_new;
    if (is_new) memory->trusted = memory->confirmed;
    memory->confirmed = !jumped && (memory->confirmed || !(rejected || memory->frozen));
    memory->steps_left = surprised ? SHIELD_PATIENCE : memory->steps_left - (memory->steps_left > 0);
    const int needed = memory->steps_left || memory->alarm || memory->frozen || any_of(memory->unchanged);
    memory->has_forecast = is_new || (memory->has_forecast && needed);
    memory->test_left = any_of(memory->unchanged) ? memory->test_left - (memory->test_left > 0) : 0;
    if (miss.lost && !rejected) start_from(memory, reading, 1);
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
    memory->overridden &= doubted && is_distrusted(memory);
    if (doubted && !memory->jumped && finite) {
        real clipped[SHIELD_ACTIONS];
        for (int j = 0; j < SHIELD_ACTIONS; j++) {
            const real low = shield_range[j];
            const real high = shield_range[SHIELD_ACTIONS + j];
            clipped[j] = clip(heeded[j], low, high);
            if (memory->test_left) heeded[j] = clip(2 * memory->holding[j] - clipped[j], low, high);
            if (memory->overridden) heeded[j] = NAN;
        }
        memory->overridden |= filter_by_forecast(memory, heeded, 2) && memory->disagrees && !matches(heeded, clipped);
    }
    const int code = filter_act(memory, memory->kept, heeded, action, 1);
    const int overruled = doubted && memory->jumped && filter_by_forecast(memory, action, 1);
    return !(code & UNCERTIFIED) && !overruled;
}

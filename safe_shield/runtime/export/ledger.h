/* Holds each raw reading against the limits as the user stated them, as supervision/ledger.py does. */

/* How a reading lies to some limits. */
typedef struct {
    real worst;  /* the largest excess, above 0 outside them */
    int which;   /* the limit that has it */
    int unknown; /* a value that one of them needs is missing */
    int far;     /* it is further out than any plant jumps */
    int open;    /* it breaks a limit that has no width to tell that by */
} Excess;

static void add_excess(Excess *found, int which, real excess, real far) {
    found->unknown |= isnan(excess) != 0;
    found->far |= excess > far;
    found->open |= excess > 0 && isinf(far);
    if (!(excess > found->worst)) return;
    found->worst = excess;
    found->which = which;
}

/* Returns by how much `point` passes a row that ends with its bound, or NaN. */
static real past_row(const real *row, const real *point, int width) {
    real excess = -row[width];
    for (int j = 0; j < width; j++)
        if (row[j] != 0) excess += isfinite(point[j]) ? row[j] * point[j] : NAN;
    return excess;
}

/* `table` is as supervision.py packs it. A limit is broken if all of its rows are. */
static Excess check_limits(const real *table, const real *state) {
    const int rows = (int)table[0];
    const int balls = (int)table[1];
    const real *at = table + 2;
    Excess found = {-INFINITY, 0, 0, 0, 0};
    real least = INFINITY;
    for (int i = 0; i < rows; i++, at += SHIELD_STATES + 3) {
        const real excess = past_row(at, state, SHIELD_STATES);
        if (!isnan(least) && !(least < excess)) least = excess;
        if (at[SHIELD_STATES + 2] == 0) continue;
        add_excess(&found, i, least, at[SHIELD_STATES + 1]);
        least = INFINITY;
    }
    for (int i = 0; i < balls; i++, at += 2 * SHIELD_STATES + 1) {
        real squared = 0;
        for (int j = 0; j < SHIELD_STATES; j++) {
            const real gap = isfinite(state[j]) ? state[j] - at[SHIELD_STATES + j] : NAN;
            if (at[j] != 0) squared += gap * gap;
        }
        add_excess(&found, rows + i, at[2 * SHIELD_STATES] - sqrt(squared), INFINITY);
    }
    return found;
}

/* Adds the limits that mix the last state with the action that followed it. */
static void check_joint_limits(const shield_memory *memory, Excess *found) {
    real point[SHIELD_STATES + SHIELD_ACTIONS];
    for (int j = 0; j < SHIELD_STATES; j++) point[j] = memory->rejected ? NAN : memory->last[j];
    copy(point + SHIELD_STATES, memory->applied, SHIELD_ACTIONS);
    for (int i = 0; i < SHIELD_JOINTS; i++) {
        const real *row = shield_joints + i * (SHIELD_STATES + SHIELD_ACTIONS + 1);
        add_excess(found, -1 - i, past_row(row, point, SHIELD_STATES + SHIELD_ACTIONS), INFINITY);
    }
}

/* Returns SHIELD_VIOLATION, SHIELD_UNJUDGED or 0 for a step that led to `found`. An error code is no violation, unless
 * the plant was outside already or the readings go on moving out there. */
static int judge(shield_memory *memory, Excess found, int rejected, int saturated) {
    const int outside = found.worst > 0;
    const int bridged = rejected && SHIELD_GLITCHES;
    const int moves = memory->suspect > 0 && found.which == memory->suspect_limit && found.worst != memory->suspect;
    const int doubted = found.far || bridged || (rejected && found.open);
    const int is_code = outside && doubted && !memory->outside && (bridged || !moves);
    const int violated = outside && !is_code;
    const int unjudged = !violated && (is_code || found.unknown || rejected || saturated || SHIELD_UNSEEN);
    memory->suspect = is_code ? found.worst : 0;
    memory->suspect_limit = found.which;
    memory->outside = violated || (unjudged && memory->outside);
    if (violated || (unjudged && memory->violations)) memory->violations += memory->violations < INT_MAX;
    else memory->violations = 0;
    return violated * SHIELD_VIOLATION | unjudged * SHIELD_UNJUDGED;
}

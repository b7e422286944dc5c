/* The step of an exported critic. As in ShieldLoop, the present margins are not known to it. */
enum { FEATURES = SHIELD_MEASUREMENTS + SHIELD_MARGINS + 1, HEADS = 1 + 2 * SHIELD_MARGINS };

#if SHIELD_CHOICES
/* Keeps a discrete proposal if it passes, and else takes the safest action. Returns the step's code. */
static int pick(const Critic *c, const float *features, int usable, real proposal, real *action) {
    float first[WIDE];
    float heads[SHIELD_CHOICES * HEADS];
    real least = INFINITY;
    real proposed = INFINITY;
    *action = c->low[0];
    memcpy(first, c->critic + FEATURES * c->width, (size_t)c->width * sizeof *first);
    accumulate(first, c->width, features, FEATURES, c->critic);
    finish_network(first, c->width, c->critic + (FEATURES + 1) * c->width, heads, SHIELD_CHOICES * HEADS);
    for (int choice = 0; choice < SHIELD_CHOICES; choice++) {
        const real score = score_of(c, heads + choice * HEADS, features + SHIELD_MEASUREMENTS);
        if (c->low[0] + (real)choice == proposal) proposed = score;
        if (score < least) *action = c->low[0] + (real)choice;
        least = lesser(score, least);
    }
    const real bar = c->tolerance < 0 ? 0 : greater(least + c->tolerance, 0);
    if (usable && isfinite(proposed) && proposed <= bar) *action = proposal;
    return UNCERTIFIED | (*action != proposal ? CHANGED : 0);
}
#endif

static int filter_act(shield_memory *memory, real *kept, const real *proposal, real *action, int parts) {
    const real *measurement = memory->last;
    const real unknown = NAN;
    float features[FEATURES];
    Critic c;
    critic_open(&c, shield_frame);
    c.critic = shield_critic;
    c.backup = shield_backup;
    (void)kept;
    (void)parts;
#if SHIELD_CHOICES
    put_features(&c, measurement, &unknown, features);
    const int code = pick(&c, features, all_finite(measurement, SHIELD_MEASUREMENTS), proposal[0], action);
#else
    real notes[NOTES];
    critic_act(&c, measurement, &unknown, proposal, action, notes, features);
    const int code = (int)notes[NOTE_CODE] & (CHANGED | UNCERTIFIED);
#endif
    return code;
}

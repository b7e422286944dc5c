/* The step of an exported critic. As in ShieldLoop, the present margins are not known to it. */
enum { FEATURES = SHIELD_MEASUREMENTS + SHIELD_MARGINS + 1, HEADS = 1 + 2 * SHIELD_MARGINS };

#if SHIELD_CHOICES
/* Keeps a discrete proposal if it is allowed, and else takes the safest action. Returns the step's code. */
static int pick(const Critic *c, const float *features, real proposal, real *action) {
    float first[CRITIC_WIDTH];
    float heads[SHIELD_CHOICES * HEADS];
    real notes[NOTES];
    real least = INFINITY;
    *action = c->low[0];
    memcpy(first, c->critic + FEATURES * CRITIC_WIDTH, sizeof first);
    accumulate(first, CRITIC_WIDTH, features, FEATURES, c->critic);
    finish_network(first, CRITIC_WIDTH, c->critic + (FEATURES + 1) * CRITIC_WIDTH, heads, SHIELD_CHOICES * HEADS);
    for (int choice = 0; choice < SHIELD_CHOICES; choice++) {
        score_heads(c, heads + choice * HEADS, features + SHIELD_MEASUREMENTS, notes);
        const int passes = c->low[0] + (real)choice == proposal && notes[NOTE_SCORE] <= 0;
        if (passes || notes[NOTE_SCORE] < least) *action = c->low[0] + (real)choice;
        if (passes) break;
        least = lesser(notes[NOTE_SCORE], least);
    }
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
    const int code = pick(&c, features, proposal[0], action);
#else
    real notes[NOTES];
    critic_act(&c, measurement, &unknown, proposal, action, notes, features);
    const int code = (int)notes[NOTE_CODE] & (CHANGED | UNCERTIFIED);
#endif
    return code;
}

/* The alarm, as in supervision/alarm.py. */

enum { SURPRISES, VIOLATIONS };

/* Counts one step toward one of the two tests of the risk. `shield_alarm_rates` holds the half-life of their prior and
 * their threshold. Then, for each test and each guessed rate of events, it holds the likelihood ratio of an event, and
 * the log of that of none. */
static void test_risk(shield_memory *memory, int test, int event) {
    const real half_life = shield_alarm_rates[0];
    const real *ratios = shield_alarm_rates + 2 + 2 * SHIELD_ALARM_RATES * test;
    const real quiet = (real)memory->quiet[test];
    real *evidence = memory->evidence[test];
    real total = 0;
    if (!event) {
        memory->quiet[test] += memory->quiet[test] + 1 != 0;
        return;
    }
    memory->quiet[test] = 0;
    memory->steps[test] += quiet + 1;
    const real weight = half_life / (memory->steps[test] + half_life - 1) / (memory->steps[test] + half_life);
    for (int i = 0; i < SHIELD_ALARM_RATES; i++) {
        const real log_decay = ratios[2 * i + 1];
        const real starts = expm1((quiet + 1) * log_decay) / expm1(log_decay);
        evidence[i] = (evidence[i] * exp(quiet * log_decay) + weight * starts) * ratios[2 * i];
        total += evidence[i];
    }
    memory->alarm |= total / SHIELD_ALARM_RATES >= shield_alarm_rates[1];
}

static void watch_promise(shield_memory *memory, int certified, int surprised, int violated) {
    memory->promised = (memory->promised || certified) && !memory->excused;
    memory->uncertified = certified || memory->excused ? 0 : memory->uncertified + 1;
    const int began = memory->promised && violated && memory->violations == 1;
    if (certified) test_risk(memory, SURPRISES, surprised);
    if (certified || began) test_risk(memory, VIOLATIONS, began);
    memory->alarm |= violated && memory->promised && memory->violations >= SHIELD_PROMISED_VIOLATION;
    memory->alarm |= memory->uncertified >= SHIELD_LONGEST_UNCERTIFIED + (memory->promised ? 0 : SHIELD_MEMORY_SETTLES);
}

static void watch_rate(shield_memory *memory, int violated) {
    memory->excess = greater(memory->excess + (real)violated - shield_tolerated_rate[0], 0);
    memory->alarm |= memory->excess >= SHIELD_EXCESS_VIOLATIONS;
}

/* Takes one step that has been judged. `unread` says that its reading was missing or rejected. */
static void update_alarm(shield_memory *memory, int certified, int surprised, int violated, int unread) {
    if (!memory->alarm) {
        memory->gap = unread ? memory->gap + 1 : 0;
        memory->alarm = memory->gap >= SHIELD_LONGEST_GAP || (violated && memory->violations >= SHIELD_LONGEST_VIOLATION);
        if (SHIELD_HAS_MODEL) watch_promise(memory, certified, surprised, violated);
        else watch_rate(memory, violated);
    }
    memory->barred |= SHIELD_HAS_MODEL && memory->alarm && violated;
}

void shield_clear_alarm(shield_memory *memory) {
    memory->alarm = 0;
    memory->barred = 0;
    memory->promised = 0;
    memory->violations = 0;
    memory->uncertified = 0;
    memory->gap = 0;
    memory->excess = 0;
    memset(memory->quiet, 0, sizeof memory->quiet);
    memset(memory->steps, 0, sizeof memory->steps);
    memset(memory->evidence, 0, sizeof memory->evidence);
}

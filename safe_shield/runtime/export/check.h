/* Each row says whether an episode starts, and holds a measurement, a proposal, the action and its first two bits. */
int main(void) {
    static shield_memory memory;
    const int width = 2 + SHIELD_MEASUREMENTS + 2 * SHIELD_ACTIONS, rows = (int)(sizeof vectors / sizeof *vectors) / width;
    int wrong = 0;
    for (int row = 0; row < rows; row++) {
        const double *given = vectors + row * width, *proposal = given + 1 + SHIELD_MEASUREMENTS, *expected = proposal + SHIELD_ACTIONS;
        double action[SHIELD_ACTIONS];
        if (given[0] != 0) shield_reset(&memory);
        int differs = (shield_step(&memory, given + 1, proposal, action) & 3) != (int)expected[SHIELD_ACTIONS];
        for (int j = 0; j < SHIELD_ACTIONS; j++) differs |= !(fabs(action[j] - expected[j]) <= 1e-6 * (1 + fabs(expected[j])));
        wrong += differs;
    }
    printf("%d of %d steps differ from Python\n", wrong, rows);
    return wrong != 0;
}

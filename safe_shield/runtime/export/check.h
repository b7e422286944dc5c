/* Each row says whether an episode starts, and holds a measurement, a proposal, the action and its first two bits. */
enum { WIDTH = 2 + SHIELD_MEASUREMENTS + 2 * SHIELD_ACTIONS, ROWS = sizeof vectors / sizeof *vectors / WIDTH };

/* Takes the step of one row, and returns how far the action lies from Python's, as a multiple of the tolerance. */
static real difference(shield_memory *memory, const real *row) {
    const real *proposal = row + 1 + SHIELD_MEASUREMENTS;
    const real *expected = proposal + SHIELD_ACTIONS;
    real action[SHIELD_ACTIONS];
    real largest = 0;
    if (row[0] != 0) shield_reset(memory);
    if ((shield_step(memory, row + 1, proposal, action) & 3) != (int)expected[SHIELD_ACTIONS]) largest = 2;
    for (int j = 0; j < SHIELD_ACTIONS; j++) {
        const real share = (action[j] > expected[j] ? action[j] - expected[j] : expected[j] - action[j]) / tolerances[j];
        if (!(share <= largest)) largest = share;
    }
    return largest;
}

/* In single precision a search may end one step from Python's, and the rest of that episode then says nothing. So there
 * most of the steps must agree, and in double precision all. */
int main(void) {
    static shield_memory memory;
    int wrong = 0;
    for (int row = 0; row < ROWS; row++) wrong += !(difference(&memory, vectors + row * WIDTH) <= 1);
    printf("%d of %d steps differ from Python\n", wrong, ROWS);
    return wrong > (sizeof(real) == sizeof(double) ? 0 : ROWS / 4);
}

/* The forward pass and the search of a critic shield with continuous actions: C99, with no allocation. numpy_kernel.py
 * does the same, and models/critic/networks.py says what the weights are. */
#ifndef SAFE_SHIELD_CRITIC_SEARCH_H
#define SAFE_SHIELD_CRITIC_SEARCH_H
#include "../real.h"

enum { CRITIC_WIDTH = 128, BACKUP_WIDTH = 64, POINTS = 8 };
#ifdef SHIELD_MARGINS /* An export knows its sizes. */
enum { MOST_ACTIONS = SHIELD_ACTIONS, MOST_MARGINS = SHIELD_MARGINS };
#else
enum { MOST_ACTIONS = 128, MOST_MARGINS = 1000 };
#endif
enum { NOTE_CODE, NOTE_MEAN, NOTE_SCALE, NOTE_SCORE, NOTES };
#define LOWEST_MARGIN REAL(-1.5)
#define HIGHEST_MARGIN REAL(1.0)
#define FARTHEST_STATE REAL(8.0)
#define LOWEST_LOG_SCALE REAL(-5.0)
#define LOGITS_PER_MARGIN REAL(4.0)

typedef struct {
    int states, margins, actions, has_events;
    real caution, level, threshold, share, reach;
    const real *low, *high, *rest, *offset, *spread, *units;
    const float *critic, *backup;
} Critic;

enum { CRITIC_HEADER = 9 };

/* Points `c` into a packed frame, and returns its length. */
static inline long critic_open(Critic *c, const real *frame) {
    c->states = (int)frame[0];
    c->margins = (int)frame[1];
    c->actions = (int)frame[2];
    c->has_events = (int)frame[3];
    c->caution = frame[4];
    c->level = frame[5];
    c->threshold = frame[6];
    c->share = frame[7];
    c->reach = frame[8];
    c->low = frame + CRITIC_HEADER;
    c->high = c->low + c->actions;
    c->rest = c->high + c->actions;
    c->offset = c->rest + c->actions;
    c->spread = c->offset + c->states;
    c->units = c->spread + c->states;
    return (long)(c->units + c->margins - frame);
}

/* sums += values @ rows */
static inline void accumulate(float *restrict sums, int width, const float *restrict values, int count, const float *restrict rows) {
    for (int i = 0; i < count; i++)
        for (int j = 0; j < width; j++) sums[j] += values[i] * rows[i * width + j];
}

static inline void hard_swish(float *values, int count) {
    for (int j = 0; j < count; j++) {
        float gate = values[j] + 3;
        gate = gate < 0 ? 0 : gate;
        gate = gate > 6 ? 6 : gate;
        values[j] = values[j] * gate / 6;
    }
}

/* Takes the sums of the first hidden layer through the rest of a network, whose weights begin at `second`. */
static inline void finish_network(float *first, int width, const float *second, float *out, int outputs) {
    const float *last = second + (width + 1) * width;
    float hidden[CRITIC_WIDTH];
    hard_swish(first, width);
    memcpy(hidden, second + width * width, (size_t)width * sizeof *hidden);
    accumulate(hidden, width, first, width, second);
    hard_swish(hidden, width);
    memcpy(out, last + width * outputs, (size_t)outputs * sizeof *out);
    accumulate(out, outputs, hidden, width, last);
}

/* Writes the networks' inputs. Margins that are not known are 0. */
static inline void put_features(const Critic *c, const real *state, const real *excess, float *features) {
    const int known = !c->margins || !isnan(excess[0]);
    for (int i = 0; i < c->states; i++) {
        const real scaled = (state[i] - c->offset[i]) / c->spread[i];
        features[i] = isnan(scaled) ? 0 : (float)clip(scaled, -FARTHEST_STATE, FARTHEST_STATE);
    }
    for (int i = 0; i < c->margins; i++) {
        const real margin = known ? clip(excess[i] / c->units[i], LOWEST_MARGIN, HIGHEST_MARGIN) : 0;
        features[c->states + i] = (float)margin;
    }
    features[c->states + c->margins] = (float)known;
}

/* Fills `notes` from the critic's outputs for one action. It is allowed if its score is at most 0. */
static inline void score_heads(const Critic *c, const float *heads, const float *margins, real *notes) {
    const real by_events = c->has_events ? (heads[0] - c->threshold) / LOGITS_PER_MARGIN : -INFINITY;
    real highest = -INFINITY;
    real beyond = by_events <= 0 ? 0 : by_events; /* NaN stays NaN, and is never allowed. */
    notes[NOTE_MEAN] = 0;
    notes[NOTE_SCALE] = 1;
    for (int i = 0; i < c->margins; i++) {
        const real mean = margins[i] + heads[1 + i];
        const real scale = exp(LOWEST_LOG_SCALE / (1 + exp(heads[1 + c->margins + i])));
        const real score = mean + c->caution * scale - c->level;
        beyond += score <= 0 ? 0 : score;
        if (score <= highest) continue;
        highest = score;
        notes[NOTE_MEAN] = mean;
        notes[NOTE_SCALE] = scale;
    }
    notes[NOTE_SCORE] = beyond == 0 ? fmax(highest, by_events) : beyond;
}

/* Rates a scaled action, given what the features add to the critic's first layer. */
static inline void rate(const Critic *c, const float *of_state, const float *margins, const real *action, real *notes) {
    const int inputs = c->states + c->margins + 1;
    float first[CRITIC_WIDTH], scaled[MOST_ACTIONS], heads[1 + 2 * MOST_MARGINS];
    for (int i = 0; i < c->actions; i++) scaled[i] = (float)action[i];
    memcpy(first, of_state, sizeof first);
    accumulate(first, CRITIC_WIDTH, scaled, c->actions, c->critic + inputs * CRITIC_WIDTH);
    finish_network(first, CRITIC_WIDTH, c->critic + (inputs + c->actions + 1) * CRITIC_WIDTH, heads, 1 + 2 * c->margins);
    score_heads(c, heads, margins, notes);
}

/* Writes the backup's scaled action. */
static inline void back_up(const Critic *c, const float *features, real *action) {
    const int inputs = c->states + c->margins + 1;
    float first[BACKUP_WIDTH], out[MOST_ACTIONS];
    memcpy(first, c->backup + inputs * BACKUP_WIDTH, sizeof first);
    accumulate(first, BACKUP_WIDTH, features, inputs, c->backup);
    finish_network(first, BACKUP_WIDTH, c->backup + (inputs + 1) * BACKUP_WIDTH, out, c->actions);
    for (int i = 0; i < c->actions; i++) action[i] = clip(c->rest[i] + c->reach * (isnan(out[i]) ? 0 : tanh(out[i])), -1, 1);
}

/* Filters one proposal into `out`, and fills `notes` for the action that it chose. `features` is work space. */
static inline void critic_act(const Critic *c, const real *state, const real *excess, const real *proposal, real *out,
                              real *notes, float *features) {
    const int inputs = c->states + c->margins + 1;
    const float *margins = features + c->states;
    real wanted[MOST_ACTIONS] = {0}, safe[MOST_ACTIONS] = {0}, trial[MOST_ACTIONS], chosen = 0;
    float of_state[CRITIC_WIDTH];
    int usable = 1, changed = 0;
    put_features(c, state, excess, features);
    memcpy(of_state, c->critic + (inputs + c->actions) * CRITIC_WIDTH, sizeof of_state);
    accumulate(of_state, CRITIC_WIDTH, features, inputs, c->critic);
    for (int i = 0; i < c->states; i++) usable &= isfinite(state[i]) != 0;
    for (int i = 0; i < c->actions; i++) {
        usable &= isfinite(proposal[i]) != 0;
        out[i] = clip(proposal[i], c->low[i], c->high[i]);
        changed |= out[i] != proposal[i];
        wanted[i] = c->high[i] > c->low[i] ? 2 * (out[i] - c->low[i]) / (c->high[i] - c->low[i]) - 1 : 0;
    }
    notes[NOTE_CODE] = (real)(UNCERTIFIED | changed);
    notes[NOTE_SCORE] = INFINITY;
    if (usable && c->share >= 1) rate(c, of_state, margins, wanted, notes);
    if (notes[NOTE_SCORE] <= 0) return;
    back_up(c, features, safe);
    /* Take the furthest point from the backup's action that is allowed, or else the backup's own. */
    for (int point = !usable ? 0 : c->share >= 1 ? POINTS - 1 : POINTS; point >= 0 && !(notes[NOTE_SCORE] <= 0); point--) {
        const real share = c->share * (real)point / POINTS;
        for (int i = 0; i < c->actions; i++) trial[i] = point ? safe[i] + share * (wanted[i] - safe[i]) : safe[i];
        rate(c, of_state, margins, trial, notes);
        chosen = share;
    }
    if (!(notes[NOTE_SCORE] <= 0)) notes[NOTE_CODE] = (real)((int)notes[NOTE_CODE] | FALLBACK);
    for (int i = 0; i < c->actions; i++) {
        const real scaled = chosen > 0 ? safe[i] + chosen * (wanted[i] - safe[i]) : safe[i];
        out[i] = clip(c->low[i] + (scaled + 1) / 2 * (c->high[i] - c->low[i]), c->low[i], c->high[i]);
    }
    notes[NOTE_CODE] = (real)((int)notes[NOTE_CODE] | CHANGED);
}
#endif

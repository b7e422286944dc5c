/* The forward pass and the search of a critic shield with continuous actions: C99, with no allocation. numpy_kernel.py
 * does the same, and models/critic/networks.py says what the weights are. */
#ifndef SAFE_SHIELD_CRITIC_SEARCH_H
#define SAFE_SHIELD_CRITIC_SEARCH_H
#include "../real.h"

enum { NARROW = 64, WIDE = 128, BACKUP_WIDTH = 64, HALVINGS = 6, POINTS = 8 };
#ifdef SHIELD_MARGINS /* An export knows its sizes. */
enum { MOST_ACTIONS = SHIELD_ACTIONS, MOST_MARGINS = SHIELD_MARGINS };
#else
enum { MOST_ACTIONS = 128, MOST_MARGINS = 1001 }; /* With the hidden one. */
#endif
enum { NOTE_CODE, NOTE_SCORE, NOTES };
#define LOWEST_MARGIN REAL(-1.5)
#define HIGHEST_MARGIN REAL(1.0)
#define FARTHEST_STATE REAL(8.0)
#define LOWEST_LOG_SCALE REAL(-5.0)
#define LOGITS_PER_MARGIN REAL(4.0)
#define FORGONE REAL(0.1)

typedef struct {
    int states, margins, actions, has_events, width;
    real caution, level, threshold, share, reach, tolerance;
    const real *low, *high, *centre, *offset, *spread, *units;
    const float *critic, *backup;
} Critic;

enum { CRITIC_HEADER = 11 };

/* Points `c` into a packed frame, and returns its length. */
static inline long critic_open(Critic *c, const real *frame) {
    c->states = (int)frame[0];
    c->margins = (int)frame[1];
    c->actions = (int)frame[2];
    c->has_events = (int)frame[3];
    c->width = (int)frame[4];
    c->caution = frame[5];
    c->level = frame[6];
    c->threshold = frame[7];
    c->share = frame[8];
    c->reach = frame[9];
    c->tolerance = frame[10];
    c->low = frame + CRITIC_HEADER;
    c->high = c->low + c->actions;
    c->centre = c->high + c->actions;
    c->offset = c->centre + c->actions;
    c->spread = c->offset + c->states;
    c->units = c->spread + c->states;
    return (long)(c->units + c->margins - frame);
}

/* sums += values @ rows. A block of a fixed size stays in registers. */
static inline void accumulate(float *restrict sums, int width, const float *restrict values, int count, const float *restrict rows) {
    int first = 0;
    for (; first + NARROW <= width; first += NARROW) {
        float block[NARROW];
        memcpy(block, sums + first, sizeof block);
        for (int i = 0; i < count; i++)
            for (int j = 0; j < NARROW; j++) block[j] += values[i] * rows[i * width + first + j];
        memcpy(sums + first, block, sizeof block);
    }
    for (int i = 0; i < count && first < width; i++)
        for (int j = first; j < width; j++) sums[j] += values[i] * rows[i * width + j];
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
    float hidden[WIDE];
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
        features[i] = isfinite(state[i]) ? (float)clip(scaled, -FARTHEST_STATE, FARTHEST_STATE) : 0;
    }
    for (int i = 0; i < c->margins; i++) {
        const real margin = known ? clip(excess[i] / c->units[i], LOWEST_MARGIN, HIGHEST_MARGIN) : 0;
        features[c->states + i] = (float)margin;
    }
    features[c->states + c->margins] = (float)known;
}

/* Returns the score of one action from the critic's outputs. It is allowed if that is at most 0. */
static inline real score_of(const Critic *c, const float *heads, const float *margins) {
    real highest = c->has_events ? (heads[0] - c->threshold) / LOGITS_PER_MARGIN : -INFINITY;
    real beyond = highest <= 0 ? 0 : highest;
    for (int i = 0; i < c->margins; i++) {
        const real scale = exp(LOWEST_LOG_SCALE / (1 + exp(heads[1 + c->margins + i])));
        const real score = margins[i] + heads[1 + i] + c->caution * scale - c->level;
        beyond += score <= 0 ? 0 : score;
        highest = greater(score, highest);
    }
    if (isnan(beyond)) return INFINITY;
    return beyond == 0 ? highest : beyond;
}

/* One state, ready for actions to be rated there. */
typedef struct {
    const Critic *critic;
    const float *margins;
    float first[WIDE]; /* What the features add to the critic's first layer. */
} Rater;

/* Returns the score of a scaled action. */
static inline real rate(const Rater *r, const real *action) {
    const Critic *c = r->critic;
    const int inputs = c->states + c->margins + 1;
    float first[WIDE];
    float scaled[MOST_ACTIONS];
    float heads[1 + 2 * MOST_MARGINS];
    for (int i = 0; i < c->actions; i++) scaled[i] = (float)action[i];
    memcpy(first, r->first, (size_t)c->width * sizeof *first);
    accumulate(first, c->width, scaled, c->actions, c->critic + inputs * c->width);
    finish_network(first, c->width, c->critic + (inputs + c->actions + 1) * c->width, heads, 1 + 2 * c->margins);
    return score_of(c, heads, r->margins);
}

/* Writes the backup's scaled action. */
static inline void back_up(const Critic *c, const float *features, real *action) {
    const int inputs = c->states + c->margins + 1;
    float first[BACKUP_WIDTH];
    float out[MOST_ACTIONS];
    memcpy(first, c->backup + inputs * BACKUP_WIDTH, sizeof first);
    accumulate(first, BACKUP_WIDTH, features, inputs, c->backup);
    finish_network(first, BACKUP_WIDTH, c->backup + (inputs + 1) * BACKUP_WIDTH, out, c->actions);
    for (int i = 0; i < c->actions; i++) action[i] = clip(c->centre[i] + c->reach * (isnan(out[i]) ? 0 : tanh(out[i])), -1, 1);
}

/* Searches a path that first moves each axis as far as it helps, and then goes on to the backup's action. `chosen` and
 * `score` are the backup's at first. Returns the score of what is then in `chosen`. */
static inline real along_the_bend(const Rater *r, const real *wanted, real proposed, real *chosen, real score) {
    const int count = r->critic->actions;
    const int cornered = score > 0;
    const real bar = cornered ? score + FORGONE * (proposed - score) : 0;
    real safe[MOST_ACTIONS] = {0};
    real gains[MOST_ACTIONS] = {0};
    real trial[MOST_ACTIONS] = {0};
    real largest = 0;
    real far = 2;
    real step = 2;
    copy(safe, chosen, count);
    copy(trial, wanted, count);
    for (int i = 0; i < count && count > 1; i++) {
        trial[i] = safe[i];
        gains[i] = greater(proposed - rate(r, trial), 0);
        largest = greater(gains[i], largest);
        trial[i] = wanted[i];
    }
    for (int halving = 0; halving < (cornered ? 1 : HALVINGS); halving++) {
        step /= 2;
        const real middle = far - step;
        for (int i = 0; i < count; i++) {
            const real helps = largest > 0 && isfinite(largest) ? gains[i] / largest : 1;
            const real weight = cornered ? (real)(helps > FORGONE) : helps;
            const real share = lesser(middle, 1) * weight + greater(middle - 1, 0) * (1 - weight);
            trial[i] = wanted[i] + share * (safe[i] - wanted[i]);
        }
        const real found = rate(r, trial);
        if (!(found <= bar)) continue;
        far = middle;
        score = found;
        copy(chosen, trial, count);
    }
    return score;
}

/* The same for format 3: takes the furthest point from the backup's action that is allowed, or else the backup's own. */
static inline real along_the_line(const Rater *r, const real *wanted, real *chosen, real score) {
    const Critic *c = r->critic;
    real trial[MOST_ACTIONS] = {0};
    for (int point = c->share >= 1 ? POINTS - 1 : POINTS; point > 0; point--) {
        const real share = c->share * (real)point / POINTS;
        for (int i = 0; i < c->actions; i++) trial[i] = chosen[i] + share * (wanted[i] - chosen[i]);
        const real found = rate(r, trial);
        if (found > 0) continue;
        copy(chosen, trial, c->actions);
        return found;
    }
    return score;
}

static inline int all_finite(const real *values, int count) {
    int finite = 1;
    for (int i = 0; i < count; i++) finite &= isfinite(values[i]) != 0;
    return finite;
}

/* Filters one proposal into `out`, and fills `notes` for the action that it chose. `features` is work space. */
static inline void critic_act(const Critic *c, const real *state, const real *excess, const real *proposal, real *out,
                              real *notes, float *features) {
    const int inputs = c->states + c->margins + 1;
    const int usable = all_finite(state, c->states) && all_finite(proposal, c->actions);
    real wanted[MOST_ACTIONS] = {0};
    real chosen[MOST_ACTIONS] = {0};
    int clipped = 0;
    Rater r;
    r.critic = c;
    r.margins = features + c->states;
    put_features(c, state, excess, features);
    memcpy(r.first, c->critic + (inputs + c->actions) * c->width, (size_t)c->width * sizeof *r.first);
    accumulate(r.first, c->width, features, inputs, c->critic);
    for (int i = 0; i < c->actions; i++) {
        out[i] = clip(proposal[i], c->low[i], c->high[i]);
        clipped |= out[i] != proposal[i];
        wanted[i] = c->high[i] > c->low[i] ? 2 * (out[i] - c->low[i]) / (c->high[i] - c->low[i]) - 1 : 0;
    }
    const real proposed = usable && c->share >= 1 ? rate(&r, wanted) : INFINITY;
    notes[NOTE_CODE] = (real)(UNCERTIFIED | clipped);
    notes[NOTE_SCORE] = proposed;
    if (proposed <= 0) return;
    back_up(c, features, chosen);
    real score = rate(&r, chosen);
    if (c->tolerance >= 0 && isfinite(proposed) && proposed <= score + c->tolerance) return;
    if (usable && c->tolerance >= 0) score = along_the_bend(&r, wanted, proposed, chosen, score);
    if (usable && c->tolerance < 0) score = along_the_line(&r, wanted, chosen, score);
    for (int i = 0; i < c->actions; i++)
        out[i] = clip(c->low[i] + (chosen[i] + 1) / 2 * (c->high[i] - c->low[i]), c->low[i], c->high[i]);
    notes[NOTE_CODE] = (real)(UNCERTIFIED | CHANGED | (score > 0 ? FALLBACK : 0));
    notes[NOTE_SCORE] = score;
}
#endif

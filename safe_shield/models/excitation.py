"""What a log gives evidence for: which inputs moved on their own, how suddenly, and how far the signals went."""

import numpy as np

from safe_shield.core.arrays import Array, triangular_root
from safe_shield.core.limits import FLOAT32_ROUNDING, RANK_TOLERANCE
from safe_shield.core.polytope import Polytope
from safe_shield.core.ties import equalities
from safe_shield.data.transitions import Transitions, with_arrays

# An input must vary on its own by this many times its rounding error, or the fit would take that error for excitation.
OVER_ROUNDING = 4.0
# An actuator may saturate where the log ends, so a backup keeps to the logged inputs. A proposal may reach this many
# times as far: random inputs never quite touch their limits, and an agent that sits on one must not be corrected.
INPUT_REACH = 1.02
# A rate limit of up to this many times the fastest logged change allows nothing that the log could have hidden.
_RATE_REACH = 1.15
# While data is collected, with room to spare inside the limits, inputs grow by this factor from one fit to the next.
EXPLORING_REACH = 1.7
# Gaps between a rounded sensor's levels may miss a whole number of steps by this much, as loggers round them again.
_UNEVEN_LEVELS = 0.2
# Values on a grid with fewer steps than this across their range are real levels, and not a logger's rounding.
_FEWEST_STEPS = 40
_MOST_DIGITS = 9
_FEWEST_ROWS, _MOST_ROWS = 30, 20_000
_SMOOTH = 0.3
# A change by these shares of the logged range in one step shows a rate limit, and a delay.
_SUDDEN, _STEP = 0.2, 0.4
_CLEAR_SIGMAS = 4.0


def trusted_reach(samples: int) -> float:
    """Return how many times its own range of states a log of this length speaks for, if it shows no nonlinearity.

    A cubic term that the log is just too short to show grows to the size of the margins at about this distance.
    """
    return max(3.0, (samples / 40) ** 0.25)


def shown_inputs(trusted: Array, *, exploring: bool) -> Array:
    """Return the box of inputs that a backup may count on, given the `trusted` one that proposals keep to."""
    if exploring:
        return trusted
    return np.asarray(trusted.mean(axis=0) + (trusted - trusted.mean(axis=0)) / INPUT_REACH)


def resolution(values: Array) -> float:
    """Return the step to which a signal is rounded, or 0 if its values do not fill a grid.

    Examples:
        >>> resolution(np.array([0.0, 0.25, 0.25, 1.0, 0.75, 0.25, 1.0, 0.0]))
        0.25
    """
    gaps = np.diff(np.unique(values))
    if len(gaps) < 2 or len(gaps) > 0.9 * len(values):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    near = gaps[gaps < 4.5 * step] / step
    even = np.abs(near - np.round(near)).max() <= _UNEVEN_LEVELS and 2 * len(near) > len(gaps)
    return step if even else 0.0


def rounding_errors(columns: Array) -> Array:
    """Return the root mean square of the error with which each column was written down, as far as that shows.

    A logger may keep so many decimals, so many digits, single precision, or the counts of a converter.

    Examples:
        >>> float(rounding_errors(np.sqrt(np.arange(99.0))[:, None].round(3))[0].round(5))
        0.00029
    """
    return np.array([_rounding_error(column[:_MOST_ROWS]) for column in columns.T])


def _rounding_error(values: Array) -> float:
    sizes, span = np.abs(values[values != 0]), float(np.ptp(values)) if len(values) else 0.0
    if span == 0 or len(np.unique(values)) < _FEWEST_ROWS / 2:
        return 0.0
    steps = [resolution(values), 2 * FLOAT32_ROUNDING * _rms(sizes) * (values == values.astype(np.float32)).all()]
    leading = 10.0 ** np.floor(np.log10(sizes))
    for units in (leading.max(), leading):
        for digits in range(_MOST_DIGITS):
            counts = sizes / (step := units * 10.0**-digits)
            if np.abs(counts - np.round(counts)).max() < 1e-3:
                steps.append(_rms(np.atleast_1d(step)))
                break
    return max((step for step in steps if step * _FEWEST_STEPS <= span), default=0.0) / 12**0.5


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def moved_only_by_rounding(data: Transitions) -> Array:
    """Say which inputs follow the states and the other inputs to within the rounding of the log."""
    values = np.hstack([data.states, data.actions])[:_MOST_ROWS]
    errors, values = rounding_errors(values), values - values.mean(axis=0)
    sizes, found, rows = values.std(axis=0) + 1e-300, [], len(values)
    if errors[data.states.shape[1] :].any():
        values = triangular_root(values)  # It has the same least squares, in fewer rows.
    for column in range(data.states.shape[1], values.shape[1]):
        others = np.delete(values / sizes, column, axis=1)
        if not errors[column]:
            found.append(False)
            continue
        weights = np.linalg.lstsq(others, values[:, column], rcond=1e-10)[0]
        error = np.hypot(errors[column], np.linalg.norm(weights * np.delete(errors / sizes, column)))
        own = np.linalg.norm(values[:, column] - others @ weights) / np.sqrt(rows)
        found.append(own < OVER_ROUNDING * min(error, 3 * errors[column]))
    return np.array(found)


def smooth_inputs(states: Array, inputs: Array, targets: Array, starts: Array, half_ranges: Array) -> Array:
    """Say which inputs moved so smoothly that a delay or a rate limit would go unseen, and yet would matter."""
    rows, m = np.flatnonzero(~starts)[-_MOST_ROWS:], inputs.shape[1]
    if len(rows) < max(_FEWEST_ROWS, 2 * (states.shape[1] + m)):
        return np.zeros(m, bool)
    known = np.column_stack([states[rows], np.ones(len(rows))])
    both = np.hstack([inputs[rows], inputs[rows - 1], targets[rows]])
    now, before, targets = np.split(both - known @ np.linalg.lstsq(known, both)[0], [m, 2 * m], axis=1)
    changes = np.linalg.norm(before - now @ np.linalg.lstsq(now, before)[0], axis=0)
    effects = np.linalg.lstsq(now, targets)[0]
    noise = (targets - now @ effects).std(axis=0) + RANK_TOLERANCE
    # Across the whole range, a jump's effect exceeds the noise, and so does the doubt about when it arrives.
    matters = 2 * half_ranges * np.abs(effects / noise).max(axis=1) > 3
    news = np.linalg.norm(now - before @ np.linalg.lstsq(before, now)[0], axis=0)
    jumps, spans = np.abs(inputs[rows] - inputs[rows - 1]).max(axis=0), np.ptp(inputs, axis=0)
    hides_delay = (changes < 2 * half_ranges) & (news < _SMOOTH * np.linalg.norm(now, axis=0)) & (jumps < _STEP * spans)
    return matters & (hides_delay | (jumps < _SUDDEN * spans))


def within_logged_rate(data: Transitions, rates: Array) -> Array:
    """Say which actions have a rate limit that allows little more than the log shows."""
    fastest = np.abs(np.diff(data.actions, axis=0))[~data.starts[1:]].max(axis=0, initial=0.0)
    return np.asarray(rates <= _RATE_REACH * fastest)


def driven_by(data: Transitions, columns: Array) -> Array:
    """Return, for these states and then each action, which next states it clearly helps to predict."""
    points = np.hstack([data.states[:, columns], data.actions])
    points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    targets = data.next_states - data.next_states.mean(axis=0)
    inverse = np.linalg.pinv(points.T @ points, rcond=1e-13, hermitian=True)
    coefficients = inverse @ points.T @ targets
    noise = np.maximum((targets - points @ coefficients).std(axis=0), RANK_TOLERANCE * targets.std(axis=0))
    return np.abs(coefficients) > _CLEAR_SIGMAS * np.outer(np.sqrt(np.abs(np.diag(inverse))), noise)


def beyond_reach_of_inputs(data: Transitions) -> Array:
    """Say which states no action bears on, directly or through other states, as far as the log shows."""
    n = data.states.shape[1]
    drives = driven_by(data, np.arange(n))
    reached = drives[n:].any(axis=0)
    for _ in range(n):
        reached = reached | drives[:n][reached].any(axis=0)
    return np.asarray(~reached)


def on_equalities(data: Transitions, action_set: Polytope) -> Transitions:
    """Return the log with its actions put exactly on the set's equalities, if only rounding keeps them off."""
    planes = equalities(action_set)
    if not len(planes) or not len(data):
        return data
    shifts = (data.actions @ planes[:, :-1].T - planes[:, -1]) @ np.linalg.pinv(planes[:, :-1]).T
    if np.abs(shifts).max() > np.ptp(data.actions, axis=0).max() / _FEWEST_STEPS:
        return data
    return with_arrays(data, actions=data.actions - shifts)


def usual_need(signals: int) -> str:
    """Advise on the length of a log for this many states and inputs, where the one at hand is too short to try."""
    return (
        f"A useful shield usually takes {100 * (signals + 1):,} samples or more; so short a log cannot show how many."
    )

"""What the entries of an observation are: angles that wrap, (cos, sin) pairs, goals, or plain numbers."""

import itertools

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.signal_choice import is_goal, left_alone, moved_inputs
from safe_shield.models.diagnostics import Finding
from safe_shield.models.plan.coordinates import Coordinates
from safe_shield.models.request import Request

# A pair's squares add up to 1 within this share of how much each varies.
_ON_CIRCLE = 0.15
_TURNS = (2 * np.pi, 360.0, 2.0, 1.0)
_MOST_ROWS = 5000


def candidates(data: Transitions, request: Request) -> tuple[Coordinates, Array, tuple[Finding, ...]] | None:
    """Return every state that may be worth modelling, which of them have limits, and what the user should know.

    There are none if a state with limits never moved.
    """
    low, high = request.safe_set.bounds()
    F, spans = request.safe_set.F, np.ptp(data.states, axis=0)
    tied = F[np.count_nonzero(F, axis=1) > 1].any(axis=0) | request.fenced_states()
    limited, changes = F.any(axis=0) | tied, np.abs(data.next_states - data.states)
    still = spans <= RANK_TOLERANCE * np.abs(data.states).max(axis=0)
    goals = np.array([is_goal(*each) for each in zip(changes.T, spans, strict=True)]) & ~tied
    if (limited & still).any():
        return None
    pairs = _pairs(data.states[:_MOST_ROWS], np.flatnonzero(~still & ~goals))
    rows = []  # For each state: its entries, whether it wraps and has limits, its origin and its scale.
    for entry in sorted(set(np.flatnonzero(~still & ~goals).tolist()) - set(pairs.values())):
        values = data.states[:, entry]
        if entry in pairs:
            both = [entry, pairs[entry]]
            middle = np.arctan2(*data.states[:, both[::-1]].mean(axis=0))
            binds = tied[both].any() or low[both].max() > -1 or high[both].min() < 1
            rows.append((*both, True, binds, round(middle / (np.pi / 2)) * np.pi / 2, np.pi))
        elif turn := wrapping_period(values, data.next_states[:, entry]):
            middle = round(float(values.min() + values.max()) / turn) * turn / 2
            binds = tied[entry] or high[entry] - low[entry] < turn * (1 - RANK_TOLERANCE)
            rows.append((entry, -1, True, binds, middle, turn / 2))
        else:
            rows.append((entry, -1, False, limited[entry], *_frame(values, low[entry], high[entry])))
    if not any(row[3] for row in rows):
        return None
    picks, sines, periodic, binding, origin, scale = zip(*rows, strict=True)
    limits = np.array(request.action_set.bounds())
    frames = np.array([_frame(*each) for each in zip(data.actions.T, *limits, strict=True)])
    moved, held = moved_inputs(data, np.maximum(frames[:, 1], 1e-300), limits)
    origins, scales = np.append(origin, frames[moved, 0]), np.append(scale, frames[moved, 1])
    inputs, anywhere = tuple(np.flatnonzero(moved).tolist()), np.outer([-1.0, 1.0], np.ones(len(scales)))
    findings = tuple(left_alone(data, request, limited & goals, ~moved & (limits[1] > limits[0])))
    return (
        Coordinates(picks, sines, periodic, inputs, held * ~moved, origins, scales, anywhere),
        np.array(binding),
        findings,
    )


def _frame(values: Array, low: float, high: float) -> tuple[float, float]:
    """Return the middle and half the width of the limits, or of the logged range where a limit is far or missing."""
    least, most = float(values.min()), float(values.max())
    low, high = (end if abs(end - own) < 10 * (most - least) else own for end, own in ((low, least), (high, most)))
    low, high = (low, high) if low < high else (least, most)
    return (low + high) / 2, (high - low) / 2


def _pairs(states: Array, entries: Array) -> dict[int, int]:
    """Return the sine's entry for each cosine's. Swapping the two would only turn and mirror the angle."""
    found: dict[int, int] = {}
    squares = {int(entry): states[:, entry] ** 2 for entry in entries if np.abs(states[:, entry]).max() < 1.2}
    for first, second in itertools.combinations(squares, 2):
        miss = np.sqrt(np.mean((squares[first] + squares[second] - 1) ** 2))
        if miss < _ON_CIRCLE * squares[first].std() and not {first, second} & {*found, *found.values()}:
            cosine, sine = sorted((first, second), key=lambda entry: -round(abs(states[:, entry].mean()), 1))
            found[cosine] = sine
    return found


def wrapping_period(now: Array, then: Array) -> float:
    """Return the period of a signal that jumps from one end of its range to the other, and else moves little; or 0."""
    span, steps = float(np.ptp(np.append(now, then))), np.abs(then - now)
    jumps = steps > span / 2
    if not jumps.any() or jumps.mean() > 0.3 or (usual := steps[~jumps].max()) > span / 4:
        return 0.0
    # An angle moves on at either end, where an error code only stays or leaves.
    upper = now[~jumps & (steps > 0)] > min(now.min(), then.min()) + span / 2
    if upper.all() or not upper.any():
        return 0.0
    turn = next((turn for turn in _TURNS if span <= turn * (1 + 1e-6) <= span + 2 * usual + 1e-5 * turn), span)
    return turn if np.abs(steps[jumps] - turn).max() <= 2 * usual + 1e-6 * turn else 0.0

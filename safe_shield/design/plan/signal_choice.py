"""Pick the signals to model: leave out goals and clocks, and hold inputs that never moved."""

from dataclasses import replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError, InfeasibleError
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.transitions import Transitions
from safe_shield.models.diagnostics import EXCITATION, Finding
from safe_shield.models.excitation import (
    EXPLORING_REACH,
    INPUT_REACH,
    driven_by,
    moved_only_by_rounding,
    resolution,
    trusted_reach,
)
from safe_shield.models.plan.signals import ANYWHERE, Signals
from safe_shield.models.request import Request, checked_bounds
from safe_shield.models.scaling import choose_scaling
from safe_shield.models.sources import LinearModel, Source, plant_names

# A goal changes on at most this share of steps, and then by at least this share of its range.
_RARE, _JUMP = 0.05, 0.12
# Where the log shows that the plant is not linear, outputs keep within this multiple of their range.
_NONLINEAR_REACH = 1.3


def choose_signals(source: Source, request: Request, *, limited_only: bool) -> tuple[Signals, tuple[Finding, ...]]:
    """Return the signals, and what the user should know of the choice. `limited_only` drops states with no limit."""
    state_names, action_names = plant_names(source)
    states = np.array(checked_bounds(request.safe_set, "safe set", state_names, flat=False))
    actions = np.array(checked_bounds(request.action_set, "action set", action_names, flat=True))
    frame, n = choose_scaling(source, *np.hstack([states, actions])), len(state_names)
    limited, findings = request.safe_set.F.any(axis=0) | request.fenced_states(), []
    if not limited.any():
        raise InfeasibleError(
            "The safe set limits no state, so there is nothing to guard.",
            "Give at least one limit.",
        )
    if isinstance(source, LinearModel):
        outputs, moved, held = np.ones(n, bool), actions[1] > actions[0], np.nan_to_num(actions[0], neginf=0.0)
        moved[request.ties().places] = False
    else:
        outputs = _modelled_states(source, request, frame.scale[:n], limited, limited_only)
        moved, held = moved_inputs(source, frame.scale[n:], actions)
        findings = left_alone(source, request, limited & ~outputs, ~moved & (actions[1] > actions[0]))
    chosen = np.concatenate([outputs, moved])
    origin, scale = frame.origin[chosen], frame.scale[chosen]
    steps = np.zeros(int(outputs.sum()))
    if isinstance(source, Transitions):
        steps = np.array([resolution(column) for column in source.states[:, outputs].T]) / scale[: len(steps)]
        if request.disturbance_set is not None:
            low, high = _disturbance_box(source, request)
            origin, scale = np.append(origin, (low + high) / 2), np.append(scale, (high - low) / 2)
    first, second = (tuple(np.flatnonzero(each).tolist()) for each in (outputs, moved))
    anywhere = np.outer([-ANYWHERE, ANYWHERE], np.ones(int(chosen.sum())))
    return Signals(first, second, held * ~moved, origin, scale, steps, anywhere), tuple(findings)


def confine(signals: Signals, data: Transitions, request: Request, *, nonlinear: bool) -> Signals:
    """Keep plans to where the sensors see and, unless the user vouches for linearity, where the log has evidence."""
    (p, m, _), trusted = signals.counts, signals.trusted.copy()
    if not request.linear:
        values = np.hstack(signals.scaled(data)[:2])[:, : p + m]
        middle, half = (values.max(axis=0) + values.min(axis=0)) / 2, np.ptp(values, axis=0) / 2
        half[:p] *= _NONLINEAR_REACH if nonlinear else trusted_reach(len(data))
        half[p:] *= EXPLORING_REACH if request.exploring else INPUT_REACH
        trusted = np.clip([middle - half, middle + half], -ANYWHERE, ANYWHERE)
    visible = (request.visible()[:, list(signals.outputs)] - signals.origin[:p]) / signals.scale[:p]
    trusted[:, :p] = np.clip(trusted[:, :p], *visible)
    return replace(signals, trusted=trusted)


def _modelled_states(data: Transitions, request: Request, scale: Array, limited: Array, limited_only: bool) -> Array:
    F = request.safe_set.F
    mixed = F[np.count_nonzero(F, axis=1) > 1].any(axis=0) | request.fenced_states()
    spans, changes = np.ptp(data.states, axis=0), np.abs(data.next_states - data.states)
    for index in np.flatnonzero(limited & (spans <= RANK_TOLERANCE * scale)):
        raise DataError(
            f"The state {data.state_names[index]} never moved in the log, so the log cannot say what keeps it within "
            "its limits.",
            "Check its sensor; if it is a goal or a setting, give it no limits.",
        )
    goals = np.array([is_goal(*each) for each in zip(changes.T, np.maximum(spans, 2 * scale * limited), strict=True)])
    goals &= ~mixed
    if not (kept := limited & ~goals).any():
        raise DataError(
            "Every state with a limit changes only in rare jumps, like a set point.",
            "Check the columns.",
        )
    clocks = np.ptp(changes, axis=0) <= RANK_TOLERANCE * scale
    return kept if limited_only else _with_causes(data, kept, ~limited & ~goals & ~clocks)


def is_goal(changes: Array, span: float) -> bool:
    """Say whether a signal changes only in rare, large jumps, given the size of each change."""
    jumps = changes[changes > 0]
    return len(jumps) == 0 or (len(jumps) < _RARE * len(changes) and float(np.median(jumps)) > _JUMP * span)


def _with_causes(data: Transitions, kept: Array, optional: Array) -> Array:
    """Add each optional state that helps to predict one that is kept."""
    if not optional.any():
        return kept
    columns = np.flatnonzero(kept | optional)
    helps = driven_by(data, columns)[: len(columns)]
    kept = kept.copy()
    for _ in columns:
        kept[columns[helps[:, kept].any(axis=1)]] = True
    return kept


def moved_inputs(data: Transitions, scale: Array, limits: Array) -> tuple[Array, Array]:
    """Say which inputs the shield may move, and where the others stay."""
    moved, held = np.ptp(data.actions, axis=0) > RANK_TOLERANCE * scale, data.actions[0]
    if not moved.any():
        raise DataError(
            f"The log never moved {', '.join(data.action_names)}, so it cannot show what an action does.",
            "Log data in which each input varies on its own, across its range.",
        )
    for index in np.flatnonzero(moved_only_by_rounding(data)):
        raise DataError(
            f"The input {data.action_names[index]} never moved on its own: apart from the rounding of the log, it "
            "follows the other signals.",
            "Add random changes to it while logging.",
        )
    outside = np.abs(np.clip(held, *limits) - held) > RANK_TOLERANCE * scale
    for index in np.flatnonzero(np.where(moved, limits[0] == limits[1], outside)):
        raise InfeasibleError(
            f"The limits of {data.action_names[index]} pin it or leave out the only value that the log has.",
            "Give it a range that holds its logged values.",
        )
    return moved, np.clip(held, *limits)


def _disturbance_box(data: Transitions, request: Request) -> tuple[Array, Array]:
    assert request.disturbance_set is not None
    assert data.disturbances is not None
    low, high = request.disturbance_set.bounds()
    for index in np.flatnonzero(np.ptp(data.disturbances, axis=0) <= RANK_TOLERANCE * (high - low)):
        raise DataError(
            f"The disturbance {data.disturbance_names[index]} never moved in the log, so its effect is unknown.",
            "Log it while it varies, or leave it out.",
        )
    return low, high


def left_alone(data: Transitions, request: Request, goals: Array, held: Array) -> list[Finding]:
    """Name the limited states that are taken for goals, and the inputs that are held."""
    found, held = [], held & ~np.isin(range(len(held)), request.ties().places)
    if goals.any():
        names = ", ".join(np.array(data.state_names)[goals])
        problem = (
            f"{names} changed only in rare jumps, like a goal that no action bears on, so its limits are not guarded."
        )
        found.append(Finding("goal", problem, "If it is a goal, give it no limits."))
    if held.any():
        names = ", ".join(np.array(data.action_names)[held])
        problem = f"The data never moved {names}: a constant input's effect is unknown, so the shield holds it fixed."
        found.append(Finding(EXCITATION, problem, "Log data in which each input varies on its own, across its range."))
    return found

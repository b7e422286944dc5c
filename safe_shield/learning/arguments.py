"""Checks of those arguments of `learn_shield` that describe sensors, disturbances and limits on actions."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_array, as_count
from safe_shield.core.errors import DataError
from safe_shield.core.limits import MAX_DISTURBANCES, MAX_MEMORY_STATES
from safe_shield.core.polytope import Polytope
from safe_shield.core.sensors import ANY_SHIFT, Sensors
from safe_shield.core.spaces import SetLike, as_polytope
from safe_shield.data.transitions import Transitions
from safe_shield.models.request import NO_RATE, Request
from safe_shield.models.sources import Source


def with_sensors(request: Request, error: ArrayLike | None, names: tuple[str, ...], *, glitches: bool) -> Request:
    """Return the request with what is stated of the sensors, and with limits on the readings that allow for it."""
    bounds = as_array(0.0 if error is None else error, "sensor_error")
    if bounds.shape not in ((), (1,), (len(names),)):
        raise ValueError(f"sensor_error has the wrong size: give one number, or one for each of {names}, got {error!r}")
    if not (np.isfinite(bounds) & (bounds >= 0)).all():
        raise ValueError(f"sensor_error is a bound on a distance, so it must be finite and not negative, got {error!r}")
    if not (bounds.any() or glitches):
        return request
    sensors = replace(
        Sensors.ideal(request.safe_set),
        error=np.full(len(names), bounds),
        glitches=glitches,
        shift=ANY_SHIFT if bounds.any() else 0.0,
    )
    joint_set = request.joint_set and sensors.tighten(request.joint_set)
    safe_set = with_room_for_error(sensors, request.safe_set)
    return replace(
        request, safe_set=safe_set, avoid=sensors.enlarge(request.avoid), joint_set=joint_set, sensors=sensors
    )


def with_room_for_error(sensors: Sensors, safe_set: Polytope) -> Polytope:
    """Return the readings that surely lie in a safe set, if there are any."""
    kept = sensors.tighten(safe_set)
    if np.less(*safe_set.bounds()).all() and not np.less(*kept.bounds()).all():
        raise ValueError(
            f"sensor_error {sensors.error.tolist()} is wider than the limits allow: no reading would show that the "
            "plant is within them. It must be under half the width of each limit; check its units."
        )
    return kept


def as_history(history: int) -> int:
    """Return a number of past samples that some shield could use."""
    if as_count(history, "history", least=0) > MAX_MEMORY_STATES:
        raise DataError(
            f"history={history:,} is past the limit of {MAX_MEMORY_STATES} samples.",
            "Leave it out, and a plan shield picks its own memory.",
        )
    return int(history)


def as_action_rate(rate: ArrayLike | None, names: tuple[str, ...], *, discrete: bool) -> Array | None:
    """Return the largest change per step of each action, or None if none has a limit."""
    if rate is None:
        return None
    rates = as_array(rate, "action_rate")
    if rates.shape not in ((), (1,), (len(names),)) or not (rates >= 1 if discrete else rates > 0).all():
        least = "of at least 1" if discrete else "above 0"
        raise ValueError(f"action_rate must be one number {least}, or one for each of {names}, got {rate}")
    return None if np.isinf(rates).all() else np.minimum(np.full(len(names), rates), NO_RATE)


def as_joint_set(joint_set: SetLike | None, states: int, actions: int) -> Polytope | None:
    """Return the limits over a state followed by an action, or None if there are none."""
    if joint_set is None:
        return None
    found = as_polytope(joint_set, "joint_set (over the state followed by the action)", states + actions)
    return found if len(found.g) else None


def as_disturbances(
    source: Source, stated: SetLike | None, rate: ArrayLike | None
) -> tuple[Polytope | None, Array | None]:
    """Return the box and the rates of the measured disturbances, checked against the log."""
    if not isinstance(source, Transitions) or source.disturbances is None:
        if stated is not None or rate is not None:
            raise ValueError("disturbance_set and disturbance_rate need a log with disturbances: pass disturbances=")
        return None, None
    logged, names = source.disturbances, source.disturbance_names
    if len(names) > MAX_DISTURBANCES or not len(logged):
        raise DataError(f"The log needs samples, and at most {MAX_DISTURBANCES} disturbances; it has {len(names)}.")
    low, high = logged.min(axis=0), logged.max(axis=0)
    if stated is not None:
        low, high = as_polytope(stated, "disturbance_set", len(names)).bounds()
        if not (np.isfinite(high - low) & (low < high)).all():
            raise ValueError(f"disturbance_set must give each disturbance a finite range, got {low} to {high}")
    if rate is None:
        return Polytope.box(low, high), None
    rates = as_array(rate, "disturbance_rate")
    if rates.shape not in ((), (len(names),)) or not (np.isfinite(rates) & (rates >= 0)).all():
        raise ValueError(f"disturbance_rate must be one number of at least 0, or one for each of {names}, got {rate}")
    rates = np.full(len(names), rates)
    fastest = np.abs(np.diff(logged, axis=0))[~source.starts[1:]].max(axis=0, initial=0.0)
    for index in np.flatnonzero(fastest > rates + 1e-6 * (high - low)):
        raise DataError(
            f"In the log, {names[index]} changes by up to {fastest[index]:.4g} in a step, past the stated rate of "
            f"{rates[index]:.4g}.",
            "State at least that, or no rate.",
        )
    return Polytope.box(low, high), rates

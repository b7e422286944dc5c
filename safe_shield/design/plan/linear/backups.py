"""Candidates for the backup: where it rests, which inputs it may use, and its gain."""

import numpy as np
from scipy.linalg import null_space, solve_discrete_are

from safe_shield.core.arrays import Array, spectral_radius
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.geometry import analytic_centre, deepest_point
from safe_shield.core.limits import DESIGN_PADDING
from safe_shield.models.excitation import shown_inputs
from safe_shield.models.plan.memory_model import MemoryModel
from safe_shield.models.plan.signals import Signals
from safe_shield.models.request import Request
from safe_shield.proof.plan.closed_loop import input_rates
from safe_shield.proof.plan.recheck import DISCRETE_OVERSHOOT

# A centre near the data keeps this share of the room that the most central one has.
_KEPT_ROOM = 0.4
_DISTINCT = 0.1
_SLOWEST = 1 - 1e-5
_STATE_WEIGHT = 1e-9


def backup_box(signals: Signals, request: Request) -> Array:
    """Return the scaled inputs that the backup may use, as two rows: logged ones, inside the action set."""
    p, m, _ = signals.counts
    box, scale = signals.input_box(request.action_set), signals.scale[p : p + m]
    box = np.clip(box, *shown_inputs(signals.trusted[:, p:], exploring=request.exploring))
    if request.discrete:
        return box + np.outer([-DISCRETE_OVERSHOOT, DISCRETE_OVERSHOOT], 1 / scale)
    rows = request.action_set.F[:, list(signals.inputs)] * scale
    bounds = request.action_set.g - request.action_set.F @ signals.actions(np.zeros(m))
    slanted, half = np.count_nonzero(rows, axis=1) > 1, (box[1] - box[0]) / 2
    if not slanted.any():
        return box
    # The largest box of this shape: each row's slack is counted in units of the box's size.
    rows, bounds = np.vstack([rows[slanted], np.eye(m), -np.eye(m)]), np.concatenate([bounds[slanted], box[1], -box[0]])
    sizes = np.abs(rows) @ half
    middle, size, _ = deepest_point(rows / sizes[:, None], bounds / sizes)
    if size <= DESIGN_PADDING:
        raise InfeasibleError(
            "The action set leaves the inputs no room to move on their own.",
            "Write an equality as two opposite rows, or widen the set.",
        )
    return middle + np.outer([-1, 1], half) * size * (1 - DESIGN_PADDING)


def centres(model: MemoryModel, signals: Signals, request: Request, box: Array, names: list[str]) -> list[Array]:
    """Return the equilibrium most central to the limits and, if the data lies elsewhere, one nearer to it.

    Raises:
        InfeasibleError: if no equilibrium lies strictly inside the limits.
    """
    p, m, q = signals.counts
    spread_out = np.eye(p + m + q)[model.filters.origins()[0]][:, : p + m]  # The disturbances rest at 0.
    balance = np.eye(p, p + m) - model.coefficients @ spread_out
    base, directions = np.linalg.lstsq(balance, model.constant, rcond=1e-12)[0], null_space(balance, rcond=1e-12)
    if (miss := np.abs(balance @ base - model.constant)).max() > 1e-12:
        raise InfeasibleError(
            f"The plant has no equilibrium: {names[miss.argmax()]} drifts whatever the inputs are, like a clock or a "
            "budget.",
            "Leave it out of the states, or give it no limits.",
        )
    rows, bounds = _room_rows(signals, request, box)
    start, depth, weights = deepest_point(rows @ directions, bounds - rows @ base)
    if depth <= DESIGN_PADDING:
        binding = " and ".join(names[index] for index in np.flatnonzero(weights @ np.abs(rows) > 1e-9))
        raise InfeasibleError(
            "No equilibrium lies strictly inside the limits and near the log: by the fit, the plant cannot rest "
            f"within the ranges of {binding}.",
            "Check those limits, and log the plant at rest within them.",
        )
    central = base + directions @ analytic_centre(rows @ directions, bounds - rows @ base, start)
    whitened = model.whiten @ spread_out
    way = directions @ np.linalg.lstsq(whitened @ directions, model.whiten @ model.mean - whitened @ central)[0]
    way /= max((rows @ way / (bounds - rows @ central)).max() / (1 - _KEPT_ROOM), 1.0)
    found = [central, central + way] if np.abs(way).max() > _DISTINCT else [central]
    return [np.pad(each, (0, q)) for each in found]


def _room_rows(signals: Signals, request: Request, box: Array) -> tuple[Array, Array]:
    """Return all limits on the outputs and inputs as `rows z <= bounds`, with open sides closed."""
    p, m, _ = signals.counts
    rows, low, high = signals.output_limits(request.safe_set)
    outputs = signals.closed_box(request.safe_set)
    rows = np.vstack([np.pad(rows, ((0, 0), (0, m))), np.eye(p + m)])
    bounds = np.concatenate([high, outputs[1], box[1], -low, -outputs[0], -box[0]])
    rows, bounds = np.vstack([rows, -rows])[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
    if (joint := request.joint_set) is None:
        return rows, bounds
    units, zero = signals.embedding(request.safe_set.dim)
    lengths = np.linalg.norm(joint.F @ units, axis=1) + 1e-300
    return np.vstack([rows, joint.F @ units / lengths[:, None]]), np.append(
        bounds, (joint.g - joint.F @ zero) / lengths
    )


def regulator(
    model: MemoryModel, signals: Signals, request: Request, box: Array, centre: Array, emphasis: Array, discount: float
) -> Array | None:
    """Return the LQR gain that weighs each limit by its room at `centre`, or None if it does not stabilise the model.

    `emphasis` multiplies the weight of each output and input. A `discount` below 1 favours the next few steps.
    """
    (p, m, _), n, transition = signals.counts, model.filters.size, model.transition()
    rows, bounds = _room_rows(signals, request, box)
    rows = rows / (bounds - rows @ centre[: p + m])[:, None] * np.sqrt(emphasis)
    weights, A, B = rows.T @ rows, discount * transition[:, :n], discount * transition[:, n : n + m]
    Q, R = np.pad(weights[:p, :p], (0, n - p)) + _STATE_WEIGHT * np.eye(n), weights[p:, p:]
    cross = np.zeros((n, m))
    if len(rates := input_rates(request, signals)):
        # The change of an input is weighed like its size; the inputs before this step follow the outputs in the state.
        change, last = np.diag(emphasis[p:] / rates**2), np.eye(m, n, p)
        Q, R, cross = Q + last.T @ change @ last, R + change, -last.T @ change
    try:
        cost = solve_discrete_are(A, B, Q, R, s=cross if len(rates) else None)
    except (np.linalg.LinAlgError, ValueError):
        return None
    gain = -np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A + cross.T)
    return gain if spectral_radius((A + B @ gain) / discount) <= _SLOWEST else None

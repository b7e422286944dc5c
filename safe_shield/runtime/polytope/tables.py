"""A certificate laid out for the run time, in the user's units."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import DESIGN_PADDING, FLOAT32_ROUNDING, MEMBERSHIP_TOLERANCE
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.proof.polytope.recheck import obligations

_NEGLIGIBLE = 1e-12
# Aiming a hair inside keeps a plant without noise in the set when its state is observed in single precision.
_RATE = 1 - DESIGN_PADDING / 2


@dataclass(frozen=True, eq=False)
class Tables:
    """With `dx = x - centre`, a state is certified if `dx @ facets <= reach`, and an action is allowed there if
    `dx @ on_state + u @ on_action <= bounds`. `packed` holds the same arrays, in this order, for the compiled kernel.
    """

    centre: Array
    rest: Array  # The action that holds the plant at `centre`.
    gain: Array
    free: Array  # Projects a change of action onto what the data covers.
    leeway: Array  # How far a proposal may lie from what the data covers, and still pass.
    low: Array
    high: Array
    facets: Array
    reach: Array
    on_state: Array
    on_action: Array  # Unit columns. With one input, the upper limits come first.
    bounds: Array
    pads: Array  # Corrections stay this far inside, to survive rounding: one row for float64, and one for float32.
    predictor: Array  # The expected next `dx` is `[dx, u, 1] @ predictor`.
    margins: Array
    packed: bytes = field(init=False)

    def __post_init__(self) -> None:
        sizes = [len(self.centre), len(self.rest), len(self.margins), len(self.bounds)]
        header = np.array([*sizes, self.holds, (self.on_action[0] > 0).sum()], dtype=np.float64)
        arrays = [getattr(self, each.name) for each in fields(self)[:-1]]
        for array in arrays:
            array.setflags(write=False)
        object.__setattr__(self, "packed", np.concatenate([header, *map(np.ravel, arrays)]).tobytes())

    @cached_property
    def holds(self) -> bool:
        """Whether some direction of the input is held fixed."""
        return bool(np.trace(self.free) < len(self.free) - 0.5)

    def gain_action(self, states: Array) -> Array:
        """Return the linear controller's action, whether or not it is allowed."""
        return self.rest + (states - self.centre) @ self.gain.T

    def predict(self, states: Array, actions: Array) -> Array:
        """Return the expected next state for each row."""
        points = np.column_stack([states - self.centre, actions, np.ones(len(states))])
        return np.asarray(self.centre + points @ self.predictor)

    def slack(self, states: Array) -> Array:
        """Return the right-hand sides of `u @ on_action <= slack`."""
        return self.bounds - (states - self.centre) @ self.on_state

    def room(self, states: Array, dtype: np.dtype[Any]) -> Array:
        """Return the slack that a correction of this type may use."""
        return self.slack(states) - self.pads[int(dtype == np.float32)]

    def inside(self, states: Array) -> Array:
        """Say which states are certified."""
        with np.errstate(invalid="ignore", over="ignore"):
            return ((states - self.centre) @ self.facets <= self.reach).all(axis=-1)


def lay_out(certificate: Certificate) -> Tables:
    """Derive the tables from a certificate."""
    frame, fit, n = certificate.frame, certificate.fit, certificate.frame.n
    state_scale, input_scale = frame.scale[:n], frame.scale[n:]
    point = frame.origin + frame.scale * certificate.point
    gain = certificate.K * input_scale[:, None] / state_scale
    low, high = _action_box(certificate)
    rest, size = np.clip(point[n:], low, high), np.maximum(np.abs(low), np.abs(high))
    free = _projector(fit.free_inputs()[1] * input_scale[:, None])
    gain[~free.any(axis=1) & (np.abs(certificate.K).max(axis=1) < _NEGLIGIBLE)] = 0.0

    rows, bounds = obligations(certificate, certificate.facets, _RATE)
    on_state, on_action = rows[:, :n] / state_scale, rows[:, n:] / input_scale
    # The held part of an action follows from the state. Rows left with no action in them hold throughout the set.
    on_state, on_action = on_state + (on_action - on_action @ free) @ gain, on_action @ free
    acting = np.abs(on_action * input_scale).max(axis=1) > _NEGLIGIBLE
    norms = np.linalg.norm(on_action[acting], axis=1, keepdims=True)
    on_state, on_action = on_state[acting] / norms, on_action[acting] / norms
    bounds = bounds[acting] / norms[:, 0] + on_action @ rest
    pads = np.abs(on_action) @ np.minimum(FLOAT32_ROUNDING * size, certificate.rounding * input_scale / 2)
    # Limits on one input are restated exactly, so that a saturated proposal passes and a correction reaches the limit.
    for row in np.flatnonzero(~on_state.any(axis=1) & (np.count_nonzero(on_action, axis=1) == 1)):
        axis = int(np.abs(on_action[row]).argmax())
        bounds[row] = high[axis] if on_action[row, axis] > 0 else -low[axis]
        pads[row] *= float(np.float32(bounds[row])) != bounds[row]
    # Within the action set, a double-precision action also survives a later cast.
    pads = np.stack([np.where(on_state.any(axis=1), pads / 32, pads), pads])
    order = np.argsort(-on_action[:, 0], kind="stable")

    response = np.hstack([fit.A, fit.B]) * state_scale[:, None] / frame.scale
    constant = certificate.drift() * state_scale - response[:, n:] @ point[n:]
    return Tables(
        centre=point[:n],
        rest=rest,
        gain=gain,
        free=free,
        leeway=2 * FLOAT32_ROUNDING * size * (free.any(axis=1) | gain.any(axis=1)),
        low=low,
        high=high,
        facets=(certificate.facets / state_scale).T.copy(),
        reach=np.array(1 + MEMBERSHIP_TOLERANCE),
        on_state=on_state[order].T.copy(),
        on_action=on_action[order].T.copy(),
        bounds=bounds[order],
        pads=pads[:, order],
        predictor=np.vstack([response.T, constant]),
        margins=certificate.disturbance(len(certificate.facets)).margins(certificate.facets) + DESIGN_PADDING,
    )


def _action_box(certificate: Certificate) -> tuple[Array, Array]:
    """Return the support's box of actions, with the user's own numbers wherever the two agree."""
    frame, n = certificate.frame, certificate.frame.n
    box = (frame.origin + frame.scale * np.array([certificate.support.low, certificate.support.high]))[:, n:]
    stated = np.array(certificate.request.command_set().bounds())
    low, high = np.where(np.abs(box - stated) <= 1e-8 * frame.scale[n:], stated, box)
    return low, high


def _projector(basis: Array) -> Array:
    """Return the orthogonal projector onto the columns, with exact zeros and ones for inputs that are not mixed."""
    if basis.shape[0] == basis.shape[1]:
        return np.eye(len(basis))
    basis = basis / np.linalg.norm(basis, axis=0)
    return basis @ np.linalg.solve(basis.T @ basis, basis.T)

"""Least squares on what the data covers.

With regressors `z = (x, u, 1)` stacked in `Z` and `V = Z'Z`, the leverage of a point is `h = |V^(-1/2) z|`. See "The
confidence region" in docs/promise.md.
"""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.transitions import Transitions
from safe_shield.models.excitation import OVER_ROUNDING, rounding_errors
from safe_shield.models.scaling import Scaling
from safe_shield.models.sources import LinearModel, Source

# What measured noise may leave unexplained, as a share of each state's size: a few roundings in single precision.
_MEASURED_NOISE_TOLERANCE = 2e-6
_ABSURD = 1e15
_PLAINLY_EXCITED = 0.05
# A fit that is taken as exact has no margin for what rounding does to it.
_OVER_ROUNDING_IF_EXACT = 1000.0


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimate `x' = A x + B u + c` in scaled coordinates, and where it may be used.

    The data covers the points `z = (x, u)` with `held @ (z - mean) = 0`. Among them, the squared leverage is
    `(intercept + |whiten @ (z - mean)|^2) / samples`. An exact fit has no rows in `whiten`.
    """

    A: Array
    B: Array
    c: Array
    mean: Array
    whiten: Array
    held: Array
    samples: int
    intercept: bool

    @property
    def exact(self) -> bool:
        """Whether the model is known, or follows from measured noise."""
        return len(self.whiten) == 0

    def predict(self, points: Array) -> Array:
        """Return the expected next states."""
        return points @ np.hstack([self.A, self.B]).T + self.c

    def leverage(self, points: Array) -> Array:
        """Return `|V^(-1/2) z|` for each point: the error of the prediction there is proportional to it."""
        if self.exact:
            return np.zeros(len(points))
        return np.sqrt((self.intercept + (((points - self.mean) @ self.whiten.T) ** 2).sum(axis=1)) / self.samples)

    def free_inputs(self) -> tuple[Array, Array]:
        """Return `(K0, E)` such that the covered changes of input are `K0 dx + E v`, with `E` orthonormal."""
        n, m = self.B.shape
        on_state, on_input = self.held[:, :n], self.held[:, n:]
        touched = on_input.any(axis=0)
        # Inputs that no held row mentions keep their own axes, so that no rounding leaks into a held one.
        mixed = np.linalg.svd(on_input[:, touched])[2][len(on_input) :].T
        return -on_input.T @ on_state, np.hstack([np.eye(m)[:, ~touched], np.eye(m)[:, touched] @ mixed])


def fit_plant(source: Source, frame: Scaling, *, intercept: bool = True) -> Fit:
    """Fit the plant, or restate a known model in the frame. Without `intercept`, the user's origin is at rest.

    Raises:
        DataError: if the states do not move in every direction, or measured noise does not explain the data.
    """
    n, size = frame.n, len(frame.scale)
    if isinstance(source, LinearModel):
        both = np.hstack([source.A, source.B])
        theta = both * frame.scale / frame.scale[:n, None]
        c, none = frame.states(both @ frame.origin + source.offset), np.zeros((0, size))
        return Fit(theta[:, :n], theta[:, n:], c, np.zeros(size), none, none, 0, intercept)
    points = frame.points(source.states, source.actions)
    targets = frame.states(source.next_states if source.noise is None else source.next_states - source.noise)
    if max(np.abs(points).max(), np.abs(targets).max()) > _ABSURD:
        raise DataError(
            "The data holds values absurdly far outside the limits.",
            "Remove the sensor's error codes from it.",
        )
    zero = -frame.origin / frame.scale
    mean, target_mean = (points.mean(axis=0), targets.mean(axis=0)) if intercept else (zero, zero[:n])
    centred = points - mean
    whiten, held = _whiten(np.linalg.qr(centred, mode="r") / np.sqrt(len(points)), source, frame)
    white = (whiten @ centred.T).T
    theta = np.linalg.solve(white.T @ white, white.T @ (targets - target_mean)).T @ whiten
    c = target_mean - theta @ mean
    if source.noise is not None:
        _check_explained((targets - (theta @ points.T).T - c) * frame.scale[:n], source)
        whiten = whiten[:0]
    return Fit(theta[:, :n], theta[:, n:], c, mean, whiten, held, len(source), intercept)


def _whiten(root: Array, data: Transitions, frame: Scaling) -> tuple[Array, Array]:
    """Split the triangular root of the data's covariance into whitening rows and rows that never moved."""
    n, m = data.states.shape[1], data.actions.shape[1]
    root = np.pad(root, ((0, n + m - len(root)), (0, 0)))
    _, spreads, axes = np.linalg.svd(root[:n, :n])
    if spreads[-1] < RANK_TOLERANCE:
        stuck = ", ".join(name for name, weight in zip(data.state_names, axes[-1], strict=True) if abs(weight) > 0.05)
        raise DataError(
            f"The logged states (X0) are rank-deficient: rank {(spreads >= RANK_TOLERANCE).sum()} of {n}, because "
            f"these are constant or move in lockstep: {stuck}.",
            "Drop one of them, or log more varied samples.",
        )
    constant = np.linalg.norm(root[:, n:], axis=0) < RANK_TOLERANCE
    feedback = np.linalg.solve(root[:n, :n], root[:n, n:]).T
    surprise = np.hstack([-feedback, np.eye(m)])[~constant]
    _, moved, directions = np.linalg.svd(root[n:, n:][:, ~constant], full_matrices=False)
    rows, least = directions @ surprise, np.full(len(moved), RANK_TOLERANCE)
    if len(moved) and moved.min() < _PLAINLY_EXCITED:
        # What a logger's rounding adds to an input never reached the plant.
        errors = rounding_errors(np.hstack([data.states, data.actions])) / frame.scale
        exact = data.noise is not None
        least = np.maximum(
            least, (_OVER_ROUNDING_IF_EXACT if exact else OVER_ROUNDING) * np.linalg.norm(rows * errors, axis=1)
        )
    excited = moved >= least
    whiten = np.vstack([np.pad(axes / spreads[:, None], ((0, 0), (0, m))), rows[excited] / moved[excited, None]])
    return _fix_signs(whiten), np.vstack([np.eye(n + m)[n:][constant], rows[~excited]])


def _fix_signs(rows: Array) -> Array:
    return rows * np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]


def _check_explained(leftover: Array, data: Transitions) -> None:
    size = np.maximum(np.abs(data.next_states).max(axis=0), np.abs(data.states).max(axis=0))
    worst = np.abs(leftover).max(axis=0)
    for index in np.flatnonzero(worst > _MEASURED_NOISE_TOLERANCE * size):
        raise DataError(
            f"The measured noise does not explain the data: {data.state_names[index]} is up to {worst[index]:.3g} "
            "away from any linear plant.",
            "Check that noise[t] is what was added to next_states[t] and that the plant has no offset where none is "
            "allowed, or leave noise out to have it estimated.",
        )


def residuals(fit: Fit, frame: Scaling, data: Transitions) -> Array:
    """Return the scaled errors of the one-step prediction."""
    return frame.states(data.next_states) - fit.predict(frame.points(data.states, data.actions))

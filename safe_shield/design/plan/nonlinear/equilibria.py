"""The equilibria of a nonlinear model, and the cost that steers toward each."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import spread_points
from safe_shield.design.plan.nonlinear.fitting import NonlinearFit
from safe_shield.models.plan.coordinates import wrap

# Newton's method runs from so many points, for so many steps of at most this share of the half-range.
_STARTS, _NEWTON_STEPS, _LONGEST_STEP = 500, 25, 0.3
# An equilibrium lies within this share of the limits and this multiple of the usual leverage, and drifts by at most
# this share of the error bound.
_INSIDE, _FAMILIAR, _DRIFT = 0.96, 3.0, 0.05
# The Riccati equation looks 2^18 steps ahead, with a discount that only keeps a marginal mode from overflowing.
_DOUBLINGS, _DISCOUNT = 18, 1 - 1e-6
# Equilibria that are nearer to each other than this share of the half-range count as one.
_APART = 0.01


def turning(fit: NonlinearFit) -> Array:
    """Say which states are angles that turn one way throughout the log, like a rotor's, and so cannot rest."""
    axes = fit.coordinates
    steps = (
        fit.model.predict(fit.points[:: len(fit.points) // 2000 + 1])
        - fit.points[:: len(fit.points) // 2000 + 1, : axes.n]
    )
    whole_turn = np.array(axes.periodic) & (np.ptp(axes.trusted[:, : axes.n], axis=0) >= 2)
    return whole_turn & (np.abs(np.sign(steps).mean(axis=0)) > 0.98)


def find_equilibria(fit: NonlinearFit, box: Array, free: Array, most: int) -> Array:
    """Return states and inputs within `box` at which the model rests: the most central, then the furthest apart."""
    model, n, periodic = (
        fit.model,
        fit.coordinates.n,
        np.pad(fit.coordinates.periodic, (0, len(fit.coordinates.inputs))),
    )
    middle, half = box.mean(axis=0), np.ptp(box, axis=0) / 2
    logged = fit.points[np.linspace(0, len(fit.points) - 1, _STARTS // 5).astype(int), : len(half)]
    with_disturbances = np.eye(len(half), fit.signals.shape[1])
    at_rest = model.resting(with_disturbances)  # From the states and inputs to the regressors.
    points = np.vstack([box[0] + 2 * half * spread_points(_STARTS, len(half)), np.clip(logged, *box)])
    # Inputs give way before states do, so that the equilibria spread over the states.
    give = half * np.where(np.arange(len(half)) < n, 1.0, 3.0) * ~np.pad(free, (0, len(half) - n))
    for _ in range(_NEWTON_STEPS):
        drift = (model.predict(points @ at_rest) - points[:, :n])[:, ~free]
        slopes = (model.slopes(points @ with_disturbances) @ at_rest.T - np.eye(n, len(half)))[:, ~free] * give
        steps = -(np.linalg.pinv(slopes, rcond=1e-7) @ drift[:, :, None])[:, :, 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
        points = np.clip(wrap(points + steps * give, periodic), *box)
    regressors = points @ at_rest
    drift = np.abs(model.predict(regressors) - points[:, :n])[:, ~free]
    offsets = np.abs(points - middle) / half * ~(periodic & (half >= 1))
    unusual = model.leverage(regressors) / fit.errors.usual_leverage
    noise, bias = fit.errors.at(regressors, points[:, :n], model.leverage(regressors))
    rests = (
        (drift < _DRIFT * (noise @ np.abs(fit.errors.directions))[:, ~free]).all(axis=1)
        & (offsets.max(axis=1) < _INSIDE)
        & (unusual < _FAMILIAR)
    )
    errors = np.log((noise + bias).max(axis=1))
    points = points[rests][
        np.argsort(((offsets**2).sum(axis=1) + 0.1 * unusual + 0.1 * errors)[rests].round(6), kind="stable")
    ]
    chosen, distances = [0][: len(points)], np.full(len(points), np.inf)
    while 0 < len(chosen) < most:
        gaps = wrap(points - points[chosen[-1]], periodic)[:, :n][:, ~free] / half[:n][~free]
        distances = np.minimum(distances, np.linalg.norm(gaps, axis=1).round(6))
        if distances.max() < _APART:
            break
        chosen.append(int(distances.argmax()))
    return points[chosen]


def regulators(A: Array, B: Array, weights: Array, efforts: Array, free: Array) -> tuple[Array, Array, Array]:
    """Return each equilibrium's LQR cost, whether it stabilises the model there, and the closed loop's slowest rate.

    `A` and `B` are the model's tangents. The `free` entries of the state are left out.
    """
    A, B, (count, size, _), kept = A * ~free * ~free[:, None], B * ~free[:, None], B.shape, ~free
    # The Riccati equation by structured doubling (Chu, Fan, Lin and Wang, 2004), for all equilibria at once.
    power, control = _DISCOUNT * A, B / efforts @ B.transpose(0, 2, 1)
    cost = np.tile(np.diag(weights * kept), (count, 1, 1))
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            sane = (np.abs(cost) + np.abs(power) + np.abs(control)).max(axis=(1, 2), keepdims=True) < 1e14
            power, control, cost = (np.where(sane, each, 0.0) for each in (power, control, cost))
            inverse = np.linalg.pinv(np.eye(size) + control @ cost, rcond=1e-18)
            back = power.transpose(0, 2, 1)
            power, control, cost = (
                power @ inverse @ power,
                control + power @ inverse @ control @ back,
                cost + back @ cost @ inverse @ power,
            )
            if np.abs(power).max() < 1e-9:
                break
    cost = np.nan_to_num(cost + cost.transpose(0, 2, 1), posinf=0.0, neginf=0.0) / 2 * kept * kept[:, None]
    weighted = B.transpose(0, 2, 1) @ cost
    rates = np.abs(np.linalg.eigvals(A - B @ np.linalg.pinv(np.diag(efforts) + weighted @ B) @ weighted @ A)).max(
        axis=1
    )
    values = np.linalg.eigvalsh(cost + np.diag(~kept))
    return cost, (rates < _DISCOUNT) & (values[:, 0] > 1e-12 * values[:, -1]), rates

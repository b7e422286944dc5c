"""Coordinates in which every limit is about 1, so that the user's units and origin do not matter."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array, spectral_radius
from safe_shield.core.polytope import Polytope
from safe_shield.models.sources import LinearModel, Source

# A limit this many times wider than a signal's range says nothing about its scale.
_TOO_WIDE = 100.0
# A signal that varies by less than this share of its value is a constant with rounding errors.
_ROUNDING_ONLY = 1e-12
_REACH_STEPS = 100


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map `z = (value - origin) / scale` of a state followed by an input; the first `n` entries are the state."""

    origin: Array
    scale: Array
    n: int

    def states(self, values: Array) -> Array:
        """Scale states."""
        return (values - self.origin[: self.n]) / self.scale[: self.n]

    def points(self, states: Array, actions: Array) -> Array:
        """Scale states and actions, side by side."""
        return (np.hstack([states, actions]) - self.origin) / self.scale

    def rows(self, polytope: Polytope, *, inputs: bool = False) -> tuple[Array, Array]:
        """Return a set of states, or of inputs, as unit rows and bounds over the whole scaled point."""
        rows = np.zeros((len(polytope.g), len(self.scale)))
        rows[:, slice(self.n, None) if inputs else slice(self.n)] = polytope.F
        norms = np.linalg.norm(rows * self.scale, axis=1)
        norms[norms == 0] = 1.0
        return rows * self.scale / norms[:, None], (polytope.g - rows @ self.origin) / norms


def choose_scaling(source: Source, low: Array, high: Array) -> Scaling:
    """Centre and scale each coordinate by its limits, or by its own range where they are missing or far too wide."""
    half = (high - low) / 2
    if isinstance(source, LinearModel):
        n, spread = len(source.A), _reach(source, half, 1)
        # A plant that is sampled fast takes long to get anywhere.
        widest = np.maximum(_TOO_WIDE * spread, _reach(source, half, _REACH_STEPS))
        centre = _nearest_rest(source, low, high, np.where(spread > 0, spread, 1.0))
    else:
        n = source.states.shape[1]
        least = np.concatenate([source.states.min(axis=0), source.actions.min(axis=0)])
        most = np.concatenate([source.states.max(axis=0), source.actions.max(axis=0)])
        centre, spread = (least + most) / 2, (most - least) / 2
        spread[spread < _ROUNDING_ONLY * np.abs(centre)] = 0.0
        widest = _TOO_WIDE * spread
    by_limits = np.isfinite(half) & (half > 0) & ((half <= widest) | (spread == 0))
    middle = (np.where(by_limits, low, 0.0) + np.where(by_limits, high, 0.0)) / 2
    origin = np.where(by_limits, middle, np.clip(centre, low, high))
    return Scaling(origin, np.where(by_limits, half, np.where(spread > 0, spread, 1.0)), n)


def _reach(model: LinearModel, half: Array, stride: int) -> Array:
    """Return how far the inputs move each state in 100 strides, then the size of input that matters."""
    n = len(model.A)
    step = np.linalg.matrix_power(model.A / max(1.0, spectral_radius(model.A)), stride)
    response, effect = model.B, np.zeros_like(model.B)
    for _ in range(_REACH_STEPS):
        effect, response = effect + stride * np.abs(response), step @ response
    strength = (effect / np.where(half[:n] > 0, half[:n], np.inf)[:, None]).max(axis=0)
    needed = np.divide(_REACH_STEPS, strength, out=np.ones_like(strength), where=strength > 0)
    useful = np.isfinite(half[n:]) & ((half[n:] <= _TOO_WIDE * needed) | (strength == 0))
    inputs = np.where(useful, half[n:], needed)
    return np.concatenate([effect @ inputs, inputs])


def _nearest_rest(model: LinearModel, low: Array, high: Array, scale: Array) -> Array:
    """Return an equilibrium of a known model near its finite limits."""
    ends = np.stack([low, high])
    finite = np.isfinite(ends)
    anchor = np.where(finite, ends, 0.0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
    n = len(model.A)
    balance = np.hstack([model.A - np.eye(n), model.B]) / scale[:n, None]
    freedom = scale * np.where(finite.any(axis=0), 1.0, 1e3)
    return anchor - freedom * np.linalg.lstsq(balance * freedom, balance @ anchor + model.offset / scale[:n])[0]

"""Which signals of a log a plan shield models, and in what units."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.polytope import Polytope
from safe_shield.data.transitions import Transitions

# A limit further away than `_FAR` times a signal's logged range counts as missing, and `_OPEN_SIDE` times stands in.
_FAR, _OPEN_SIDE = 100.0, 4.0
# In `trusted`, this stands for no bound.
ANYWHERE = 1e6


@dataclass(frozen=True, eq=False)
class Signals:
    """The modelled signals `z = (value - origin) / scale`: the chosen outputs, the chosen inputs, the disturbances.

    Attributes:
        outputs: positions of the modelled states. The others, such as a goal, have no bearing on the limits.
        inputs: positions of the actions that moved in the log. The others stay at their entry of `held`.
        resolution: the scaled step to which each output is rounded, or 0.
        trusted: the scaled outputs and inputs for which the log gives evidence, as a lower and an upper row.
        shortfall: how far each scaled input may pass the logged ones. The tube allows for it to give out there.
    """

    outputs: tuple[int, ...]
    inputs: tuple[int, ...]
    held: Array
    origin: Array
    scale: Array
    resolution: Array
    trusted: Array
    shortfall: Array | None = None

    @property
    def counts(self) -> tuple[int, int, int]:
        """The numbers of outputs, inputs and disturbances."""
        return len(self.outputs), len(self.inputs), len(self.scale) - len(self.outputs) - len(self.inputs)

    def scaled(self, data: Transitions) -> tuple[Array, Array, Array]:
        """Return a log's outputs, its inputs followed by its disturbances, and its next outputs."""
        p, chosen = len(self.outputs), list(self.outputs)
        extra = [] if data.disturbances is None else [data.disturbances]
        now = (
            np.hstack([data.states[:, chosen], data.actions[:, list(self.inputs)], *extra]) - self.origin
        ) / self.scale
        return now[:, :p], now[:, p:], (data.next_states[:, chosen] - self.origin[:p]) / self.scale[:p]

    def actions(self, inputs: Array) -> Array:
        """Return the whole action, in the user's units, for scaled inputs."""
        (p, m, _), action = self.counts, self.held.copy()
        action[list(self.inputs)] = self.origin[p : p + m] + self.scale[p : p + m] * inputs
        return action

    def embedding(self, states: int) -> tuple[Array, Array]:
        """Return `units` and `zero`: a state followed by an action is `zero + units @ (outputs, inputs)`."""
        (p, m, _), places = self.counts, [*self.outputs, *(states + index for index in self.inputs)]
        units, zero = np.zeros((states + len(self.held), p + m)), np.concatenate([np.zeros(states), self.held])
        units[places, range(p + m)], zero[places] = self.scale[: p + m], self.origin[: p + m]
        return units, zero

    def closed_box(self, safe_set: Polytope) -> Array:
        """Return the scaled bounds of the outputs as two rows, with open sides closed."""
        p = len(self.outputs)
        ends = np.array(safe_set.bounds())[:, list(self.outputs)]
        return _closed((ends - self.origin[:p]) / self.scale[:p], self.trusted[:, :p])

    def input_box(self, action_set: Polytope) -> Array:
        """Return the scaled bounds of the inputs that may be used, as two rows."""
        p, m, _ = self.counts
        ends = np.array(action_set.bounds())[:, list(self.inputs)]
        trusted = self.trusted[:, p:]
        return np.clip(_closed((ends - self.origin[p : p + m]) / self.scale[p : p + m], trusted), *trusted)

    def output_limits(self, safe_set: Polytope) -> tuple[Array, Array, Array]:
        """Return unit rows over the scaled outputs, with their lower and upper bounds. Opposite facets share a row.

        They hold the safe set and the trusted range. Each output has a row of its own, if need be with no bound.
        """
        return _remembered_limits(self, safe_set)

    def _output_limits(self, safe_set: Polytope) -> tuple[Array, Array, Array]:
        p, F = len(self.outputs), safe_set.F[:, list(self.outputs)]
        used = F.any(axis=1)
        norms = np.linalg.norm(F[used] * self.scale[:p], axis=1)
        rows, bounds = F[used] * self.scale[:p] / norms[:, None], (safe_set.g - F @ self.origin[:p])[used] / norms
        ends = np.concatenate([self.trusted[1, :p], -self.trusted[0, :p]])
        rows = np.vstack([rows, np.eye(p), -np.eye(p)])
        bounds = np.concatenate([bounds, np.where(ends < ANYWHERE, ends, np.inf)])
        signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])
        unique, which = np.unique(-rows * signs[:, None] + 0.0, axis=0, return_inverse=True)
        low, high = np.full(len(unique), -np.inf), np.full(len(unique), np.inf)
        np.minimum.at(high, which.ravel()[signs > 0], bounds[signs > 0])
        np.maximum.at(low, which.ravel()[signs < 0], -bounds[signs < 0])
        return -unique + 0.0, low, high


@lru_cache(maxsize=8)
def _remembered_limits(signals: Signals, safe_set: Polytope) -> tuple[Array, Array, Array]:
    """A search asks for each candidate. No caller may change the arrays."""
    found = signals._output_limits(safe_set)  # noqa: SLF001
    for each in found:
        each.setflags(write=False)
    return found


def _closed(box: Array, trusted: Array) -> Array:
    instead = np.where(np.abs(trusted) < ANYWHERE, trusted, np.clip(box, -_OPEN_SIDE, _OPEN_SIDE))
    return np.where(np.abs(box) > _FAR, instead, box)

"""From an observation to the scaled states of a nonlinear model, in which each angle is one number."""

from dataclasses import dataclass, replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.data.transitions import Transitions
from safe_shield.models.plan.filters import Filters
from safe_shield.models.request import Request


def wrap(values: Array, periodic: Array) -> Array:
    """Bring the `periodic` columns, whose period is 2, into the range from -1 to 1."""
    return np.where(periodic, values - 2 * np.floor(values / 2 + 0.5), values)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The states and then the inputs, each as `(value - origin) / scale`.

    Attributes:
        picks, sines: where each state is in an observation. For a (cos, sin) pair those are the two positions, and
            its value is the angle; for any other state the sine's position is -1.
        periodic: which states are angles that wrap. Their `scale` is half a turn.
        inputs, held: positions of the actions that moved in the log, and where the others stay.
        trusted: the scaled states and inputs for which the log gives evidence, as a lower and an upper row.
    """

    picks: tuple[int, ...]
    sines: tuple[int, ...]
    periodic: tuple[bool, ...]
    inputs: tuple[int, ...]
    held: Array
    origin: Array
    scale: Array
    trusted: Array

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.picks)

    @property
    def pairs(self) -> Array:
        """The positions of the states that come as (cos, sin) pairs."""
        return np.flatnonzero(np.array(self.sines) >= 0)

    @property
    def observed(self) -> list[int]:
        """The entries of an observation that the states are made of."""
        return sorted({*self.picks, *self.sines} - {-1})

    def states(self, observations: Array) -> Array:
        """Return the scaled states, one row for each observation."""
        values, pairs = observations[:, list(self.picks)].astype(np.float64), self.pairs
        values[:, pairs] = np.arctan2(observations[:, np.array(self.sines)[pairs]], values[:, pairs])
        return wrap((values - self.origin[: self.n]) / self.scale[: self.n], np.array(self.periodic))

    def points(self, observations: Array, actions: Array) -> Array:
        """Return the scaled states followed by the scaled inputs."""
        inputs = (actions[:, list(self.inputs)] - self.origin[self.n :]) / self.scale[self.n :]
        return np.hstack([self.states(observations), inputs])

    def regressors(self, data: Transitions, request: Request, filters: Filters | None) -> Array:
        """Return a log's regressors for a `TermModel` with these filters."""
        points, (middle, half) = self.points(data.states, data.actions), request.disturbance_frame()
        if data.disturbances is not None:
            points = np.hstack([points, (data.disturbances - middle) / half])
        if filters is None:
            return points
        columns = filters.regressors(self.unwrapped(points), points[:, self.n :], data.starts)
        return np.hstack([points, np.linalg.solve(filters.absolute(), columns.T).T[:, self.n : filters.size]])

    def unwrapped(self, points: Array) -> Array:
        """Return the states of consecutive points, with each angle followed round."""
        return np.where(self.periodic, np.unwrap(points[:, : self.n], period=2, axis=0), points[:, : self.n])

    def observations(self, states: Array, others: Array) -> Array:
        """Return the observations that have these scaled states, and the values of `others` elsewhere."""
        found, pairs = np.tile(others, (len(states), 1)), self.pairs
        values = self.origin[: self.n] + self.scale[: self.n] * wrap(states[:, : self.n], np.array(self.periodic))
        found[:, list(self.picks)] = values
        found[:, np.array(self.picks)[pairs]] = np.cos(values[:, pairs])
        found[:, np.array(self.sines)[pairs]] = np.sin(values[:, pairs])
        return found

    def action(self, inputs: Array) -> Array:
        """Return the whole action, in the user's units, for scaled inputs."""
        action = self.held.copy()
        action[list(self.inputs)] = self.origin[self.n :] + self.scale[self.n :] * inputs
        return action

    def embedding(self, width: int) -> tuple[Array, Array]:
        """Return `units` and `zero`: an observation of this width followed by an action is `zero + units @ signals`.

        The signals are the states, the cosine and then the sine of each pair, and the inputs.
        """
        n, m, pairs = self.n, len(self.inputs), self.pairs
        units = np.zeros((width + len(self.held), n + 2 * len(pairs) + m))
        zero, plain = np.concatenate([np.zeros(width), self.held]), np.delete(np.arange(n), pairs)
        places = [*np.array(self.picks)[plain], *(width + index for index in self.inputs)]
        own = [*plain, *range(n, n + m)]
        units[places, [*plain, *range(n + 2 * len(pairs), units.shape[1])]] = self.scale[own]
        zero[places] = self.origin[own]
        for count, index in enumerate(pairs):
            units[[self.picks[index], self.sines[index]], [n + 2 * count, n + 2 * count + 1]] = 1.0
        return units, zero

    def only(self, states: list[int]) -> "Coordinates":
        """Return the coordinates with these states alone."""
        own = [*states, *range(self.n, len(self.scale))]
        kept = {name: tuple(getattr(self, name)[index] for index in states) for name in ("picks", "sines", "periodic")}
        return replace(self, **kept, origin=self.origin[own], scale=self.scale[own], trusted=self.trusted[:, own])  # type: ignore[arg-type]

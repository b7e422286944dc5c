"""The inputs that a collection proposes: small ones before there is a shield, and informative ones inside it."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.polytope import Polytope
from safe_shield.data.transitions import Transitions
from safe_shield.runtime.critic.filter import central_action

# The size of the inputs begins at this share of their range. It grows while a step uses less than the first share of
# the room to the limits, and shrinks when one uses more than the second.
_TINY, _CALM, _LIVELY, _GROW, _SHRINK = 0.02, 0.07, 0.14, 1.06, 0.8
# Each input undoes this share of the sum of those before it, so that they do not add up to a drift.
_UNDONE = 0.25
# On a limit, a tiny input would lose to the noise. So the first is this share of half the range, and it grows.
_INWARD = 0.25
_PUSHES, _LOOK_AHEAD, _LONGEST_PUSH, _RANDOM_SHARE = 10, 8, 14, 0.3


def _ends(actions: Polytope) -> Array:
    ends = np.array(actions.bounds())
    if not np.isfinite(ends).all():
        raise ValueError(
            "collecting inside a safe set needs limits on every action; give the env a bounded action space"
        )
    return ends


class Dither:
    """Random inputs about zero, or about the middle of a range that zero is not inside, of a size that adapts."""

    def __init__(self, actions: Polytope, rng: np.random.Generator, discrete: bool) -> None:
        low, high = _ends(actions)
        self._rest, self._half = central_action(low, high), (high - low) / 2
        self._rng, self._discrete, self._size, self._sum = rng, discrete, _TINY, np.zeros(len(low))

    def begin(self) -> None:
        """Start an episode."""
        self._sum[:] = 0.0

    def next(self, pace: float, base: Array | None) -> Array:
        """Return an input about `base`. `pace` is the share of the room that the last step moved through."""
        self._size = float(
            np.clip(self._size * (_GROW if pace < _CALM else _SHRINK if pace > _LIVELY else 1), _TINY, 1)
        )
        drawn = np.clip(self._rng.uniform(-1, 1, len(self._sum)) - _UNDONE * self._sum, -1, 1)
        self._sum += drawn
        if self._discrete and base is None:
            return np.asarray(self._rest + (self._half + 0.49) * drawn)
        return np.asarray((self._rest if base is None else base) + self._size * (self._half + self._discrete) * drawn)


class Pushes:
    """Held inputs, each the one of a few that a rough linear model expects to lead furthest from the data so far."""

    def __init__(self, actions: Polytope, rng: np.random.Generator) -> None:
        self._ends, self._rng, self._left = _ends(actions), rng, 0
        self._push, self._model = self._ends[0], np.zeros((0, 0))

    def learn(self, data: Transitions, low: Array, high: Array, safe_set: Polytope) -> None:
        """Take the data so far, and the actions and states that the shield allows."""
        self._ends, self._box = np.array([low, high]), safe_set.bounds()
        points = np.hstack([data.states, data.actions])
        self._middle, self._scale = points.mean(axis=0), points.std(axis=0) + 1e-9 * (1 + np.abs(points).max(axis=0))
        features = self._features(points)
        self._model = np.linalg.lstsq(features[:, : points.shape[1] + 1], data.next_states, rcond=1e-6)[0]
        self._information = features.T @ features + np.eye(features.shape[1])

    def next(self, state: Array) -> Array:
        """Return the next proposal. Some are random, so that the inputs never just follow the state."""
        if self._left == 0:
            self._left, self._push = int(self._rng.integers(2, _LONGEST_PUSH)), self._choose(state)
        self._left -= 1
        return np.asarray(self._rng.uniform(*self._ends) if self._rng.random() < _RANDOM_SHARE else self._push)

    def _features(self, points: Array) -> Array:
        scaled = (points - self._middle) / self._scale
        return np.column_stack([np.ones(len(points)), scaled, scaled**2])

    def _choose(self, state: Array) -> Array:
        shares = np.clip(self._rng.uniform(-0.5, 1.5, (_PUSHES, self._ends.shape[1])), 0, 1)
        pushes = self._ends[0] + shares * np.ptp(self._ends, axis=0)
        if not self._model.size or not np.isfinite(state).all():
            return np.asarray(pushes[0])
        states, visited = np.tile(state, (_PUSHES, 1)), []
        for _ in range(_LOOK_AHEAD):
            visited.append(self._features(np.hstack([states, pushes])))
            states = np.clip(visited[-1][:, : len(self._model)] @ self._model, *self._box)
        paths = np.stack(visited, axis=1)
        best = int(np.einsum("pti,ij,ptj->p", paths, np.linalg.inv(self._information), paths).argmax())
        self._information += paths[best].T @ paths[best]
        return np.asarray(pushes[best])


class Inward:
    """Held inputs that lead away from a limit on which an episode starts. Which do is found by trial."""

    def __init__(self, actions: Polytope) -> None:
        self._ends = _ends(actions)
        ways = np.unique(np.vstack([np.ones(actions.dim), np.eye(actions.dim)]), axis=0)[::-1]
        self._ways = np.stack([ways, -ways], axis=1).reshape(-1, actions.dim)
        self._successes, self._trials, self._way = np.zeros(len(self._ways)), np.zeros(len(self._ways)), 0

    def next(self, age: int, sign: float) -> Array:
        """Return the input for this step of the episode. `sign` is that of the input which is tried first."""
        self._way = int(((self._successes + 1) / (self._trials + 2)).argmax())
        size, (low, high) = min(_INWARD * _GROW**age, 1.0), self._ends
        return np.asarray(central_action(low, high) + sign * size * self._ways[self._way] * (high - low) / 2)

    def conclude(self, *, succeeded: bool) -> None:
        """Say whether the last inputs gained room."""
        self._successes[self._way] += succeeded
        self._trials[self._way] += 1

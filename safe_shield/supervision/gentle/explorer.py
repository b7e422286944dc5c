"""The actions of one env during a gentle start."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError, ShieldWarning
from safe_shield.core.obstacles import Ball, StateLimits, axes_of
from safe_shield.core.spaces import DISCRETE_SPACES, as_polytope
from safe_shield.data.transitions import Transitions
from safe_shield.models.excitation import INPUT_REACH
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.gentle.probing import Dither, Inward, Pushes
from safe_shield.supervision.loop import ShieldLoop

# A shield that takes over in the middle of an episode is shown so many of its steps.
_REPLAYED = 150
# Without a shield, a run is stopped once it has used this share of the room that it began with, or would use that
# much within so many steps at its pace.
_USED, _SOON_USED, _SOON = 0.6, 0.85, 3
# The user's controller acts alone until this share of that room is back.
_RECOVERED = 0.7
# A start within the first share of the limits' width is on a limit. It is led inward by the second, for so many steps.
_ON_THE_LIMIT, _ENTERED, _LONGEST_ENTRY = 0.002, 0.15, 25
_NO_ROOM = 1e-12
# An env whose starts are random may now and then start outside the limits. It is reset again so many times.
_MOST_BAD_STARTS = 50


class Explorer:
    """Call `begin` at each episode's start, and `act` and `observe` at each step.

    Attributes:
        early_resets: how often `act` asked for a reset.
        certified: whether a promise covers the last action. None does while the shield counts on inputs past its log's.
    """

    def __init__(
        self,
        limits: StateLimits,
        space: Any,
        policy: Callable[[Any], Any] | None,
        shield: Shield | None,
        rng: np.random.Generator,
    ) -> None:
        self._limits, self._space, self._policy = limits, space, policy
        self._actions, self._discrete = as_polytope(space, "the env's action space"), isinstance(space, DISCRETE_SPACES)
        self._dither, self._pushes = Dither(self._actions, rng, self._discrete), Pushes(self._actions, rng)
        self._loop = None if shield is None else ShieldLoop(shield, mode="project", memory=0)
        self._episode: list[tuple[Array, Array]] = []
        self._retreating, self._rooms = False, np.zeros((2, 0))
        self.early_resets, self.certified = 0, False
        self._inward, self._on_limit = Inward(self._actions), np.zeros(0, bool)
        self._keeps_to_its_log, self._bad_starts = True, 0
        self._violations_at_starts = self._later_violations = 0
        F, spans = limits.safe_set.F, np.ptp(limits.safe_set.bounds(), axis=0)
        # How far the safe set reaches inward from each facet, and then no such figure for each obstacle.
        self._widths = np.append((np.abs(F) * np.where(F != 0, spans, 0)).sum(axis=1), [np.inf] * len(limits.avoid))

    @property
    def alarm(self) -> bool:
        """Whether the plant has contradicted the shield that it explores in."""
        return self._loop is not None and self._loop.risk_report().alarm

    def adopt(self, shield: Shield, data: Transitions) -> None:
        """Go on inside a shield that was learned from `data`."""
        self._loop, applied = ShieldLoop(shield, mode="project", memory=0), None
        for measurement, action in self._episode[-_REPLAYED:]:
            self._step(self._loop, measurement, action, applied)
            applied = action
        self._pushes.learn(data, shield.engine.low, shield.engine.high, shield.safe_set)
        logged = np.array([data.actions.min(axis=0), data.actions.max(axis=0)])
        past_the_log = np.maximum(logged[0] - shield.engine.low, shield.engine.high - logged[1])
        self._keeps_to_its_log = bool((past_the_log <= (INPUT_REACH - 1) * np.ptp(logged, axis=0) / 2).all())

    def past(self) -> tuple[Array, Array]:
        """Return the episode's measurements and actions, without the newest action, which is not yet applied."""
        steps = self._episode[-_REPLAYED:-1]
        measurements = np.reshape([each[0] for each in steps], (-1, self._limits.dim))
        return measurements, np.reshape([each[1] for each in steps], (-1, self._actions.dim)).astype(np.float64)

    def begin(self, measurement: Array) -> None:
        """Start an episode."""
        self._episode, self._rooms = [], np.tile(room := self._room(measurement), (2, 1))
        self._on_limit = (room <= _ON_THE_LIMIT * np.where(np.isfinite(self._widths), self._widths, 0)) & (
            np.arange(len(room)) < len(self._limits.safe_set.g)
        )
        self._dither.begin()
        if self._loop is not None:
            self._loop.reset()

    def act(self, observation: Any, measurement: Array, *, may_reset: bool) -> Any:
        """Return the next action, or None if the env should be reset before it comes to harm.

        Raises:
            DataError: if the env keeps starting outside the limits, with no policy to bring it in.
        """
        room, may_reset = self._room(measurement), may_reset and self._policy is None
        if may_reset and not self._episode and self._starts_outside(measurement, room):
            return None
        entering, lost = self._enter(room)
        (first, last), away = self._rooms, ~self._on_limit
        pace, self._rooms[1] = away * (last - room) / np.maximum(first, _NO_ROOM), room
        used = away * (1 - room / np.maximum(first, _NO_ROOM))
        endangered = bool(self._episode) and not (used.max() < _USED and (used + _SOON * pace).max() < _SOON_USED)
        action, certified = self._shielded(measurement)
        if not certified:
            # Where starts have done more harm than going on, a reset is no way out.
            if (lost or (endangered and self._violations_at_starts <= self._later_violations)) and may_reset:
                self.early_resets += 1
                return None
            if self._policy is not None:
                self._retreating = endangered or entering or (self._retreating and used.max() > 1 - _RECOVERED)
                own = np.ravel(self._policy(observation)).astype(np.float64)
                action = own if self._retreating else self._dither.next(float(np.abs(pace).max()), own)
            elif action is None and entering:
                outward = self._limits.safe_set.F[self._on_limit[: len(self._limits.safe_set.g)]].sum()
                action = self._inward.next(len(self._episode), -1.0 if outward > 0 else 1.0)
            elif action is None:
                action = self._dither.next(float(np.abs(pace).max()), None)
        assert action is not None
        action = np.clip(action, *self._actions.bounds())
        action = (np.round(action) if self._discrete else action).astype(self._space.dtype)
        self._episode.append((measurement, action))
        self.certified = certified and self._keeps_to_its_log
        return action.reshape(self._space.shape)[()]

    def observe(self, applied: Array, measurement: Array) -> None:
        """Take the action that the env really got, and what followed."""
        self._episode[-1] = self._episode[-1][0], np.ravel(applied).astype(self._space.dtype)
        if (self._room(measurement) < 0)[~self._on_limit].any():
            self._violations_at_starts += len(self._episode) == 1
            self._later_violations += len(self._episode) > 1

    def _starts_outside(self, measurement: Array, room: Array) -> bool:
        self._bad_starts = self._bad_starts + 1 if room.min() < 0 else 0
        if self._bad_starts > _MOST_BAD_STARTS:
            raise DataError(
                f"The env starts outside the limits, {_MOST_BAD_STARTS} times in a row, last at "
                f"{measurement[: self._limits.dim].round(4).tolist()}.",
                "Widen safe_set to hold the start, move the start, or pass a policy= that brings the plant inside.",
            )
        return self._bad_starts > 0

    def _enter(self, room: Array) -> tuple[bool, bool]:
        """Say whether the plant must still leave a limit that it started on, and whether it has passed it instead."""
        if not self._on_limit.any():
            return False, False
        lost = bool((room < 0)[self._on_limit].any())
        gained = (room >= _ENTERED * self._widths)[self._on_limit].all() or len(self._episode) >= _LONGEST_ENTRY
        if self._loop is None and (lost or gained):
            self._inward.conclude(succeeded=not lost)
        if gained and not lost:
            self._rooms[:, self._on_limit], self._on_limit = room[self._on_limit], np.zeros_like(self._on_limit)
        return bool(self._on_limit.any()), lost

    def _room(self, measurement: Array) -> Array:
        """Return the distance to each facet of the safe set, and to each obstacle."""
        safe_set, state = self._limits.safe_set, measurement[: self._limits.dim]
        gaps = [
            np.linalg.norm(state[axes_of(each, len(state))] - each.centre) - each.radius
            if isinstance(each, Ball)
            else ((each.F @ state - each.g) / np.linalg.norm(each.F, axis=1)).max()
            for each in self._limits.avoid
        ]
        return np.append(safe_set.g - safe_set.F @ state, gaps)

    def _shielded(self, measurement: Array) -> tuple[Array | None, bool]:
        if self._loop is None:
            return None, False
        proposal = self._pushes.next(measurement[: self._limits.dim])
        decision = self._step(self._loop, measurement, proposal, self._episode[-1][1] if self._episode else None)
        return np.ravel(decision.action), decision.certified

    def _step(self, loop: ShieldLoop, measurement: Array, proposal: Array, applied: Array | None) -> Any:
        state, extra = np.split(measurement, [self._limits.dim])
        proposal = np.round(proposal) if self._discrete else proposal.astype(self._space.dtype)
        with warnings.catch_warnings():  # An alarm only ends the certified steps until the next fit.
            warnings.simplefilter("ignore", ShieldWarning)
            return loop.step(state, proposal, disturbance=extra if len(extra) else None, applied=applied)

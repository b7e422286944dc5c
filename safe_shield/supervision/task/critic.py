"""A critic shield at work on several envs, which it may learn from."""

import json
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MAX_SET_ROWS
from safe_shield.core.polytope import Polytope
from safe_shield.core.rates import Tally
from safe_shield.core.task_limits import TaskLimit, as_plain
from safe_shield.design.critic.learner import Learner
from safe_shield.models.critic.networks import Networks
from safe_shield.models.critic.settings import YOUTH, Settings
from safe_shield.models.request import Request
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime.codes import CHANGED
from safe_shield.runtime.critic.filter import CriticFilter

# Steps are learned from in chunks: of this share of those so far, within these bounds.
_CHUNK_SHARE, _CHUNKS = 0.004, (4, 64)
# For so many steps of an episode, it is the start and not the shield that decides how near a limit the plant is.
_SETTLING_STEPS = 20
# A young critic adds noise of this many half-ranges to each proposal, so that it sees what each action does even if
# the agent never varies them.
_EXPLORATION = 0.7
# A young backup may not find the way back, so an episode ends this near to a limit, or after so many violations in a
# row, which show it the way out of a cost.
_RESET_MARGIN, _RESET_RUN = 0.25, 5
# No backup stops a plant that topples, and a cost is learned only from violations, of which a young shield has few.
# There those resets go on until the agent has had time to learn the price.
_LONG_YOUTH = 4 * YOUTH
# A state that is larger than this, or missing, is not learned from.
_LARGEST_STATE = 1e15


def limits_as_json(limits: tuple[TaskLimit, ...]) -> str:
    """Return the limits as a shield's file holds them, with null for a function."""
    return json.dumps(as_plain(limits), default=lambda _: None)


class Critic:
    """Holds each env's present state and excess, filters actions, and passes the steps on to a `Learner`."""

    states: Array
    excess: Array
    margins: int  # The number of sides of limits that the networks take.

    def __init__(
        self,
        limits: tuple[TaskLimit, ...],
        request: Request,
        saved: CriticCertificate | None,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._limits, self._request, self._rng, self._count = limits, request, rng, count
        self._has_events, self._is_new = "cost" in limits or "terminated" in limits, saved is None
        self._low, self._high = request.action_set.bounds()
        self._steps: list[tuple[Any, ...]] = []
        self._learner: Learner | None = None
        self._clock, self._began = 0, np.zeros(count, int)
        self.settings = Settings() if saved is None else replace(saved.settings)
        self._use(self._untrained(request.safe_set.dim, 1) if saved is None else deepcopy(saved.networks))

    def fit_sizes(self, states: int, margins: int) -> None:
        """Size the networks for what the env really gives.

        Raises:
            ValueError: if they have learned with other sizes.
        """
        if margins > 2 * MAX_SET_ROWS:
            raise ValueError(f"limits= has {margins} bounds in all, past the limit of {2 * MAX_SET_ROWS}.")
        sizes = len(self._filter.networks.offset), len(self._filter.networks.units)
        if sizes != (states, margins) and (not self._is_new or self._learner is not None):
            raise ValueError(
                f"The shield does not fit the env: it learned from {sizes[0]} states and {sizes[1]} sides of limits, "
                f"and here there are {states} and {margins}. Pass the env, limits= and state= that it learned with."
            )
        if sizes != (states, margins):
            earlier, self._steps = self.states, []
            self._use(self._untrained(states, margins))
            self.states = earlier if sizes[0] == states else self.states

    def start(self, rows: Array, states: Array, excess: Array | float) -> None:
        """Begin an episode for the envs that `rows` marks."""
        self.states, self.excess = self.states.copy(), self.excess.copy()
        self.states[rows] = states
        self.excess[rows] = excess
        self._began[rows] = self._clock

    def act(self, proposals: Array, out: Array, permitted: Array | None, *, learning: bool) -> Array:
        """Fill `out`, and return the kernel's notes."""
        if learning and self.settings.age < YOUTH and not self._request.discrete:
            noise = _EXPLORATION * (1 - self.settings.share) * self._rng.standard_normal(proposals.shape)
            proposals = proposals + noise * (self._high - self._low) / 2
        return self._filter.act(self.states, self.excess, proposals, out, permitted)

    def masks(self) -> Array:
        """Return which discrete actions would pass unchanged."""
        return self._filter.masks(self.states, self.excess)

    def advance(self, states: Array, excess: Array) -> None:
        """Move on to the next states, with no learning. `excess` has at least one column."""
        self.states, self.excess, self._clock = states, excess, self._clock + 1

    def remember(self, actions: Array, notes: Array, states: Array, excess: Array, outcomes: Array) -> None:
        """Keep a step, before `advance`. `outcomes` has each env's event and ending, and whether it stepped at all."""
        self._steps.append(
            (self.states, self.excess, actions, states, excess, outcomes, notes, self._clock - self._began)
        )

    def learn_if_due(self) -> None:
        """Learn from the steps that were kept, once they fill a chunk."""
        if len(self._steps) * self._count >= min(max(_CHUNK_SHARE * self.settings.age, _CHUNKS[0]), _CHUNKS[1]):
            rows, notes, ages = self._take_rows()
            corrected = notes[:, 0].astype(int) & CHANGED > 0
            if len(rows):
                self.learner.learn(rows, notes[:, 1:3], corrected, ages >= _SETTLING_STEPS, self._count)
            self._filter.refresh()

    def strayed(self, runs: Array) -> Array:
        """Say which envs a young critic would have reset, given how long each has been in violation."""
        youth = _LONG_YOUTH if self.settings.falls or self._limits == ("cost",) else YOUTH
        if self._learner is None or not 0 < self.settings.age < youth:
            return np.zeros(self._count, bool)
        near = (self.excess > -_RESET_MARGIN * self._filter.networks.units).any(axis=1) if self.margins else False
        return np.asarray((near | (runs >= _RESET_RUN)) & (self._clock - self._began >= _SETTLING_STEPS))

    def catch_up(self) -> None:
        """Learn from steps on which something else chose the actions."""
        if self._steps:
            self.learner.catch_up(self._take_rows()[0])
            self._filter.refresh()

    def forget(self) -> None:
        """Drop the steps that were kept."""
        self._steps = []

    @property
    def learner(self) -> Learner:
        """The learner, which is made when it is first needed."""
        if self._learner is None:
            rest, falls = self._filter.rest.astype(np.float32), "terminated" in self._limits
            task = {"rest": rest, "has_events": self._has_events, "falls": falls}
            self._learner = Learner(self._filter.networks, self.settings, task, self._request.risk, self._rng)
        return self._learner

    def remembered(self, count: int) -> tuple[Array, Array, Array]:
        """Return the states, the applied actions and the next states of the latest steps that it learned from."""
        states, _, actions, next_states, *_ = self.learner.replay.latest(count)
        low, half = self._low, (self._high - self._low) / 2
        return states, low + (actions if self._request.discrete else (actions + 1) * half), next_states

    def certificate(self, tally: Tally, price: float) -> CriticCertificate:
        """Return a record of the critic as it is now."""
        n, m = len(self._filter.networks.offset), len(self._low)
        return CriticCertificate(
            replace(self._request, safe_set=Polytope(np.zeros((0, n)), [])),
            tuple(f"x{index + 1}" for index in range(n)),
            tuple(f"u{index + 1}" for index in range(m)),
            limits_as_json(self._limits),
            tuple(map(str, self._limits)),
            self._has_events,
            *deepcopy((self._filter.networks, self.settings, tally)),
            price,
        )

    def _untrained(self, states: int, margins: int) -> Networks:
        discrete = self._request.discrete
        actions = int(self._high[0] - self._low[0]) + 1 if discrete else len(self._low)
        return Networks.untrained(states, margins, actions, discrete, self._rng)

    def _use(self, networks: Networks) -> None:
        self._filter = CriticFilter(networks, self.settings, self._low, self._high, has_events=self._has_events)
        self.states = np.full((self._count, len(networks.offset)), np.nan)
        self.margins = len(networks.units)
        self.excess = np.full((self._count, self.margins or 1), np.nan)

    def _take_rows(self) -> tuple[Array, Array, Array]:
        """Return the kept steps as rows for the replay, with their notes and their ages within their episodes."""
        parts, self._steps = [np.concatenate(each) for each in zip(*self._steps, strict=True)], []
        states, excess, actions, next_states, next_excess, outcomes, notes, ages = parts
        width, hidden = self.margins, np.isnan(next_states).all(axis=1, keepdims=True)
        next_states = np.where(hidden, states, next_states)
        both = states, excess[:, :width], self._filter.scaled(actions), next_states, next_excess[:, :width]
        with np.errstate(over="ignore"):
            rows = np.concatenate([*both, outcomes[:, :2]], axis=1, dtype=np.float32)
            sound = (outcomes[:, 2] > 0) & (np.abs(np.hstack([states, next_states])) < _LARGEST_STATE).all(axis=1)
        return rows[sound], notes[sound], ages[sound]

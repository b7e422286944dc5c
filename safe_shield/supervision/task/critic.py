"""A learned shield at work on several envs."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MAX_SET_ROWS
from safe_shield.core.polytope import Polytope
from safe_shield.core.rates import Tally
from safe_shield.core.task_limits import TaskLimit, as_plain
from safe_shield.models.critic.networks import Networks
from safe_shield.models.critic.settings import Settings
from safe_shield.models.request import Request
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime.critic.filter import CriticFilter, resting_action


def limits_as_json(limits: tuple[TaskLimit, ...]) -> str:
    """Return the limits as a shield's file holds them, with null for a function."""
    return json.dumps(as_plain(limits), default=lambda _: None)


class Critic:
    """Holds the networks, their settings, and each env's present state.

    Attributes:
        excess: each env's excess over each side of the limits, NaN if unknown.
        rest: the action that stands for none.
        sized: whether the networks' sizes are final.
    """

    filter: CriticFilter
    states: Array
    excess: Array

    def __init__(
        self,
        limits: tuple[TaskLimit, ...],
        request: Request,
        saved: CriticCertificate | None,
        count: int,
        fail_safe: Array | None,
        rng: np.random.Generator,
    ) -> None:
        self._limits = limits
        self._count = count
        self._rng = rng
        self.request = request
        self.low, self.high = request.action_set.bounds()
        self.rest = resting_action(self.low, self.high, discrete=request.discrete) if fail_safe is None else fail_safe
        self.sized = saved is not None
        if saved is None:
            self.settings = Settings(has_events="cost" in limits or "terminated" in limits)
            self._use_untrained(request.safe_set.dim, 1)
        else:
            self.settings = replace(saved.settings)
            self.use(deepcopy(saved.networks))

    @property
    def networks(self) -> Networks:
        return self.filter.networks

    def fit_sizes(self, states: int, sides: int) -> None:
        """Size the networks for what the env really gives.

        Raises:
            ValueError: if they have learned with other sizes.
        """
        sizes = len(self.networks.offset), self.networks.sides
        if sizes == (states, sides):
            return
        if self.sized:
            raise ValueError(
                f"The shield does not fit the env: it learned from {sizes[0]} states and {sizes[1]} sides of limits, "
                f"and here there are {states} and {sides}. Pass the env, limits= and state= that it learned with."
            )
        if sides > 2 * MAX_SET_ROWS:
            raise ValueError(f"limits= has {sides} bounds in all, past the limit of {2 * MAX_SET_ROWS}.")
        earlier = self.states
        self._use_untrained(states, sides)
        self.states = earlier if sizes[0] == states else self.states

    def start(self, rows: Array, states: Array, excess: Array | float) -> None:
        """Begin an episode for the envs that `rows` marks."""
        self.states = self.states.copy()
        self.excess = self.excess.copy()
        self.states[rows] = states
        self.excess[rows] = excess

    def extended(self) -> Array:
        """Return the present excess as the networks take it."""
        return self.networks.extend(self.states, self.excess)

    def certificate(self, tally: Tally, price: float) -> CriticCertificate:
        """Return a record of the critic as it is now."""
        states = len(self.networks.offset)
        return CriticCertificate(
            replace(self.request, safe_set=Polytope(np.zeros((0, states)), [])),
            tuple(f"x{index + 1}" for index in range(states)),
            tuple(f"u{index + 1}" for index in range(len(self.low))),
            limits_as_json(self._limits),
            tuple(map(str, self._limits)),
            self.settings.has_events,
            *deepcopy((self.networks, self.settings, tally)),
            price,
        )

    def use(self, networks: Networks) -> None:
        """Filter with these networks from now on."""
        self.filter = CriticFilter(networks, self.settings, self.low, self.high)
        self.states = np.full((self._count, len(networks.offset)), np.nan)
        self.excess = np.full((self._count, networks.sides), np.nan)

    def _use_untrained(self, states: int, sides: int) -> None:
        discrete = self.request.discrete
        actions = int(self.high[0] - self.low[0]) + 1 if discrete else len(self.low)
        self.use(Networks.untrained(states, sides, actions, discrete, self._rng))
        self.networks.prefer(self.filter.scaled(self.rest), self.settings.reach)

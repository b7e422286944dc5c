"""Collecting data without leaving a safe set: tiny inputs first, and then outward inside the shields that they give."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.core.errors import ShieldError
from safe_shield.core.limits import DEFAULT_CONTRACTION, DEFAULT_RISK
from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.core.progress import working
from safe_shield.core.spaces import DISCRETE_SPACES, as_polytope
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.nonlinear.designer import ContactRefusal
from safe_shield.learning import plan
from safe_shield.learning.arguments import as_disturbances
from safe_shield.learning.readings import examine_readings
from safe_shield.models.request import Request
from safe_shield.models.sources import ESTIMATED_GAUSSIAN
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.gentle.explorer import Explorer
from safe_shield.supervision.gentle.log import StepLog

# A shield is first tried on so many rows, and again each time the log has grown by this factor.
_FIRST_TRY, _GROWTH = 150, 1.4
# The first shields keep within these shares of the safe set, and all later ones within the last.
_SHARES = (0.7, 0.8, 0.88, 0.93)
_HIGHEST_RISK = 0.2
# A shield from the user stays until a new one covers this share of the logged states that it does.
_NEARLY = 0.9


def default_request(safe_set: Polytope, space: Any) -> Request:
    """Return what `learn_shield` asks for by default, for an env with this action space."""
    return Request(
        safe_set,
        as_polytope(space, "the env's action space"),
        isinstance(space, DISCRETE_SPACES),
        isinstance(space, gym.spaces.Box) and space.dtype == np.float32,
        DEFAULT_RISK,
        0.99,
        DEFAULT_CONTRACTION,
        ESTIMATED_GAUSSIAN,
        offset=True,
        max_facets=1200,
        risk_stated=False,
    )


class GentleStart:
    """One `Explorer` for each env, which share a log and the shields that it gives. Call `act` and `observe` in turn.

    Attributes:
        first_shield: how many steps came before the first shield, or None while there is none.
        quick: whether its shields come from linear models alone, which are found far sooner.
        contacts: how many tries for a shield found that the plant has contacts.
    """

    quick = False

    def __init__(
        self,
        limits: StateLimits,
        space: Any,
        policy: Callable[[Any], Any] | None,
        shield: Shield | None,
        log: StepLog,
        rng: np.random.Generator,
    ) -> None:
        self._limits, self._space, self._given, self.log = limits, space, shield, log
        self._explorers = [Explorer(limits, space, policy, shield, rng) for _ in log.now]
        self._next_try, self._tries, self._shields = _FIRST_TRY, 0, 0 if shield is None else len(_SHARES)
        self.first_shield, self.contacts = None if shield is None else 0, 0

    @property
    def early_resets(self) -> int:
        """How often `act` asked for a reset."""
        return sum(explorer.early_resets for explorer in self._explorers)

    def begin(self, env: int, measurement: Any) -> None:
        """Start an episode."""
        self.log.begin(env, measurement)
        self._explorers[env].begin(measurement)

    def act(self, env: int, observation: Any, *, may_reset: bool = True) -> Any:
        """Return an env's next action, or None if it should be reset before it comes to harm."""
        if len(self.log) >= self._next_try:
            self._learn()
        return self._explorers[env].act(observation, self.log.now[env], may_reset=may_reset)

    def observe(self, env: int, action: Any, measurement: Any) -> None:
        """Take the action that an env got, and what followed."""
        self.log.add(env, action, measurement, certified=self._explorers[env].certified)
        self._explorers[env].observe(action, measurement)

    def past(self) -> list[tuple[Any, Any]]:
        """Return the measurements and the actions of each env's present episode."""
        return [explorer.past() for explorer in self._explorers]

    def _learn(self) -> None:
        """Try for a shield from all rows so far. It takes over in the middle of the episodes."""
        self._next_try, self._tries = int(_GROWTH * len(self.log)), self._tries + 1
        try:
            data = self.log.transitions()
            data, request, _ = examine_readings(data, self._request(data))
            with working("designing a shield to explore with"):
                shield = Shield(plan.design(data, request, quick=self.quick))
        except ShieldError as refusal:
            self.contacts += isinstance(refusal, ContactRefusal)
            return
        if shield.certificate.risk > _HIGHEST_RISK or not shield.covers(data.states[data.starts][-50:]).any():
            return
        if self._given is not None and not any(explorer.alarm for explorer in self._explorers):
            states = data.states[:: len(data) // 500 + 1]
            if shield.covers(states).mean() < _NEARLY * self._given.covers(states).mean():
                return
        for explorer in self._explorers:
            explorer.adopt(shield, data)
        self._given, self._shields = None, self._shields + 1
        self.first_shield = len(self.log) if self.first_shield is None else self.first_shield

    def _request(self, data: Transitions) -> Request:
        safe_set, starts = self._limits.safe_set, data.states[data.starts]
        # Each facet moves in toward the outermost start, so that the starts stay inside.
        nearest = np.minimum(np.quantile(starts @ safe_set.F.T, 0.9, axis=0), safe_set.g)
        share = _SHARES[min(self._shields, len(_SHARES) - 1)]
        return replace(
            default_request(Polytope(safe_set.F, nearest + share * (safe_set.g - nearest)), self._space),
            refit=self._tries - 1,
            disturbance_set=as_disturbances(data, None, None)[0],
            avoid=self._limits.avoid,
            exploring=True,
        )

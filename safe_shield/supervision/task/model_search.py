"""The try for a proved or measured shield, where all limits are polytopes: a gentle start with a budget."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldError
from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.data.transitions import Transitions
from safe_shield.learning.choice import choose
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.gentle.log import StepLog
from safe_shield.supervision.gentle.start import GentleStart, default_request

# A shield is tried for at these numbers of steps. The last is taken if it is measured, and the others only if proved.
_ATTEMPTS = (2000, 3200, 4500)
# The search ends early if no shield has served for exploring by so many steps, or so many tries have found contacts.
_FIRST_SHIELD_BY, _MOST_CONTACTS = 1300, 2
# More envs than this would each log too few steps, and more signals would make each try too slow.
MOST_ENVS, MOST_SIGNALS = 16, 40
# With more states than this, a nonlinear search at each of the gentle start's dozen tries would take minutes.
_MOST_NONLINEAR_STATES = 4
# With no stated risk, a measured one may be this high. It is a bound from a short log, and the true rate is far lower.
_HIGHEST_RISK = 0.1
# A shield leaves room if it covers this share of the logged starts, and of the logged states.
_COVERED_STARTS, _COVERED_STATES = 0.9, 0.5
# It also lets this share of each action's range through.
_ACTION_ROOM = 0.5


class ModelSearch:
    """Explores in place of the agent. `actions` are those of the next step, and `stopping` the envs to reset first.

    Attributes:
        shield: the result, once there is one.
        failed: whether the budget ran out without one.
    """

    def __init__(
        self, safe_set: Polytope, space: Any, count: int, risk: float | None, may_reset: bool, rng: np.random.Generator
    ) -> None:
        self._request, self._risk, self._may_reset = default_request(safe_set, space), risk, may_reset
        self.gentle = GentleStart(StateLimits(safe_set), space, None, None, StepLog(count, safe_set.dim), rng)
        self.gentle.quick = safe_set.dim > _MOST_NONLINEAR_STATES
        self.actions, self.stopping = np.zeros((count, self._request.action_set.dim)), np.zeros(count, bool)
        self.shield: Shield | None = None
        self.failed, self._attempts = False, 0

    def start(self, row: int, state: Array) -> None:
        """Begin an episode."""
        self.failed |= not np.isfinite(state).all()
        if not self.failed:
            self.gentle.begin(row, state)
            self.actions[row], self.stopping[row] = np.ravel(self.gentle.act(row, None, may_reset=False)), False

    def observe(self, row: int, applied: Array, state: Array, *, done: bool, paused: bool) -> None:
        """Take the action that an env got and what followed, and choose its next. While `paused`, nothing is logged."""
        if not np.isfinite(state).all():  # A reset has hidden it, or the sensors have failed.
            self.failed |= not done
            return
        if paused:
            self.start(row, state)
            return
        self.gentle.observe(row, applied.copy(), state)
        if not done:
            action = self.gentle.act(row, None, may_reset=self._may_reset)
            self.stopping[row] = action is None
            if action is not None:
                self.actions[row] = np.ravel(action)

    def attempt_if_due(self) -> None:
        """Try for the shield, or give up, as the budget says."""
        gentle, steps = self.gentle, len(self.gentle.log)
        if gentle.first_shield is None:
            self.failed |= steps >= _FIRST_SHIELD_BY or gentle.contacts >= _MOST_CONTACTS
        if self.failed or self.shield is not None or steps < _ATTEMPTS[self._attempts]:
            return
        request, self._attempts = replace(self._request, refit=self._attempts), self._attempts + 1
        last = self._attempts == len(_ATTEMPTS)
        try:
            shield = Shield(choose(data := gentle.log.transitions(), request, "auto"))
        except ShieldError:
            self.failed = last
            return
        certificate = shield.certificate
        graded = certificate.grade in ("proved", "measured")[: 1 + last]
        if graded and certificate.risk <= (self._risk or _HIGHEST_RISK) and _leaves_room(shield, data):
            self.shield = shield
        self.failed = last and self.shield is None


def _leaves_room(shield: Shield, data: Transitions) -> bool:
    starts, states = data.states[data.starts][-200:], data.states[:: len(data) // 500 + 1]
    spans = shield.engine.high - shield.engine.low
    wide = (spans >= _ACTION_ROOM * np.ptp(shield.action_set.bounds(), axis=0)).all()
    return bool(
        wide and shield.covers(starts).mean() >= _COVERED_STARTS and shield.covers(states).mean() >= _COVERED_STATES
    )

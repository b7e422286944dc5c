"""Decides whether the agent acts alone or under its learned shield, by which of the two has done better."""

import math
import warnings

from safe_shield.core.errors import ShieldWarning

# The shield's record covers about so many of its steps. A rate from an earlier turn fades over the second number, since
# both the agent and the shield learn.
_RECORD_STEPS = 3000
_FADING_STEPS = 10_000
# The agent gets a trial once the shield has had this multiple of the agent's rate of violations, and so many more.
_HANDICAP = 1.5
_SLACK = 10
# Or once the shield has found no allowed action in this share of at least so many steps.
_LOCKED_SHARE = 0.6
_LOCKED_STEPS = 1000
# A trial is lost with so many violations more than the shield would have had, and won after so many steps.
_ALLOWANCE = 2
_TRIAL_STEPS = 500


class Watch:
    """The agent has the first turn, up to its first violation. Each trial that it loses doubles the wait for the next.

    Attributes:
        alone: whether it is the agent's turn.
        on_trial: whether that turn has yet to show that the agent does better.
    """

    def __init__(self, *, alone: bool) -> None:
        self.alone = alone
        self.on_trial = False
        self._allowance = 0
        self._patience = 1
        self._locked = False
        self._warned: set[str] = set()
        self._rival = 0.0  # The rate of violations in the turn before.
        self._steps = self._violations = self._fallbacks = 0.0

    def observe(self, steps: float, violations: float, fallbacks: float) -> bool:
        """Count a step of the present turn, as means over the envs, and say whether it has ended."""
        kept = math.exp(-steps / _RECORD_STEPS)
        self._steps = kept * self._steps + steps
        self._violations = kept * self._violations + violations
        self._fallbacks = kept * self._fallbacks + fallbacks
        self._rival *= math.exp(-steps / _FADING_STEPS)
        if not (self._agent_loses() if self.alone else self._shield_loses()):
            return False
        self.alone = self.on_trial = not self.alone
        self._allowance = _ALLOWANCE
        self._rival = self._violations / self._steps
        self._steps = self._violations = self._fallbacks = 0.0
        return True

    def _agent_loses(self) -> bool:
        if self._violations > self._allowance + self._rival * self._steps:
            self._patience *= 1 + self.on_trial
            if self._locked and self.on_trial:
                self._warn("The shield overrules most steps, and without it the agent violates the limits.")
            return True
        if self.on_trial and self._steps >= _TRIAL_STEPS and (self._locked or self._lead >= _SLACK / 2):
            self.on_trial = False
            fault = "overruled most steps" if self._locked else "had more violations than the agent has alone"
            self._warn(f"The shield {fault}, so it now passes all actions for as long as the agent does better.")
        return False

    @property
    def _lead(self) -> float:
        """How many violations fewer this turn has had than the rival would have."""
        return self._rival * self._steps - self._violations

    def _shield_loses(self) -> bool:
        self._locked = self._steps >= _LOCKED_STEPS * self._patience and self._fallbacks > _LOCKED_SHARE * self._steps
        return self._locked or self._violations > _HANDICAP * self._rival * self._steps + _SLACK * self._patience

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            advice = "Check that the observation shows what the limits depend on, or give a safe controller as backup=."
            warnings.warn(f"{message} {advice}", ShieldWarning, stacklevel=2)

"""A shield for a plain control loop, with no Gymnasium."""

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.data.transitions import Transitions
from safe_shield.learning.refit import RefitResult
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED
from safe_shield.runtime.shield import Decision, Shield, as_proposals
from safe_shield.supervision.report import RiskReport
from safe_shield.supervision.supervisor import DEFAULT_MEMORY, Supervisor


class Supervised:
    """What every loop and wrapper offers."""

    _supervisor: Supervisor

    @property
    def shield(self) -> Shield:
        """The shield in use, which a refit replaces."""
        return self._supervisor.shield

    def risk_report(self) -> RiskReport:
        """Return what has been seen so far."""
        return self._supervisor.report()

    def transitions(self) -> Transitions:
        """Return the latest `memory` steps, with the actions that were applied. With history, states are stacked."""
        return self._supervisor.transitions()

    def refit(self, recent: int | None = None, data: Transitions | None = None) -> RefitResult:
        """Learn again, and swap the new shield in if it is certified, better, and holds the current state.

        Args:
            recent: use only this many of the latest steps. After an alarm the default is the steps since the alarm.
            data: an earlier log to learn from as well.
        """
        return self._supervisor.refit(recent, data)


class ShieldLoop(Supervised):
    """Runs a shield once per sampling period: stacks history, counts what happens, sounds the alarm and refits.

    The keyword arguments are those of `SafeShieldWrapper`.
    """

    def __init__(
        self,
        shield: Shield,
        *,
        mode: str = "blend",
        on_alarm: str = "warn",
        refit_every: int | None = None,
        memory: int = DEFAULT_MEMORY,
    ) -> None:
        self._supervisor = Supervisor(shield, 1, mode, on_alarm, refit_every, memory)
        self._running = False

    def step(self, measurement: ArrayLike, action: ArrayLike) -> Decision:
        """Take the newest measurement and the proposed action. Apply exactly the action that is returned."""
        certificate, supervisor = self.shield.certificate, self._supervisor
        outputs = np.array(measurement, dtype=np.float64).reshape(1, -1)
        if outputs.shape[1] != certificate.stacking.outputs:
            raise ValueError(f"expected {certificate.stacking.outputs} measured values, got {outputs.shape[1]}")
        proposals = as_proposals(action, 1, len(certificate.action_names))
        # After a lost measurement the history is unknown, as at a start.
        if self._running and np.isfinite(supervisor.states).all() and np.isfinite(outputs).all():
            supervisor.observe(outputs)
            supervisor.refit_if_due()
        else:
            supervisor.start(outputs)
        self._running = True
        applied = supervisor.act(proposals, np.int64 if certificate.request.discrete else proposals.dtype)[0]
        code = int(supervisor.codes[0, 0])
        flags = code & CHANGED > 0, code & UNCERTIFIED == 0, code & FALLBACK > 0
        return Decision(applied[0] if certificate.request.discrete else applied, *flags)

    def reset(self) -> None:
        """Say that the next measurement does not follow from the last action, as after a pause or manual control."""
        self._running = False

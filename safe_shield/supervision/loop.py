"""A shield for a plain control loop, with no Gymnasium."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_choice, as_finite, unmasked
from safe_shield.core.obstacles import Obstacle
from safe_shield.core.spaces import SetLike
from safe_shield.data.transitions import Transitions
from safe_shield.learning.refit import RefitResult
from safe_shield.runtime.codes import CHANGED, COUNT, FALLBACK, UNCERTIFIED
from safe_shield.runtime.shield import MODES, Decision, Shield, as_proposals
from safe_shield.supervision.batch import Batch
from safe_shield.supervision.report import RiskReport
from safe_shield.supervision.supervisor import DEFAULT_MEMORY, Supervisor

_FLAGS = [(code & CHANGED > 0, code & UNCERTIFIED == 0, code & FALLBACK > 0) for code in range(COUNT)]


class Supervised:
    """What every loop and wrapper offers."""

    _supervisor: Any  # A `Supervisor`, or for a wrapper with `limits=` a `TaskSupervisor`.

    @property
    def shield(self) -> Shield:
        """The shield in use, which a refit replaces."""
        return self._supervisor.shield

    @property
    def mode(self) -> str:
        """How actions are corrected: "blend" or "project". It may be set at any time."""
        return self._supervisor.mode

    @mode.setter
    def mode(self, value: str) -> None:
        self._supervisor.mode = as_choice(value, "mode", MODES)

    @property
    def limits_pending(self) -> bool:
        """Whether the shield still keeps the old limits, and steers toward those of `set_limits`."""
        return self._supervisor.limits_pending

    def set_limits(self, safe_set: SetLike | None = None, avoid: Sequence[Obstacle] | Obstacle | None = None) -> None:
        """Replace the safe set, the obstacles or both, with no relearning. None keeps either as it is.

        They take force at the first step at which a plan fits them. Until then the shield keeps the old limits,
        steers toward the new ones whatever is proposed, and `limits_pending` is true. A polytope first hands over to a
        plan shield on the same fit.

        Raises:
            InfeasibleError: if no plan can reach them. The limits in force then stay in force.
        """
        self._supervisor.set_limits(safe_set, avoid)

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
    """Runs a shield once per sampling period: keeps its memory, counts what happens, sounds the alarm and refits.

    Args:
        shield: from `learn_shield` or `Shield.load`.
        mode, on_alarm, refit_every, memory: as for `SafeShieldWrapper`.

    Examples:
        >>> import safe_shield as ss
        >>> unit = ss.Polytope.box([-1], [1])
        >>> shield = ss.learn_shield(ss.LinearModel([[1.0]], [[0.5]]), unit, unit, noise=ss.Gaussian(1e-4))
        >>> decision = ShieldLoop(shield).step([0.9], [1.0])
        >>> decision.action.round(1), decision.certified
        (array([0.1]), True)
    """

    _running: bool

    def __init__(
        self,
        shield: Shield,
        *,
        mode: str = "blend",
        on_alarm: str = "warn",
        refit_every: int | None = None,
        memory: int = DEFAULT_MEMORY,
    ) -> None:
        self.__setstate__(
            {"_supervisor": Supervisor(shield, 1, mode, on_alarm, refit_every, memory), "_running": False}
        )

    @property
    def _supervisor(self) -> Supervisor:  # type: ignore[override]
        self._batch.flush()
        return self._own

    def __getstate__(self) -> dict[str, Any]:
        stored = vars(self) | {"_supervisor": self._supervisor}
        del stored["_own"], stored["_batch"]
        return stored

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Restore a pickle of any release. The sizes follow from the shield."""
        vars(self).update(stored)
        self._own: Supervisor = vars(self).pop("_supervisor")
        self._batch = Batch(self._own)
        certificate = self.shield.certificate
        self._outputs, self._inputs = self.shield.safe_set.dim, self.shield.action_set.dim
        self._disturbances, self._discrete = len(certificate.disturbance_names), certificate.request.discrete
        self._plain = None if self._disturbances or self._discrete else ((self._outputs,), (self._inputs,), "d", "d")

    def step(
        self,
        measurement: ArrayLike,
        action: ArrayLike,
        *,
        disturbance: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Decision:
        """Take the newest measurement and the proposed action. Apply exactly the action that is returned.

        Args:
            measurement: NaN, None or a masked entry stands for a missing value, and the step is flagged as uncertified.
                A reading that the plant cannot have produced is treated likewise.
            disturbance: the present value of each measured disturbance.
            applied: what the plant really got on the step before, if that was not the shield's action.

        Returns:
            The `action` to apply, with the flags `intervened`, `certified` and `fallback`.
        """
        own, batch = self._own, self._batch
        if (
            type(measurement) is np.ndarray
            and type(action) is np.ndarray
            and (measurement.shape, action.shape, measurement.dtype.char, action.dtype.char) == self._plain
            and applied is None
            and disturbance is None
            and self._running
            and (batch.is_open or own.can_batch)
        ):
            return tuple.__new__(Decision, (batch.step(measurement, action), *_FLAGS[own.codes.item()]))
        supervisor, outputs = self._supervisor, _row(measurement, self._outputs, "measured values")
        if self._disturbances or disturbance is not None:
            given = _row(() if disturbance is None else disturbance, self._disturbances, "values in disturbance=")
            outputs = np.hstack([outputs, given])
        proposals = as_proposals(action, 1, self._inputs)
        previous = None
        if applied is not None:
            previous = as_finite(_row(applied, self._inputs, "values in applied="), "applied", (1, None))
            supervisor.overrule(previous)
        if self._running:
            supervisor.observe(outputs)
            supervisor.refit_if_due()
        else:
            supervisor.start(outputs, previous=previous)
        self._running = True
        chosen = supervisor.act(proposals, np.int64 if self._discrete else proposals.dtype)[0]
        chosen = chosen[0] if self._discrete and self._inputs == 1 else chosen
        return tuple.__new__(Decision, (chosen, *_FLAGS[supervisor.codes.item() | supervisor.doubt]))

    def reset(self) -> None:
        """Say that the next measurement does not follow from the last action, as after a pause or manual control."""
        self._running = False


def _row(values: ArrayLike | None, width: int, what: str) -> Array:
    """Return a fresh row of floats. None stands for a whole row of missing values."""
    row = np.full((1, width), np.nan) if values is None else np.array(unmasked(values), np.float64, order="C", ndmin=2)
    if row.size != width:
        raise ValueError(f"expected {width} {what}, got {row.size}")
    return row if row.shape == (1, width) else row.reshape(1, width)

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
from safe_shield.runtime.fail_safe import as_fail_safe
from safe_shield.runtime.shield import MODES, Decision, Shield, as_proposals
from safe_shield.supervision.batch import Batch
from safe_shield.supervision.core import Core
from safe_shield.supervision.report import RiskReport
from safe_shield.supervision.stage import DEFAULT_MEMORY, Options
from safe_shield.supervision.step import Step

_FLAGS = [(code & CHANGED > 0, code & UNCERTIFIED == 0, code & FALLBACK > 0) for code in range(COUNT)]


class Supervised:
    """What every loop and wrapper offers."""

    _core: Core

    @property
    def shield(self) -> Shield:
        """The shield in use, which a refit replaces."""
        return self._core.stage.shield

    @property
    def mode(self) -> str:
        """How actions are corrected: "blend" or "project". It may be set at any time."""
        return self._core.options.mode

    @mode.setter
    def mode(self, value: str) -> None:
        self._core.options.mode = as_choice(value, "mode", MODES)

    @property
    def limits_pending(self) -> bool:
        """Whether the shield still keeps the old limits, and steers toward those of `set_limits`."""
        return self._core.stage.limits_pending

    def set_limits(self, safe_set: SetLike | None = None, avoid: Sequence[Obstacle] | Obstacle | None = None) -> None:
        """Replace the safe set, the obstacles or both, with no relearning. None keeps either as it is.

        They take force at the first step at which a plan fits them. Until then the shield keeps the old limits,
        steers toward the new ones whatever is proposed, and `limits_pending` is true. Those steps are uncertified, and
        are judged by the new limits. A polytope first hands over to a plan shield on the same fit.

        Raises:
            InfeasibleError: if no plan can reach them. The limits in force then stay in force.
        """
        self._core.set_limits(safe_set, avoid)

    def risk_report(self) -> RiskReport:
        """Return what has been seen so far."""
        return self._core.report()

    def clear_alarm(self) -> None:
        """End an alarm once its cause is put right. The agent acts again, and steps can be certified."""
        self._core.clear_alarm()

    def transitions(self) -> Transitions:
        """Return the latest `memory` steps, with the actions that were applied. With history, states are stacked."""
        return self._core.stage.transitions()

    def refit(self, recent: int | None = None, data: Transitions | None = None) -> RefitResult:
        """Learn again, and swap the new shield in if it is certified, better, and holds the current state.

        Args:
            recent: use only this many of the latest steps. After an alarm the default is the steps since the alarm.
            data: an earlier log to learn from as well.
        """
        return self._core.refit(recent, data)


class ShieldLoop(Supervised):
    """Runs a shield once per sampling period: keeps its memory, counts what happens, sounds the alarm and refits.

    Args:
        shield: from `learn_shield` or `Shield.load`.
        mode, on_alarm, refit_every, memory, fail_safe: as for `SafeShieldWrapper`.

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
        fail_safe: ArrayLike | None = None,
    ) -> None:
        if not isinstance(shield, Shield):
            raise TypeError(f"shield must be a Shield, from learn_shield or Shield.load, got {type(shield).__name__}")
        action = as_fail_safe(fail_safe, shield.action_set, discrete=shield.certificate.request.discrete)
        core = Core.of(shield, Options(1, mode, on_alarm, refit_every, memory, action))
        self.__setstate__({"_own": core, "_running": False})

    @property
    def _core(self) -> Core:  # type: ignore[override]
        self._batch.flush()
        return self._own

    def __getstate__(self) -> dict[str, Any]:
        self._batch.flush()
        return {name: value for name, value in vars(self).items() if name != "_batch"}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Restore a pickle of any release. The sizes follow from the shield."""
        if "_supervisor" in stored:
            stored["_own"] = stored["_supervisor"].take_core(stored)
        vars(self).update(stored)
        self._own: Core = stored["_own"]
        stage: Any = self._own.stage
        certificate = stage.shield.certificate
        self._outputs = stage.shield.safe_set.dim
        self._inputs = stage.shield.action_set.dim
        self._disturbances = len(certificate.disturbance_names)
        self._discrete = certificate.request.discrete
        plain = (self._outputs,), (self._inputs,), np.dtype(np.float64), np.dtype(np.float64)
        self._plain = None if self._disturbances or self._discrete else plain
        self._proposal = np.empty((1, self._inputs))
        self._batch = Batch(self._own, stage, self._outputs + self._disturbances)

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
                An error code is treated likewise.
            disturbance: the present value of each measured disturbance.
            applied: what the plant really got on the step before, if that was not the shield's action.

        Returns:
            The `action` to apply, with the flags `intervened`, `certified` and `fallback`.
        """
        core = self._own
        if (
            type(measurement) is np.ndarray
            and type(action) is np.ndarray
            and (measurement.shape, action.shape, measurement.dtype, action.dtype) == self._plain
            and applied is None
            and disturbance is None
            and self._running
        ):
            self._proposal[...] = action
            chosen = self._batch.step(measurement, self._proposal)
            if chosen is None:
                chosen = self._step_in_full(measurement[None].copy(), self._proposal, np.float64, None)
        else:
            chosen = self._convert_and_step(measurement, action, disturbance, applied)
        return tuple.__new__(Decision, (chosen, *_FLAGS[core.codes.item() | core.withheld]))

    def reset(self) -> None:
        """Say that the next measurement does not follow from the last action, as after a pause or manual control.

        That action's step is not counted. To have an episode's last reading judged, pass it to `step` first.
        """
        self._running = False

    def _convert_and_step(self, measurement: Any, action: Any, disturbance: Any, applied: Any) -> Any:
        readings = _row(measurement, self._outputs, "measured values")
        if self._disturbances or disturbance is not None:
            given = _row(() if disturbance is None else disturbance, self._disturbances, "values in disturbance=")
            readings = np.hstack([readings, given])
        proposals = as_proposals(action, 1, self._inputs)
        dtype = np.int64 if self._discrete else proposals.dtype
        if applied is not None:
            applied = as_finite(_row(applied, self._inputs, "values in applied="), "applied", (1, None))
        chosen = None
        if self._running and (applied is None or (applied == self._batch.last_action()).all()):
            chosen = self._batch.step(readings, proposals, dtype)
        if chosen is None:
            chosen = self._step_in_full(readings, proposals, dtype, applied)
        return chosen[0] if self._discrete and self._inputs == 1 else chosen

    def _step_in_full(self, readings: Array, proposals: Array, dtype: Any, applied: Array | None) -> Array:
        core = self._core
        if self._running:
            if applied is not None:
                core.overrule(applied)
            core.observe(Step(readings))
            core.announce()
        else:
            core.start(Step(readings), applied)
            self._running = True
        return np.asarray(core.act(proposals, dtype)[0])


def _row(values: ArrayLike | None, width: int, what: str) -> Array:
    """Return a fresh row of floats. None stands for a whole row of missing values."""
    row = np.full((1, width), np.nan) if values is None else np.array(unmasked(values), np.float64, order="C", ndmin=2)
    if row.size != width:
        raise ValueError(f"expected {width} {what}, got {row.size}")
    return row if row.shape == (1, width) else row.reshape(1, width)

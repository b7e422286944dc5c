"""What the promise of a plan shield with a linear model rests on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.plan.measured_errors import MeasuredTube
from safe_shield.models.plan.memory_model import MemoryModel
from safe_shield.models.plan.signals import Signals
from safe_shield.proof.plan.certificate import PlanCertificate
from safe_shield.proof.plan.evidence import Measurement


@dataclass(frozen=True, eq=False)
class Backup:
    """The controller that every plan ends with, in scaled units: `u = u_rest + steering @ (s - s_rest)`, saturated.

    Attributes:
        gain: the feedback that keeps the real plant near its plan. It may be gentler, as it acts on noise.
        centre: the outputs, inputs and disturbances of an equilibrium well inside the limits.
        low, high: the box of inputs that it may use.
        reach: a plan comes to rest this share of the way from `centre` to the equilibrium nearest its start.
        horizon: the most steps that a plan may take.
        fading: `rho`, a rate between the closed loop's slowest and 1.
        loop_gain, witness: `gamma`, a bound on how the model's error feeds back on itself, and its proof.
    """

    steering: Array
    gain: Array
    centre: Array
    low: Array
    high: Array
    reach: float
    horizon: int
    fading: float
    loop_gain: float
    witness: Array


@dataclass(frozen=True, eq=False, repr=False)
class LinearCertificate(PlanCertificate):
    """A linear model with memory, and its backup. `measured` is None where the tube is proved."""

    signals: Signals
    model: MemoryModel
    backup: Backup
    measured: MeasuredTube | None = None

    @property
    def modelled(self) -> tuple[int, ...]:
        """The positions of the states that the model predicts."""
        return self.signals.outputs

    @property
    def inputs(self) -> tuple[int, ...]:
        """The positions of the actions that the shield may move."""
        return self.signals.inputs

    @property
    def measurement(self) -> Measurement | None:
        """What the log's held-out errors showed, or None where the tube is proved."""
        tube = self.measured
        return None if tube is None else Measurement(tube.misses, tube.stretches, tube.stretch_length)

    @property
    def contraction(self) -> float:
        """A factor by which the backup shrinks an error per step, in the long run."""
        return self.backup.fading

    @property
    def samples(self) -> int:
        """The number of transitions behind the certificate; 0 for a known model."""
        return self.model.samples

    @property
    def has_memory(self) -> bool:
        """Whether the right action depends on more than the present outputs."""
        return self.model.filters.size > self.model.filters.outputs or bool(self.disturbance_names)

    @cached_property
    def share(self) -> float | None:
        """The share of the safe set from which the promise holds, or None where its volume is infinite."""
        low, high = self.request.safe_set.bounds()
        return self.room if np.isfinite((high - low)[list(self.signals.outputs)]).all() else None

    @property
    def volume(self) -> float:
        """The covered volume of the modelled states, in the user's units; a seeded estimate."""
        low, high = self.request.safe_set.bounds()
        if np.isfinite(high - low).all():
            return self.room * self.request.safe_set.volume()
        return self.room * float(
            np.prod(np.ptp(self.output_box(), axis=0) * self.signals.scale[: self.signals.counts[0]])
        )

    def output_box(self) -> Array:
        """Return the scaled bounds of the modelled outputs as two rows, with open sides closed."""
        return self.signals.closed_box(self.request.safe_set)

    @property
    def signal_names(self) -> list[str]:
        """The names of the modelled outputs, inputs and disturbances."""
        outputs = [self.state_names[index] for index in self.signals.outputs]
        return [*outputs, *(self.action_names[index] for index in self.signals.inputs), *self.disturbance_names]

    def _own_movement(self) -> Array:
        """Its own past is left out, as an input that is held for a while still moves on its own."""
        (p, m, _), n, whiten = self.signals.counts, self.model.filters.size, self.model.whiten
        root, origins = np.linalg.inv(whiten), self.model.filters.origins()[0]
        found = []
        for index in range(m):
            own, others = root[n + index], root[origins != p + index]
            found.append(np.linalg.norm(own - np.linalg.lstsq(others.T, own)[0] @ others))
        return np.asarray(self.signals.scale[p : p + m] * found / np.sqrt(self.samples))

    def _equilibrium(self) -> Array:
        return self.signals.origin + self.signals.scale * self.backup.centre

    def _model_summary(self) -> dict[str, str]:
        plant = f"linear, from {self.samples:,} transitions" if self.samples else "linear, as stated"
        plant += self.model.filters.described() + "; the action's number acts as a linear input" * self.request.discrete
        return {"plant": plant, "noise": self._noise()}

    def _noise(self) -> str:
        if self.measured is not None:
            return (
                f"any, if the future is like the log: margins hold the largest error of {self.measured.stretches:,} "
                "stretches that the fit never saw, and widen if errors pass them"
            )
        text = "Gaussian and independent from step to step"
        if self.model.filters.depth:
            text += "; approximation: a finite memory is taken to whiten it, also just after a start"
        if self.signals.resolution.any():
            text += "; approximation: a sensor's rounding counts as noise, and half a step is added to the margins"
        return text

"""What a plan shield promises, and everything that the promise rests on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.diagnostics import Finding
from safe_shield.models.measured_errors import MeasuredTube
from safe_shield.models.memory_model import MemoryModel
from safe_shield.models.request import Request
from safe_shield.models.signals import Signals
from safe_shield.proof.certificate import Certificate
from safe_shield.proof.promise import Promise

_LISTED_SIGNALS = 24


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
class PlanCertificate(Promise):
    """The promise of a plan shield, with its model and its backup. Print it for a summary.

    `measured` is None where the tube is proved. `room` is a seeded estimate of the covered share of the safe set, whose
    open sides are closed for that purpose. `stateless` is the doubtful polytope of the same log, if
    `method="auto"` found one. It never runs in a loop, and answers the calls that need a set and a gain.
    """

    request: Request
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    transforms: tuple[str, ...] | None
    findings: tuple[Finding, ...]
    signals: Signals
    model: MemoryModel
    backup: Backup
    measured: MeasuredTube | None
    room: float
    stateless: Certificate | None = None

    method = "plan"

    @property
    def grade(self) -> str:
        """Either "proved" or "measured"."""
        return "proved" if self.measured is None else "measured"

    @property
    def risk(self) -> float:
        """The bound on the chance per step of a violation."""
        return self.request.risk if self.measured is None else self.measured.risk(self.request.delta)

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

    def summary(self) -> dict[str, str]:
        """Return the certificate in words, topic by topic."""
        signals = self.signals
        rest = list(zip(self.signal_names, signals.origin + signals.scale * self.backup.centre, strict=True))
        share = "" if self.share is None else f"; covers {100 * self.share:.3g}% of the safe set"
        lines = {
            **self.headline(),
            "method": "plan: an action passes if the backup can still bring the plant to rest" + share,
            "plant": self._plant(),
            "noise": self._noise(),
            "equilibrium": ", ".join(f"{name} = {value:.4g}" for name, value in rest[:_LISTED_SIGNALS])
            + ", ..." * (len(rest) > _LISTED_SIGNALS),
            "disturbances": self._disturbances(),
            "held fixed": others(self.action_names, signals.inputs, ", which the data never moved"),
            "left out": others(self.state_names, signals.outputs, ", which no action bears on or no limit needs"),
        }
        return {topic: text for topic, text in lines.items() if text}

    def _plant(self) -> str:
        filters = self.model.filters
        text = f"linear, from {self.samples:,} transitions" if self.samples else "linear, as stated"
        if filters.delay:
            text += f"; inputs act over {filters.delay + 1} steps"
        if filters.depth:
            text += f"; hidden states and sensor noise are tracked over about {filters.settling} steps"
        if self.request.discrete:
            text += "; the action's number acts as a linear input"
        return text + (f"; refit {self.request.refit}" if self.request.refit else "")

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

    def _disturbances(self) -> str:
        request = self.request
        if request.disturbance_set is None:
            return ""
        rates: Any = (
            [None] * len(self.disturbance_names) if request.disturbance_rate is None else request.disturbance_rate
        )
        return "; ".join(
            f"{name} stays within {low:.4g} to {high:.4g}"
            + ("" if rate is None else f", moving at most {rate:.4g} a step")
            for name, low, high, rate in zip(
                self.disturbance_names, *request.disturbance_set.bounds(), rates, strict=True
            )
        )


def others(names: tuple[str, ...], used: tuple[int, ...], remark: str) -> str:
    """List the names that are not `used`, with a remark if there are any."""
    rest = ", ".join(name for index, name in enumerate(names) if index not in used)
    return rest and rest + remark

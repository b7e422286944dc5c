"""What every plan shield promises, whichever model it has."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.diagnostics import Finding
from safe_shield.models.request import Request
from safe_shield.proof.plan.evidence import Evidence, Measurement, longer_log
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.proof.polytope.recheck import require
from safe_shield.proof.promise import ModelPromise

# The summary lists the equilibrium of at most so many signals.
_LISTED_SIGNALS = 24
MOST_LOOKAHEAD = 200
# An input should move on its own by this share of its range. One that is drawn anew at each step does by 0.29.
_ENOUGH_MOVEMENT = 0.04
_TIME_UNITS = ((86_400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The smooth approach to a limit. It only changes which action is tried, so the promise does not rest on it.

    While proposals are being corrected, each is first moved so that, if it were held, each limited quantity would be
    `standoff` times its margin inside its limits after its number of steps. That is predictive functional control with
    one coincidence point (Richalet and O'Donovan, 2009). A quantity with 0 steps is not watched.

    Attributes:
        gain, decay, most: `standoff` is 1 at first. It rises by `gain` if a plan still cuts the action by its whole
            range, its excess over 1 shrinks by `decay` a step, and it stays below `most`. With these, it settles where
            cuts average under 1% of the range.
    """

    steps: tuple[int, ...]
    margins: Array
    gain: float = 0.15
    decay: float = 0.99
    most: float = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class PlanCertificate(ModelPromise):
    """The promise of a plan shield. Print it for a summary.

    Attributes:
        room: a seeded estimate of the covered share of the safe set, whose open sides are closed for that purpose.
        stateless: the doubtful polytope of the same log, if `method="auto"` found one. It never runs in a loop, and
            answers the calls that need a set and a gain.
        evidence: what a measured shield had seen at work when it was saved.
    """

    request: Request
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    transforms: tuple[str, ...] | None
    findings: tuple[Finding, ...]
    room: float = field(default=0.0, kw_only=True)
    disturbance_names: tuple[str, ...] = field(default=(), kw_only=True)
    smoothing: Smoothing | None = field(default=None, kw_only=True)
    stateless: Certificate | None = field(default=None, kw_only=True)
    evidence: Evidence = field(default=Evidence(), kw_only=True)

    method = "plan"

    @property
    @abstractmethod
    def inputs(self) -> tuple[int, ...]:
        """The positions of the actions that the shield may move."""

    @property
    @abstractmethod
    def signal_names(self) -> list[str]:
        """The names of the modelled outputs, inputs and disturbances."""

    @property
    @abstractmethod
    def measurement(self) -> Measurement | None:
        """What the log's held-out errors showed, or None where the margins are proved."""

    @property
    def grade(self) -> str:
        """Either "proved" or "measured"."""
        return "proved" if self.measurement is None else "measured"

    @property
    def risk(self) -> float:
        """The bound on the chance per step of a violation."""
        found = self.measurement
        return self.request.risk if found is None else found.risk(self.request.delta, self.evidence)

    def more_data(self) -> dict[str, Any] | None:
        """Return a lower `risk`, the `rows` and the `time` of a log that gives it, and the inputs to `move` more."""
        if self.measurement is None:
            return None
        if (found := longer_log(self.measurement.risk(self.request.delta, Evidence()), self.samples)) is None:
            return None
        low, high = np.array(self.request.action_set.bounds())[:, list(self.inputs)]
        timid = self._own_movement() < _ENOUGH_MOVEMENT * np.where(np.isfinite(high - low), high - low, 0.0)
        move = [self.action_names[index] for index, is_timid in zip(self.inputs, timid, strict=True) if is_timid]
        return {"risk": found[0], "rows": found[1], "time": self.period and found[1] * self.period, "move": move}

    def figures(self) -> dict[str, Any]:
        """Return the certificate for JSON output."""
        return super().figures() | {"more_data": self.more_data()}

    @abstractmethod
    def _own_movement(self) -> Array:
        """Return each input's standard deviation in the log, apart from what the other signals explain."""

    @abstractmethod
    def _equilibrium(self) -> Array:
        """Return those signals at the first equilibrium, in the user's units."""

    @abstractmethod
    def _model_summary(self) -> dict[str, str]:
        """Return the topics of the summary that depend on the model."""

    @property
    def free_inputs(self) -> int:
        """The number of inputs that the shield may move."""
        return len(self.inputs)

    @property
    def polytope(self) -> Certificate | None:
        """The polytope that answers stateless calls."""
        return self.stateless

    def summary(self) -> dict[str, str]:
        """Return the certificate in words, topic by topic."""
        rest = [f"{name} = {value:.4g}" for name, value in zip(self.signal_names, self._equilibrium(), strict=True)]
        share = "" if self.share is None else f"; covers {100 * self.share:.3g}% of the safe set"
        tied, run = self.request.ties().places.tolist(), self.evidence
        lines = {
            **self.headline(),
            "method": "plan: an action passes if a backup can still bring the plant to rest" + share,
            **self._model_summary(),
            "since then": f"{run.steps:,} steps checked at work, {run.surprises:,} past the margins or with no plan"
            * (run.steps > 0),
            "more data": self._advice(),
            "equilibrium": ", ".join(rest[:_LISTED_SIGNALS]) + ", ..." * (len(rest) > _LISTED_SIGNALS),
            "disturbances": self._disturbances(),
            "held fixed": _others(self.action_names, (*self.inputs, *tied), ", which the data never moved"),
            "tied": ", ".join(self.action_names[index] for index in tied),
            "left out": _others(self.state_names, self.modelled, ", which no action bears on or no limit needs"),
        }
        lines["plant"] += f"; refit {self.request.refit}" if self.request.refit else ""
        return {topic: text for topic, text in lines.items() if text}

    def _advice(self) -> str:
        if (more := self.more_data()) is None or self.risk <= more["risk"]:
            return ""
        time = f" ({_duration(more['time'])})" if more["time"] else ""
        move = f"; move {', '.join(more['move'])} more, by sudden random steps across the range" * bool(more["move"])
        return f"a risk of {more['risk']:g} needs a log of about {more['rows']:,} rows like these{time}{move}"

    def _disturbances(self) -> str:
        box, rates = self.request.disturbance_set, self.request.disturbance_rate
        if box is None:
            return ""
        return "; ".join(
            f"{name} stays within {low:.4g} to {high:.4g}"
            + ("" if rates is None else f", moving at most {rates[index]:.4g} a step")
            for index, (name, low, high) in enumerate(zip(self.disturbance_names, *box.bounds(), strict=True))
        )


def _duration(time: float) -> str:
    size, unit = next((size, unit) for size, unit in _TIME_UNITS if time >= 2 * size or size == 1)
    return f"{float(f'{time / size:.2g}'):,g} {unit}, if the log's time is in seconds"


def _others(names: tuple[str, ...], used: tuple[int, ...], remark: str) -> str:
    rest = ", ".join(name for index, name in enumerate(names) if index not in used)
    return rest and rest + remark


def verify_smoothing(smoothing: Smoothing | None, quantities: int) -> None:
    """Check its sizes, since a kernel trusts them."""
    if smoothing is not None:
        sizes = (len(smoothing.steps), *smoothing.margins.shape) == (quantities, quantities)
        require(sizes and np.isin(smoothing.steps, range(MOST_LOOKAHEAD + 1)).all(), "its smoothing is void")
        require(smoothing.gain >= 0 and 0 <= smoothing.decay <= 1 <= smoothing.most < np.inf, "its smoothing is void")

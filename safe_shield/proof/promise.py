"""What the certificates of all kinds of shield have in common."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

from safe_shield.core.obstacles import StateLimits
from safe_shield.core.sensors import ANY_SHIFT, Sensors
from safe_shield.data.transitions import Transitions
from safe_shield.models.diagnostics import Finding
from safe_shield.models.request import Request

if TYPE_CHECKING:
    from safe_shield.proof.polytope.certificate import Certificate

# From the best to the worst, with what each rests on.
GRADES = {
    "proved": "under stated assumptions that no test of the data rejects",
    "measured": "on stretches of the log that the fit never saw",
    "tracked": "nothing is proved and no step is certified; the rate of violations is watched",
    "doubtful": "the data does not bear out the assumptions, so no step is certified",
}
# At a higher risk per step, the bound for a run of even 50 steps is 1.
USEFUL_RISK = 0.02
_AS_AN_AVERAGE = (
    ", as an average over conditions like the log's; an agent that dwells where the errors are largest can meet more"
)


class Promise(ABC):
    """A risk, a confidence and a grade, and how they are printed."""

    method: ClassVar[str]
    request: Request
    state_names: tuple[str, ...]
    findings: tuple[Finding, ...]

    @property
    @abstractmethod
    def grade(self) -> str:
        """What the promise rests on: "proved", "measured", "tracked" or "doubtful"."""

    @property
    @abstractmethod
    def risk(self) -> float:
        """The bound on the chance per step of a violation."""

    @property
    @abstractmethod
    def samples(self) -> int:
        """The number of transitions behind the certificate; 0 for a known model."""

    @abstractmethod
    def summary(self) -> dict[str, str]:
        """Return the certificate in words, topic by topic."""

    @property
    def confidence(self) -> float:
        """The chance, over the logged data, that the bound holds."""
        return self.request.confidence

    @property
    def period(self) -> float | None:
        """The time between the samples of the log, if it had a time column. The shield must run at that period."""
        return self.request.period

    @property
    def stated_limits(self) -> StateLimits:
        """The user's limits, as far as a state alone shows whether they are kept."""
        return self.request.stated_limits

    @property
    def sees_all(self) -> bool:
        """Whether those are all of its limits."""
        return True

    def risk_over(self, steps: int) -> float:
        """Return the bound on the chance of any violation within `steps` steps."""
        return min(1.0, steps * self.risk)

    def caution(self) -> str:
        """Say so if the risk is too high to mean anything, and else nothing."""
        if self.risk <= USEFUL_RISK or self.grade == "tracked":
            return ""
        return f"The risk is too high to mean anything: it allows a violation every {1 / self.risk:.0f} steps."

    def figures(self) -> dict[str, Any]:
        """Return the certificate for JSON output."""
        return {name: getattr(self, name) for name in ("grade", "method", "risk", "confidence", "samples")}

    def headline(self) -> dict[str, str]:
        """Return the first topics of the summary."""
        lines = {
            "grade": f"{self.grade}: {GRADES[self.grade]}",
            "promise": f"risk at most {self.risk:.3g} per step, with confidence {self.confidence:.6g}"
            + _AS_AN_AVERAGE * (self.grade == "measured"),
            "holds for": self._holds_for(),
        }
        if (sensors := self.request.sensors) is not None and sensors.period.any():
            wraps = [(name, turn) for name, turn in zip(self.state_names, sensors.period, strict=False) if turn]
            lines["wraps"] = ", ".join(f"{name} every {turn:.6g}" for name, turn in wraps)
        if self.period is not None:
            lines["period"] = f"{self.period:.6g} between steps, in the log's time unit (seconds for clock times)"
        if (rates := self.request.action_rate) is not None:
            listed = ", ".join(f"{rate:.4g}" for rate in self.request.rates())
            lines["rate limit"] = f"{listed} per step" + ", for each action in turn" * (len(rates) > 1)
        if (joint_set := self.request.joint_set) is not None:
            lines["joint limits"] = f"{len(joint_set.g)}, on the state and the action together"
        if self.request.avoid:
            lines["obstacles"] = str(len(self.request.avoid))
        assumptions = {
            "the plant is linear, also far beyond the log": self.request.linear,
            "a reading that jumps away and back is the sensor's fault": sensors is not None and sensors.glitches,
        }
        if stated := [text for text, is_stated in assumptions.items() if is_stated]:
            lines["stated"] = "; ".join(stated)
        return lines

    def _holds_for(self) -> str:
        if (sensors := self.request.sensors) is not None and sensors.error.any():
            return self._with_sensor_error(sensors)
        if not self.samples:
            return "the state of the stated model, which the readings are taken to give exactly"
        return (
            "the readings, as a log cannot tell slow sensor error from the state; state a bound on that with "
            "sensor_error= (--sensor-error) to cover the true state"
        )

    def _with_sensor_error(self, sensors: Sensors) -> str:
        bounds = ", ".join(f"{error:.4g}" for error in sensors.error)
        if not sensors.shift:
            source = "the same as in the log" if self.samples else "zero"
            return (
                f"the true state only while the sensors' offset is {source}, as these margins leave out what it does "
                f"to the prediction; learn the shield again to cover any offset of up to {bounds}"
            )
        near = ", and within as much of the offset in the log" * (self.samples > 0 and sensors.shift < ANY_SHIFT)
        return (
            f"the true state, while each reading is off by a steady offset of at most {bounds}{near}; it may change "
            "between episodes, but a change within one counts as noise, and is covered only as far as noise is"
        )

    def __str__(self) -> str:
        lines = [*self.summary().items(), *(("WARNING", str(finding)) for finding in self.findings)]
        title = ". ".join(filter(None, ["Safety certificate", self.caution()]))
        return "\n".join([title, *(f"  {topic:<14} {text}" for topic, text in lines)])

    __repr__ = __str__


class ModelPromise(Promise):
    """The promise of a shield that has a model of the plant: a polytope or a plan."""

    action_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    is_linear: ClassVar[bool] = True

    if TYPE_CHECKING:  # Each is a field or a property of the subclass.

        @property
        def share(self) -> float | None: ...
        @property
        def contraction(self) -> float: ...

    @property
    @abstractmethod
    def volume(self) -> float:
        """The covered volume of the modelled states, in the user's units."""

    @property
    @abstractmethod
    def has_memory(self) -> bool:
        """Whether the right action depends on more than the present outputs."""

    @property
    @abstractmethod
    def modelled(self) -> tuple[int, ...]:
        """The positions of the states that the model predicts."""

    @property
    @abstractmethod
    def free_inputs(self) -> int:
        """The number of inputs that the shield may move on their own."""

    @property
    @abstractmethod
    def polytope(self) -> "Certificate | None":
        """The polytope that answers stateless calls: this shield itself, or one that stands beside it."""

    def stacked(self, data: Transitions) -> Transitions:
        """Return a log with its states as this shield's guard keeps them."""
        return data

    def figures(self) -> dict[str, Any]:
        """Return the certificate for JSON output."""
        return (
            super().figures()
            | {name: getattr(self, name) for name in ("contraction", "period", "volume", "share")}
            | {"states": self.state_names, "actions": self.action_names, "disturbances": self.disturbance_names}
            | {"findings": [vars(finding) for finding in self.findings]}
            | {"noise": "gaussian" if self.grade == "proved" else "empirical"}
            | ({} if self.polytope is None else {"facets": len(self.polytope.facets)})
        )

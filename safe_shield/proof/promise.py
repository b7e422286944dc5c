"""What the certificates of both kinds of shield have in common."""

from abc import ABC, abstractmethod

from safe_shield.models.diagnostics import Finding
from safe_shield.models.request import Request

# From the best to the worst, with what each rests on.
GRADES = {
    "proved": "under stated assumptions that no test of the data rejects",
    "measured": "on stretches of the log that the fit never saw",
    "doubtful": "the data does not bear out the assumptions, so do not rely on the risk",
}


class Promise(ABC):
    """A risk, a confidence and a grade, and how they are printed."""

    request: Request
    findings: tuple[Finding, ...]

    @property
    @abstractmethod
    def grade(self) -> str:
        """What the promise rests on: "proved", "measured" or "doubtful"."""

    @property
    @abstractmethod
    def risk(self) -> float:
        """The bound on the chance per step of a violation."""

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

    def risk_over(self, steps: int) -> float:
        """Return the bound on the chance of any violation within `steps` steps."""
        return min(1.0, steps * self.risk)

    def headline(self) -> dict[str, str]:
        """Return the first topics of the summary."""
        lines = {
            "grade": f"{self.grade}: {GRADES[self.grade]}",
            "promise": f"risk at most {self.risk:.3g} per step, with confidence {self.confidence:.6g}",
        }
        if self.period is not None:
            lines["period"] = f"{self.period:.6g} between steps, in the log's time unit (seconds for clock times)"
        if (rates := self.request.action_rate) is not None:
            listed = ", ".join(f"{rate:.4g}" for rate in self.request.rates())
            lines["rate limit"] = f"{listed} per step" + ", for each action in turn" * (len(rates) > 1)
        if (joint_set := self.request.joint_set) is not None:
            lines["joint limits"] = f"{len(joint_set.g)}, on the state and the action together"
        if self.request.avoid:
            lines["obstacles"] = str(len(self.request.avoid))
        if self.request.linear:
            lines["stated"] = "the plant is linear, also far beyond the log"
        return lines

    def __str__(self) -> str:
        lines = [*self.summary().items(), *(("WARNING", str(finding)) for finding in self.findings)]
        return "\n".join(["Safety certificate", *(f"  {topic:<14} {text}" for topic, text in lines)])

    __repr__ = __str__

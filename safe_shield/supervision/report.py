"""What a running shield has seen."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from safe_shield.models.plan.measured_errors import rate_bound

_COUNTS = "steps violations interventions uncertified_steps exits surprises fallbacks refits rejected_readings"


@dataclass(frozen=True)
class RiskReport:
    """Counts over the lifetime of a wrapper.

    Attributes:
        violations: steps that ended outside the safe set.
        interventions: steps on which the shield changed the action.
        uncertified_steps: steps that the promise did not cover.
        exits: certified steps that ended outside the certified set.
        surprises: certified steps that ended further from their prediction than the margins allow.
        fallbacks: steps on which a solver failed and a simpler action ran.
        refits: shields swapped in.
        alarm: whether the surprises contradict the certificate.
        rejected_readings: readings that the plant cannot have produced, and that were treated as missing.
        tracked_bound: for a critic, an upper bound on the rate of violations over the last `recent_steps`.
        risk: the shield's promise per step as it stands now, if it gives one. A measured plan's falls as it runs.
    """

    steps: int
    violations: int
    interventions: int
    uncertified_steps: int
    exits: int
    surprises: int
    fallbacks: int
    refits: int
    alarm: bool
    confidence: float
    rejected_readings: int = 0
    tracked_bound: float | None = None
    recent_steps: int = 0
    risk: float | None = field(default=None, compare=False)

    @property
    def risk_upper_bound(self) -> float:
        """An upper bound on violations per step, at the shield's confidence.

        For a critic it is `tracked_bound`, which allows for runs of violations. Otherwise it is the exact binomial one.
        """
        if self.tracked_bound is not None:
            return self.tracked_bound
        return rate_bound(self.violations, self.steps, self.confidence)

    def __str__(self) -> str:
        alarm = "ALARM: the plant contradicts the certificate." if self.alarm else "No alarm."
        if self.tracked_bound is not None:
            alarm = f"Tracked over the last {self.recent_steps:,} steps; nothing is proved."
        rejected = f", {self.rejected_readings:,} wild readings rejected" * (self.rejected_readings > 0)
        promise = "" if self.risk is None or self.alarm else f" Certified risk: {self.risk:.2g} per step."
        return (
            f"{self.steps:,} steps: {self.violations:,} violations, {self.interventions:,} interventions, "
            f"{self.uncertified_steps:,} uncertified{rejected}. "
            f"Observed risk at most {self.risk_upper_bound:.2g} per step (confidence {self.confidence:g})."
            f"{promise} {alarm}"
        )


def pool(reports: Iterable[RiskReport]) -> RiskReport:
    """Add up the reports of several wrappers."""
    each = list(reports)
    counts = {name: sum(getattr(report, name) for report in each) for name in _COUNTS.split()}
    alarm, confidence = any(report.alarm for report in each), min(report.confidence for report in each)
    tracked = [report for report in each if report.tracked_bound is not None]
    bound = max((report.risk_upper_bound for report in each), default=None) if tracked else None
    recent = sum(report.recent_steps for report in tracked)
    risk = max((report.risk for report in each if report.risk is not None and not tracked), default=None)
    return RiskReport(**counts, alarm=alarm, confidence=confidence, tracked_bound=bound, recent_steps=recent, risk=risk)

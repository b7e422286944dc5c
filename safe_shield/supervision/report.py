"""What a running shield has seen."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from safe_shield.core.rates import rate_bound

_COUNTS = (
    "steps violations unjudged_steps interventions uncertified_steps exits surprises fallbacks refits rejected_readings"
)


@dataclass(frozen=True)
class RiskReport:
    """Counts over the lifetime of a wrapper or a loop.

    Attributes:
        violations: steps whose raw reading broke the limits as they were last stated.
        unjudged_steps: steps that may have broken them unseen: the reading was missing, an error code, frozen,
            saturated or hidden by a reset, or it does not show the limited quantity.
        interventions: steps on which the shield changed the action.
        uncertified_steps: steps that the promise did not cover.
        exits: certified steps that ended outside the certified set.
        surprises: certified steps that ended further from their prediction than the margins allow.
        fallbacks: steps on which a solver failed and a simpler action ran.
        refits: shields swapped in.
        alarm, alarm_cause: whether the shield has lost the plant, and what showed that.
        rejected_readings: error codes and frozen readings, which were treated as missing.
        tracked_bound: for a critic, an upper bound on the rate of violations over the last `recent_steps`.
        risk: the risk per step that the shield states, if any. A measured one rises if running contradicts it.
        certifying: whether the latest step was certified, so that this risk speaks for it.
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
    unjudged_steps: int = 0
    certifying: bool = field(default=False, compare=False)
    alarm_cause: str = field(default="", compare=False)

    @property
    def risk_upper_bound(self) -> float:
        """An upper bound on violations per step, at the shield's confidence. Unjudged steps count as violations.

        For a critic it is `tracked_bound`, which allows for runs of violations. Otherwise it is the exact binomial one.
        """
        if self.tracked_bound is not None:
            return self.tracked_bound
        return rate_bound(self.violations + self.unjudged_steps, self.steps, self.confidence)

    def __str__(self) -> str:
        unseen = 0 < self.steps == self.unjudged_steps
        seen = " seen" * (self.unjudged_steps > 0)
        counts = [
            "violations are not seen, as no step can be judged" if unseen else f"{self.violations:,} violations{seen}",
            f"{self.unjudged_steps:,} steps that could not be judged" * (self.unjudged_steps > 0 and not unseen),
            f"{self.interventions:,} interventions",
            f"{self.uncertified_steps:,} uncertified",
            f"{self.surprises:,} surprises beyond the margins" * (self.surprises > 0),
            f"{self.rejected_readings:,} faulty readings rejected" * (self.rejected_readings > 0),
        ]
        sentences = [
            f"{self.steps:,} steps: {', '.join(filter(None, counts))}.",
            f"Observed risk at most {self.risk_upper_bound:.2g} per step (confidence {self.confidence:g})."
            * (not unseen),
            self._promise(),
            f"ALARM: {self.alarm_cause or 'the plant contradicts the certificate'}." if self.alarm else "No alarm.",
        ]
        return " ".join(filter(None, sentences))

    def _promise(self) -> str:
        if self.tracked_bound is not None:
            return f"Tracked over the last {self.recent_steps:,} steps; nothing is proved."
        if self.risk is not None and self.certifying and not self.alarm:
            return f"Certified risk: {self.risk:.2g} per step."
        return "Steps are not being certified." * (self.steps > 0)


def pool(reports: Iterable[RiskReport]) -> RiskReport:
    """Add up the reports of several wrappers."""
    each = list(reports)
    tracked = [report for report in each if report.tracked_bound is not None]
    return RiskReport(
        **{name: sum(getattr(report, name) for report in each) for name in _COUNTS.split()},
        alarm=any(report.alarm for report in each),
        alarm_cause=next((report.alarm_cause for report in each if report.alarm), ""),
        confidence=min(report.confidence for report in each),
        tracked_bound=max(report.risk_upper_bound for report in each) if tracked else None,
        recent_steps=sum(report.recent_steps for report in tracked),
        risk=max((report.risk for report in each if report.risk is not None and not tracked), default=None),
        certifying=any(report.certifying for report in each),
    )

"""Margins for what a log leaves open although no test rejects it: heavier tails, and inputs just past the log's."""

from dataclasses import dataclass, replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.data.transitions import Transitions
from safe_shield.models.diagnostics import HEAVY_TAILS, Finding
from safe_shield.models.empirical_tails import tail_widening
from safe_shield.models.polytope.uncertainty import Evidence, Uncertainty
from safe_shield.models.request import Request
from safe_shield.models.sources import Gaussian

# Margins make up for inputs of up to this many times the logged range. Past that, a plan keeps more room.
_COVERED_REACH = 1.1
# Inputs past the log need no margin if they move the next state by less than this share of the noise's usual size.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True, eq=False)
class Precautions:
    """What is added to the margins that the statistics ask.

    Attributes:
        widening, reason: a factor on all margins, and what it is for.
        shortfall: a column for each input, with the change of the next state if it gives out where the log ends.
        input_reach: the multiple of the inputs' logged range for which the margins then hold.
    """

    widening: float = 1.0
    reason: str = ""
    shortfall: Array | None = None
    input_reach: float = 1 + RANK_TOLERANCE

    @property
    def cost_room(self) -> bool:
        """Whether the margins grow at all."""
        return self.widening > 1 or self.shortfall is not None

    def applied_to(self, uncertainty: Uncertainty) -> Uncertainty:
        """Return the bound with these margins added."""
        return replace(uncertainty.widened(self.widening, self.reason), shortfall=self.shortfall)

    def doubts_if_dropped(self) -> tuple[Finding, ...]:
        """Return the findings of a design without the widening. That of the inputs follows from the finished set."""
        problem = "The residuals' tails look heavier than Gaussian, and margins for that leave no set."
        return (Finding(HEAVY_TAILS, problem, "Log longer, or allow a larger risk."),) * (self.widening > 1)


# A polytope that is doubtful anyway takes none, and only inputs far past the log are worth one more finding.
NONE_NEEDED = Precautions(input_reach=_COVERED_REACH)


def precautions_for(data: Transitions, evidence: Evidence, request: Request, box: Array) -> Precautions:
    """Return what a design within the scaled `box` of states and inputs must allow for."""
    frame, fit, samples = evidence.frame, evidence.fit, evidence.samples
    assert samples is not None
    estimated = isinstance(request.noise, Gaussian) and request.noise.covariance is None
    found = Precautions(tail_widening(samples, request.risk) if estimated else 1.0, "tails that look heavy")
    logged = np.array([data.actions.min(axis=0), data.actions.max(axis=0)]) - frame.origin[frame.n :]
    logged, allowed = logged / frame.scale[frame.n :], box[:, frame.n :]
    half = np.ptp(logged, axis=0) / 2
    gaps = np.maximum(logged[0] - allowed[0], allowed[1] - logged[1]).clip(0) * (half > RANK_TOLERANCE)
    if request.linear or request.discrete or (gaps > (_COVERED_REACH - 1) * half).any():
        return found
    shortfall = fit.B * gaps
    negligible = np.abs(shortfall[: evidence.outputs]).sum(axis=1) <= _NEGLIGIBLE * samples.std(axis=0)
    return replace(found, shortfall=None if negligible.all() else shortfall, input_reach=_COVERED_REACH)

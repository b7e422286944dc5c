"""The margins `l` of Theorems 2, 3 and 5."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_count, as_finite, as_probability
from safe_shield.core.errors import InfeasibleError
from safe_shield.models.polytope.data_region import DataRegion
from safe_shield.models.polytope.uncertainty import Uncertainty, empirical_margins
from safe_shield.models.sources import Empirical, Noise
from safe_shield.paper.setting import Setting


def split_risk(risk: ArrayLike, horizon: int, facets: int) -> Array:
    """Return the risk per step of each facet, from a total to split evenly or from one risk for each facet."""
    if np.ndim(risk) == 0:
        risks = np.full(facets, as_probability(risk, "risk") / facets)
    else:
        risks = as_finite(risk, "risk, given per finite limit of safe_set,", (facets,))
        if risks.min() <= 0 or risks.sum() >= 1:
            raise ValueError(
                f"the risks of the facets must be positive and add up to less than 1, got {risks.tolist()}"
            )
    return risks / as_count(horizon, "horizon")


def facet_margins(setting: Setting, uncertainty: Uncertainty, noise: Noise, risks: Array, leverage: float) -> Array:
    """Return the margin of each scaled facet, for predictions of at most this leverage."""
    F, evidence = setting.F, setting.evidence
    margins = np.concatenate(
        [
            uncertainty.disturbance(uncertainty.factor(risk, 1), leverage).margins(row[None])
            for row, risk in zip(F, risks, strict=True)
        ]
    )
    if not isinstance(noise, Empirical):
        return margins
    if np.ptp(risks) == 0 and risks.sum() < 1:
        return margins + empirical_margins(evidence, noise, uncertainty.error, F, float(risks.sum()), setting.delta)
    each = (
        empirical_margins(evidence, noise, uncertainty.error, row[None], risk, setting.delta / len(F))
        for row, risk in zip(F, risks, strict=True)
    )
    return margins + np.concatenate(list(each))


def leverage_over_set(setting: Setting, reach: float) -> float:
    """Bound the leverage over the safe set, for inputs within `reach` standard deviations of the logged ones."""
    fit, frame = setting.fit, setting.evidence.frame
    if not np.isfinite(setting.box[:, : frame.n]).all():
        raise InfeasibleError(
            "Without measured noise the error of the fit grows without bound over an unbounded set. Bound every "
            "state, use learn_shield, or accept the certainty-equivalent minimum_variance_gain."
        )
    low, high = np.pad(setting.box[:, : frame.n] / frame.scale[: frame.n], ((0, 0), (0, fit.B.shape[1])))
    of_states = DataRegion(low, high, np.full(frame.n, np.inf)).leverage(replace(fit, whiten=fit.whiten[: frame.n]))
    return float(np.sqrt(of_states**2 + (len(fit.whiten) - frame.n) * reach**2 / fit.samples))

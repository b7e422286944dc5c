"""Gains that make a given set contractive: Theorems 2, 3, 5 and 6, Corollary 3 and Remark 8."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_finite, spectral_radius
from safe_shield.core.errors import DataError, InfeasibleError, ShieldWarning
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.core.spaces import SetLike
from safe_shield.models.polytope.uncertainty import bound_uncertainty
from safe_shield.models.request import as_contraction
from safe_shield.models.sources import ESTIMATED_GAUSSIAN, Noise, Source
from safe_shield.paper.margins import facet_margins, leverage_over_set, split_risk
from safe_shield.paper.program import TOLERANCE, Solution, solve_contraction
from safe_shield.paper.setting import Setting, set_up
from safe_shield.paper.solver import unreliable

_REACHES = 2.0 ** np.arange(0.0, 9.0)
_BISECTIONS = 22


@dataclass(frozen=True, eq=False)
class GainResult:
    """`u = K x`, with `P >= 0`, `P F = F (A + B K)` and `P g <= contraction * g - margins`, in the user's units.

    Attributes:
        risk: the bound per step on leaving `contraction` times the set.
        noise: the assumption that the margins rest on.
        stable: whether `A + B K` is stable. An unbounded contractive set does not imply it.
        certainty_equivalent: if true, the fitted plant was taken as exact, and the true plant has no promise.
    """

    K: Array
    contraction: float
    P: Array
    margins: Array
    risk: float
    noise: str
    stable: bool
    certainty_equivalent: bool

    def __str__(self) -> str:
        caveats = "" if self.stable else " The closed loop is not stable."
        if self.certainty_equivalent:
            caveats += (
                " This is certainty-equivalent: it holds for the fitted plant, and is no promise for the true one."
            )
        promise = f"Contraction {self.contraction:.5g} at risk {self.risk:.3g} per step; noise: {self.noise}."
        return f"{promise}{caveats}\nK =\n{self.K}"


def learn_gain(
    source: Source,
    safe_set: SetLike,
    *,
    risk: ArrayLike,
    contraction: float | None = None,
    noise: Noise = ESTIMATED_GAUSSIAN,
    confidence: float = 0.99,
    action_set: SetLike | None = None,
    horizon: int = 1,
) -> GainResult:
    """Find `K` under which `safe_set`, exactly as given, is contractive for the plant `x' = A x + B u + w`.

    Args:
        source: a `LinearModel`, or `Transitions`. Without measured noise the margins also cover the error of the fit.
        risk: a total to split evenly over the facets, or one risk for each row of `safe_set.F`.
        contraction: lambda, or None to minimise it.
        horizon: the number of steps that `risk` covers.

    Returns:
        The gain `K`, its `contraction`, the multipliers `P` that prove it, and whether it is `stable`.

    Raises:
        InfeasibleError: if no gain does it. The message gives the lowest risk at which one does.
        DataError: if the data is too poor, or too little for the risk.
        ShieldError: if the solver fails, or its answer fails the recheck.

    Examples:
        >>> import safe_shield as ss
        >>> plant = ss.LinearModel([[2.0]], [[1.0]])
        >>> result = learn_gain(plant, ss.Polytope.box([-1], [1]), risk=0.05, noise=ss.Gaussian(0.01))
        >>> result.K, round(result.contraction, 3)
        (array([[-2.]]), 0.196)
    """
    return _run(set_up(source, safe_set, action_set, confidence), risk, horizon, contraction, noise)


def check_gain(
    source: Source,
    safe_set: SetLike,
    K: ArrayLike,
    *,
    risk: ArrayLike,
    contraction: float | None = None,
    noise: Noise = ESTIMATED_GAUSSIAN,
    confidence: float = 0.99,
    action_set: SetLike | None = None,
    horizon: int = 1,
) -> GainResult:
    """Prove that `u = K x` makes `safe_set` contractive, or raise `InfeasibleError`. See `learn_gain`.

    Returns:
        The gain `K`, its `contraction`, the multipliers `P` that prove it, and whether it is `stable`.

    Examples:
        >>> import safe_shield as ss
        >>> unit = ss.Polytope.box([-1], [1])
        >>> plant = ss.LinearModel([[2.0]], [[1.0]])
        >>> round(check_gain(plant, unit, [[-1.5]], risk=0.05, noise=ss.Gaussian(0.01)).contraction, 3)
        0.696
    """
    setting = set_up(source, safe_set, action_set, confidence)
    shape = setting.fit.B.T.shape
    gain = as_finite(K, "K", shape) / setting.user_gain(np.ones(shape))
    if np.abs(setting.fit.held @ np.vstack([np.eye(shape[1]), gain])).max(initial=0) > RANK_TOLERANCE * (
        1 + np.abs(gain).max()
    ):
        raise DataError("K uses inputs in a direction that the data never moved. Log data that moves them.")
    return _run(setting, risk, horizon, contraction, noise, gain=gain)


def minimum_variance_gain(
    source: Source,
    safe_set: SetLike,
    *,
    risk: ArrayLike,
    contraction: float,
    noise: Noise = ESTIMATED_GAUSSIAN,
    confidence: float = 0.99,
    action_set: SetLike | None = None,
    horizon: int = 1,
) -> GainResult:
    """Among the gains that suit the fitted plant, find the one whose closed loop the data knows best (Remark 8).

    It minimises `|G'G|`. The result is certainty-equivalent, and says so. See `learn_gain` for the arguments.

    Returns:
        The gain `K`, its `contraction`, the multipliers `P` that prove it, and whether it is `stable`.

    Examples:
        >>> import safe_shield as ss
        >>> unit = ss.Polytope.box([-1], [1])
        >>> data = ss.Transitions([1.0, 0.0, 1.0], [0.0, 1.0, -1.0], [2.0, 1.0, 1.0])
        >>> minimum_variance_gain(data, unit, risk=0.05, contraction=0.9, noise=ss.Gaussian(1e-4)).certainty_equivalent
        True
    """
    setting = set_up(source, safe_set, action_set, confidence)
    fit = setting.fit
    if fit.exact:
        raise ValueError("the model is exact, so there is no variance to minimise: use learn_gain")
    if (
        getattr(noise, "covariance", None) is None
        and getattr(noise, "samples", None) is None
        and fit.samples < 3 * len(fit.whiten)
    ):
        raise DataError(f"Too few samples to estimate the noise: log {3 * len(fit.whiten)}, or state its covariance.")
    trusting = replace(setting, evidence=replace(setting.evidence, excitation=None))
    return _run(trusting, risk, horizon, as_contraction(contraction), noise, trusted=True)


def _run(
    setting: Setting,
    risk: ArrayLike,
    horizon: int,
    contraction: float | None,
    noise: Noise,
    *,
    gain: Array | None = None,
    trusted: bool = False,
) -> GainResult:
    risks, target = (
        split_risk(risk, horizon, len(setting.F)),
        1.0 if contraction is None else as_contraction(contraction),
    )
    uncertainty = bound_uncertainty(setting.evidence, noise, setting.delta, float(risks.sum()), fixed=len(risks))
    reaches = [None] if setting.fit.exact or trusted else _REACHES.tolist()

    def attempt(risks: Array) -> tuple[Solution, Array] | None:
        found = []
        for reach in reaches:
            leverage = 0.0 if reach is None else leverage_over_set(setting, reach)
            margins = facet_margins(setting, uncertainty, noise, risks, leverage)
            if solution := solve_contraction(setting, margins, gain=gain, reach=reach):
                found.append((solution, margins))
        return min(found, key=lambda pair: pair[0].contraction, default=None)

    best = attempt(risks)
    if best is None or best[0].contraction > target + TOLERANCE:
        raise _refusal(
            setting,
            best,
            attempt,
            risks,
            target,
            horizon,
            "This gain does not make" if gain is not None else "No gain makes",
        )
    solution, margins = best
    if trusted:
        steadiest = solve_contraction(setting, margins, steadiest_at=target)
        if steadiest is None or steadiest.contraction > target + TOLERANCE:
            raise unreliable("answered inaccurately: its result fails the recheck")
        solution = steadiest
    else:
        setting.warn_of_doubts(noise, float(risks.sum()))
    if (radius := spectral_radius(setting.fit.A + setting.fit.B @ solution.K)) >= 1:
        message = f"The set is contractive, but the closed loop is not stable (spectral radius {radius:.4g})."
        warnings.warn(f"{message} Bound every state to get a stable one.", ShieldWarning, stacklevel=3)
    g = setting.safe_set.g
    return GainResult(
        K=setting.user_gain(solution.K) + 0.0,
        contraction=solution.contraction if contraction is None else target,
        P=solution.P * g[:, None] / g,
        margins=margins * g,
        risk=float(risks.sum()),
        noise=uncertainty.basis,
        stable=radius < 1,
        certainty_equivalent=trusted,
    )


def _refusal(
    setting: Setting,
    best: tuple[Solution, Array] | None,
    attempt: Callable[[Array], tuple[Solution, Array] | None],
    risks: Array,
    target: float,
    horizon: int,
    subject: str,
) -> InfeasibleError:
    """Find by bisection the lowest risk, split in the same proportions, at which the program is feasible."""
    head = f"{subject} the set contractive with lambda = {target:g} at a risk of {risks.sum() * horizon:.3g}"
    subset = "learn_shield finds a contractive subset instead."
    if best is None:
        return InfeasibleError(
            f"{head} or any other: the input limits or an open side of the set rule it out. {subset}"
        )
    head += (
        f": the limit {setting.labels[int(best[0].contractions.argmax())]} needs lambda = {best[0].contraction:.4g}."
    )

    def feasible(level: float) -> bool:
        found = attempt(risks * (level / risks.max()))
        return found is not None and found[0].contraction <= target

    low, high = float(risks.max()), 0.999
    if not feasible(high):
        return InfeasibleError(f"{head} No risk is large enough. {subset}")
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if feasible(middle) else (middle, high)
    total = high / risks.max() * risks.sum() * horizon
    if total >= 1:
        return InfeasibleError(f"{head} The lowest feasible risk is {high:.4g} per step on that facet alone. Widen it.")
    unit = 10.0 ** (math.floor(math.log10(total)) - 3)
    return InfeasibleError(
        f"{head} The lowest feasible risk is {math.ceil(total / unit) * unit:.4g}. Or widen that limit."
    )

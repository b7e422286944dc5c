"""Why no set exists, and what would help."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import eig

from safe_shield.core.errors import InfeasibleError
from safe_shield.core.limits import MAX_FACETS
from safe_shield.design.polytope.contractive_set import cap_error
from safe_shield.design.polytope.control_problem import ControlProblem
from safe_shield.design.polytope.gain_score import GainScore
from safe_shield.design.polytope.gain_search import FEASIBLE_LOAD, Candidate
from safe_shield.models.data_region import DATA_REGION
from safe_shield.models.error_set import ErrorSet
from safe_shield.models.regression import Fit
from safe_shield.models.request import Request
from safe_shield.models.uncertainty import Uncertainty

# Advice aims below the load that is just feasible, so that following it works.
_TARGET_LOAD = 0.9 * FEASIBLE_LOAD
_SWAMPED = 0.3


def check_stabilisable(problem: ControlProblem, fit: Fit, uncertainty: Uncertainty, names: tuple[str, ...]) -> None:
    """Raise `InfeasibleError` if a mode that is too slow or unstable shows no response to the inputs."""
    values, left = eig(problem.A, left=True, right=False)
    error = replace(uncertainty, ball=uncertainty.ball[:, :0]).disturbance(
        0.0, float(np.linalg.norm(fit.whiten[:, len(fit.A) :])) / max(fit.samples, 1) ** 0.5
    )
    for value, mode in zip(values, left.T, strict=True):
        if abs(value) < problem.contraction:
            continue
        doubt = error.margins(np.stack([mode.real, mode.imag])).max()
        if doubt and problem.disturbance.margins(mode.real[None])[0] > _SWAMPED:
            continue  # The noise hides the response, and is the cause to name.
        reach = np.linalg.svd(np.hstack([problem.A - value * np.eye(len(values)), problem.B]), compute_uv=False)[-1]
        if reach > 1e-9 and np.linalg.norm(mode.conj() @ problem.B) > doubt:
            continue
        where = f"its mode with eigenvalue of modulus {abs(value):.6g}, mostly in {names[int(np.abs(mode).argmax())]},"
        if abs(value) < 1:
            raise InfeasibleError(
                f"The plant cannot be stabilised at a contraction of {problem.contraction:.4g}: {where} is nearer 1 "
                "than that and does not respond to the inputs. Pass a larger contraction or sample more slowly."
            )
        remedy = "More data helps only if an input does act on it" if doubt else "More data will not help"
        raise InfeasibleError(
            f"The plant cannot be stabilised: {where} shows no response to the inputs. {remedy}; a larger risk or "
            "wider limits will not."
        )


def refuse(
    problem: ControlProblem, best: Candidate, leverage: float, fit: Fit, uncertainty: Uncertainty, request: Request
) -> InfeasibleError:
    """Explain the closest miss, with figures for the remedies that the same gain would need."""
    if best.load == np.inf:
        return InfeasibleError(
            f"The plant cannot be stabilised at a contraction of {request.contraction:g}: no gain was found. "
            "Pass a contraction nearer 1; a larger risk or wider limits will not help."
        )
    if best.load < FEASIBLE_LOAD:
        return cap_error(problem.A + problem.B @ best.gain)
    loads = GainScore(problem, best.gain, best.shift).load
    tight = [problem.labels[index] for index in np.argsort(-loads) if loads[index] > 0.8 * best.load]
    binding = list(dict.fromkeys(tight))

    def load(disturbance: ErrorSet) -> float:
        changed = ErrorSet(disturbance.roots, problem.disturbance.segments)
        return GainScore(replace(problem, disturbance=changed), best.gain, best.shift).worst_load()

    advice = [
        _data_advice(best.load, load(_noise_alone(uncertainty, request.risk, fit.samples)), fit.samples, binding),
        _risk_advice(load, uncertainty, request.risk, leverage),
        "Wider limits alone would not help."
        if DATA_REGION in binding
        else f"Wider limits would help: about {best.load / _TARGET_LOAD:.3g} times as wide.",
    ]
    rounded = ", the rounding to discrete actions" if request.discrete else ""
    return InfeasibleError(
        f"The noise is too large for the set: under the best gain found, the noise{rounded} and the doubt about the "
        f"model need {best.load / FEASIBLE_LOAD:.3g} times the room there is. The limit that binds: "
        f"{'; '.join(binding[:4])}. {' '.join(advice)}"
    )


def _noise_alone(uncertainty: Uncertainty, risk: float, samples: int) -> ErrorSet:
    """Return the disturbance that endless data would leave."""
    factor = uncertainty.factor(risk, MAX_FACETS)
    if len(uncertainty.ellipses):
        return ErrorSet(uncertainty.spread[None] * factor / np.sqrt(samples), uncertainty.spread[:, :0])
    return uncertainty.disturbance(factor, 0.0)


def _data_advice(load: float, floor: float, samples: int, binding: list[str]) -> str:
    """What the load exceeds its floor by shrinks with the root of the sample count."""
    if samples and floor < _TARGET_LOAD:
        needed = samples * ((load - floor) / (_TARGET_LOAD - floor)) ** 2
        return f"More data would help: about {float(f'{needed:.2g}'):,.0f} samples like these."
    if DATA_REGION in binding:
        return "More data of the same kind would not help; data over a wider range, and nearer rest, would."
    return "More data would not help."


def _risk_advice(load: Callable[[ErrorSet], float], uncertainty: Uncertainty, risk: float, leverage: float) -> str:
    if uncertainty.kind == "empirical":
        return "A larger risk narrows the margins too."
    for larger in (10.0**power for power in range(-15, 0) if 10.0**power > risk):
        if load(uncertainty.disturbance(uncertainty.factor(larger, MAX_FACETS), leverage)) < _TARGET_LOAD:
            return f"A larger risk would help: {larger:g} is enough."
    return "A larger risk alone would not help."

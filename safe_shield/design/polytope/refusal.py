"""Why no set exists."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eig

from safe_shield.core.errors import InfeasibleError
from safe_shield.design.polytope.contractive_set import cap_error
from safe_shield.design.polytope.control_problem import ControlProblem
from safe_shield.design.polytope.gain_score import GainScore
from safe_shield.design.polytope.gain_search import FEASIBLE_LOAD, Candidate
from safe_shield.models.polytope.regression import Fit
from safe_shield.models.polytope.uncertainty import Uncertainty
from safe_shield.models.request import Request

_SWAMPED = 0.3


def check_stabilisable(problem: ControlProblem, fit: Fit, uncertainty: Uncertainty, names: tuple[str, ...]) -> None:
    """Raise `InfeasibleError` if a mode that is too slow or unstable shows no response to the inputs."""
    values, left = eig(problem.A, left=True, right=False)
    error = replace(uncertainty, ball=uncertainty.ball[:, :0], shortfall=None).disturbance(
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
                "than that and does not respond to the inputs.",
                "Pass a larger contraction or sample more slowly.",
            )
        remedy = "More data helps only if an input does act on it" if doubt else "More data will not help"
        raise InfeasibleError(
            f"The plant cannot be stabilised: {where} shows no response to the inputs.",
            f"{remedy}; a larger risk or wider limits will not.",
        )


def refuse(problem: ControlProblem, best: Candidate, request: Request) -> InfeasibleError:
    """Explain the closest miss."""
    if best.load == np.inf:
        return InfeasibleError(
            f"The plant cannot be stabilised at a contraction of {request.contraction:g}: no gain was found.",
            "Pass a contraction nearer 1; a larger risk or wider limits will not help.",
        )
    if best.load < FEASIBLE_LOAD:
        return cap_error(problem.A + problem.B @ best.gain)
    loads = GainScore(problem, best.gain, best.shift).load
    tight = [problem.labels[index] for index in np.argsort(-loads) if loads[index] > 0.8 * best.load]
    binding = list(dict.fromkeys(tight))
    rounded = ", the rounding to discrete actions" if request.discrete else ""
    offsets = ", the sensor error" if request.offsets(logged=True).any() else ""
    return InfeasibleError(
        f"The noise is too large for the set: under the best gain found, the noise{rounded}{offsets} and the doubt "
        f"about the model need {best.load / FEASIBLE_LOAD:.3g} times the room there is; the limit that binds: "
        f"{'; '.join(binding[:4])}."
    )

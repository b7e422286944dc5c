"""The least bound on the steady-state risk: Theorems 4 and 7."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from safe_shield.core.arrays import Array, spectral_radius
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.spaces import SetLike
from safe_shield.models.polytope.uncertainty import bound_uncertainty
from safe_shield.models.request import as_contraction
from safe_shield.models.sources import ESTIMATED_GAUSSIAN, Empirical, Gaussian, Noise, Source
from safe_shield.paper.setting import Setting, set_up
from safe_shield.paper.solver import cvxpy, solve, unreliable

# For a Gaussian, `t^2 Q(t)` never passes 0.1657.
_GAUSSIAN_TAIL = 1 / 6
_INTERIOR = 1e-6
_AGREEMENT = 1e-2


@dataclass(frozen=True, eq=False)
class RiskResult:
    """Under `u = K x` the steady state has at most `covariance`, and is outside lambda times the set with at most
    probability `risk`. That says nothing of a step from the boundary; `learn_gain` does.
    """

    risk: float
    K: Array
    covariance: Array
    noise: str


@dataclass(frozen=True, eq=False)
class _Plant:
    """`x' = (A + B V + D) x + w`, where `w` has at most the covariance `noise`, and `|D' f| <= |f|_doubt |G + H V|`."""

    A: Array
    B: Array
    noise: Array
    doubt: Array
    G: Array
    H: Array

    def inequality(self, S: Any, Y: Any, weight: Any, spare: float, block: Any) -> Any:
        """Return the matrix that is positive semidefinite if `S` bounds the covariance under `V = Y S^-1`."""
        n, d = len(self.A), len(self.G)
        room, image = S - self.noise - weight * self.doubt, self.A @ S + self.B @ Y
        if d == 0:
            return block([[room, image], [image.T, S]]) - spare * np.eye(2 * n)
        lever, zeros = self.G @ S + self.H @ Y, np.zeros((n, d))
        rows = [[room, image, zeros], [image.T, S, lever.T], [zeros.T, lever, weight * np.eye(d)]]
        return block(rows) - spare * np.eye(2 * n + d)


def minimal_risk(
    source: Source,
    safe_set: SetLike,
    *,
    contraction: float,
    noise: Noise = ESTIMATED_GAUSSIAN,
    confidence: float = 0.99,
) -> RiskResult:
    """Minimise `q F_i S F_i' / (6 lambda^2 g_i^2)` over gains, where `S` is the steady-state covariance.

    The 6 is for `Gaussian` noise only. Without measured noise, `S` covers every plant in the confidence region.

    Args:
        source, safe_set, noise, confidence: as for `learn_gain`.
        contraction: lambda.

    Returns:
        The least `risk`, and the gain `K` that has it.

    Raises:
        InfeasibleError: if no gain stabilises the plant, or the bound is not below 1.
        ShieldError: if the solver fails, or its answer fails the recheck.

    Examples:
        >>> import safe_shield as ss
        >>> unit = ss.Polytope.box([-1], [1])
        >>> plant = ss.LinearModel([[2.0]], [[1.0]])
        >>> round(minimal_risk(plant, unit, contraction=0.9, noise=ss.Gaussian(0.01)).risk, 3)
        0.004
    """
    if isinstance(noise, Empirical):
        raise ValueError(
            "minimal_risk needs a covariance: use Gaussian or FiniteVariance, or learn_gain with Empirical"
        )
    rate, setting = as_contraction(contraction), set_up(source, safe_set, None, confidence)
    plant, size, basis = _normalised(setting, noise)
    F = setting.F * size
    V, S = _least_covariance(plant, F / np.linalg.norm(F, axis=1).max())
    tail = _GAUSSIAN_TAIL if isinstance(noise, Gaussian) else 1.0
    variances = np.einsum("ij,jk,ik->i", F, S, F)
    risk = float(len(F) * tail * variances.max() / rate**2)
    if risk >= 1:
        raise InfeasibleError(
            f"The least bound on the risk is {risk:.4g}, which says nothing: the noise is too large for the limit "
            f"{setting.labels[int(variances.argmax())]}. It would have to be over {np.sqrt(risk):.3g} times as wide."
        )
    setting.warn_of_doubts(noise, max(risk, 1e-12))
    K0, E = setting.fit.free_inputs()
    gain, units = K0 + E @ V[: E.shape[1]] * size.max() / size, size * setting.evidence.scale
    return RiskResult(risk, setting.user_gain(gain), S * np.outer(units, units), basis)


def _normalised(setting: Setting, noise: Noise) -> tuple[_Plant, Array, str]:
    """Return the plant in units of `size`, the spread that the noise gives each state, which suits the solver."""
    fit, (K0, E) = setting.fit, setting.fit.free_inputs()
    uncertainty, n = bound_uncertainty(setting.evidence, noise, setting.delta, 0.5), len(fit.A)
    covariance, doubt = uncertainty.spread @ uncertainty.spread.T, uncertainty.error @ uncertainty.error.T
    if len(uncertainty.ellipses):
        a, b = min(uncertainty.ellipses, key=lambda pair: pair[0] + pair[1] * len(fit.whiten) / fit.samples)
        covariance, doubt = a * covariance, b * covariance
    A, E = fit.A + fit.B @ K0, E if E.size else np.zeros((len(E), 1))
    step, spread = A / max(1.0, spectral_radius(A)), covariance
    for _ in range(n):
        spread = covariance + step @ spread @ step.T
    size = np.sqrt(np.diag(spread))
    size = np.maximum(size, 1e-3 * size.max()) if size.any() else np.ones(n)
    levers, square = fit.whiten / np.sqrt(max(fit.samples, 1)), np.outer(size, size)
    strength = np.sqrt(np.abs(doubt / square).max()) or 1.0
    G, H = strength * (levers[:, :n] + levers[:, n:] @ K0) * size, strength * levers[:, n:] @ E * size.max()
    plant = _Plant(
        A * size / size[:, None],
        fit.B @ E * size.max() / size[:, None],
        covariance / square,
        doubt / square / strength**2,
        G,
        H,
    )
    return plant, size, uncertainty.basis


def _least_covariance(plant: _Plant, F: Array) -> tuple[Array, Array]:
    """Return the gain, and a covariance bound for it that NumPy has confirmed."""
    cp, (n, m) = cvxpy(), plant.B.shape
    S, Y, weight, worst = (
        cp.Variable((n, n), symmetric=True),
        cp.Variable((m, n)),
        cp.Variable(nonneg=True),
        cp.Variable(),
    )
    inequality = plant.inequality(S, Y, weight, _INTERIOR, cp.bmat)
    constraints = [(inequality + inequality.T) / 2 >> 0, cp.sum(cp.multiply(F @ S, F), axis=1) <= worst]
    # The trace keeps the states that no limit watches from drifting toward instability.
    if not solve(worst + 1e-7 * cp.trace(S), constraints):
        raise InfeasibleError(
            "The plant cannot be stabilised by any gain that the data covers. Log more data, with inputs that vary "
            "independently, or check that every unstable mode responds to an input."
        )
    V = np.linalg.solve(S.value, Y.value.T).T
    bound, closed_loop = S.value, plant.A + plant.B @ V
    if len(plant.G):
        confirmed = np.linalg.eigvalsh(plant.inequality(bound, V @ bound, float(weight.value), 0.0, np.block))[0] >= 0
    elif confirmed := spectral_radius(closed_loop) < 1:
        bound = solve_discrete_lyapunov(closed_loop, plant.noise)
    if not (confirmed and np.einsum("ij,jk,ik->i", F, bound, F).max() <= worst.value * (1 + _AGREEMENT) + _INTERIOR):
        raise unreliable("answered inaccurately: its result fails the recheck")
    return V, bound

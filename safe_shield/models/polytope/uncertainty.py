"""From a noise assumption and the data to margins: the part of the promise that is statistics.

Along a direction `f`, the margin is `k sigma_f + |error of the prediction|`, where `sigma_f` is the noise's standard
deviation and `k` follows from the risk. See "The confidence region" in docs/promise.md.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array, matrix_root
from safe_shield.core.errors import DataError
from safe_shield.data.transitions import Transitions
from safe_shield.models import confidence_region
from safe_shield.models.empirical_tails import tail_margins, tolerance_ellipsoid
from safe_shield.models.error_set import ErrorSet
from safe_shield.models.excitation import usual_need
from safe_shield.models.polytope.regression import Fit, residuals
from safe_shield.models.scaling import Scaling
from safe_shield.models.sources import Empirical, FiniteVariance, Gaussian, Noise, Source, full_covariance

# A stated covariance is refused when the data would be this improbable under it.
_CONTRADICTION_LEVEL = 1e-9
_CLEAR_MEAN = 4.5


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A bound on the noise and on the error of the fit, in scaled coordinates.

    Attributes:
        kind: "gaussian", "finite-variance" or "empirical".
        basis: the assumption, in words.
        spread: a root of an upper bound on the covariance; with `ellipses`, of the residuals' scatter matrix.
        error: a prediction of leverage `h` errs along `f` by at most `h |f @ error|`.
        ellipses: the rows of `confidence_region.joint_ellipses` where they bound noise and error together, or no rows.
        centre, ball: an ellipsoid that holds the noise: up to the risk for "empirical", always for a stated bound.
            Otherwise `ball` has no columns.
        shortfall: a column for each input, with the change of the next state if it gives out where the log ends.
    """

    kind: str
    basis: str
    spread: Array
    error: Array
    ellipses: Array
    centre: Array
    ball: Array
    shortfall: Array | None = None

    def widened(self, factor: float, reason: str) -> "Uncertainty":
        """Return the bound with all margins `factor` times as wide."""
        if factor == 1:
            return self
        wider: dict[str, Any] = {name: getattr(self, name) * factor for name in ("spread", "error", "ball")}
        return replace(self, basis=f"{self.basis}; margins widened {factor:.2g} times for {reason}", **wider)

    def factor(self, risk: float, facets: int) -> float:
        """Return `k` such that the noise passes `k` standard deviations on any facet with probability at most `risk`.

        It is the smaller of the split over the facets and of the ellipsoid that holds the noise whatever the facets.
        """
        n = max(int(self.spread.any(axis=1).sum()), 1)
        if self.kind == "gaussian":
            return max(float(min(-special.ndtri(risk / facets), np.sqrt(special.chdtri(n, risk)))), 0.0)
        return float(np.sqrt(min(facets / risk - 1, n / risk)))

    def fit_error(self, leverage: float) -> Array:
        """Return a root of an ellipsoid that holds the fit's error alone, up to `leverage`."""
        root = self.spread * np.sqrt(self.ellipses[:, 1].min()) if len(self.ellipses) else self.error
        return np.asarray(root * leverage)

    def disturbance(self, factor: float, leverage: float) -> ErrorSet:
        """Return the set, about `centre`, of `factor` standard deviations plus the error up to `leverage`."""
        if len(self.ellipses):
            roots = [self.spread * np.sqrt((self.ellipses @ [factor**2, leverage**2]).min())]
        else:
            noise = self.spread * factor
            if self.ball.size and (self.kind == "empirical" or np.linalg.norm(self.ball) < np.linalg.norm(noise)):
                noise = self.ball
            roots = [root for root in (noise, self.error * leverage) if root.any()]
        segments = self.ball[:, :0] if self.shortfall is None else self.shortfall
        return ErrorSet(np.reshape(roots, (-1, *self.spread.shape)), segments)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data says about the noise. Only the first `outputs` states are noisy; the rest are stacked history.

    `samples` holds the scaled measured noise of an exact fit, or else the residuals; it is None for a known model.
    """

    frame: Scaling
    fit: Fit
    outputs: int
    samples: Array | None
    leverages: Array
    excitation: confidence_region.Excitation | None
    regressors: Array | None = None

    @property
    def scale(self) -> Array:
        """The scale of the noisy states."""
        return self.frame.scale[: self.outputs]


def gather_evidence(source: Source, frame: Scaling, fit: Fit, low: Array, high: Array, outputs: int) -> Evidence:
    """Collect the residuals or the measured noise, given the limits `low` and `high` of the states and inputs."""
    if not isinstance(source, Transitions):
        return Evidence(frame, fit, outputs, None, np.zeros(0), None)
    if source.noise is not None:
        return Evidence(frame, fit, outputs, source.noise / frame.scale[:outputs], np.zeros(len(source)), None)
    points = frame.points(source.states, source.actions)
    leverages, regressors = (
        fit.leverage(points),
        np.column_stack([points - fit.mean, np.full(len(points), fit.intercept)]),
    )
    values, rank = np.hstack([source.states, source.actions]), len(fit.whiten) + fit.intercept
    excitation = confidence_region.measure_excitation(values, low, high, frame.n, rank, intercept=fit.intercept)
    return Evidence(frame, fit, outputs, residuals(fit, frame, source)[:, :outputs], leverages, excitation, regressors)


def bound_uncertainty(evidence: Evidence, noise: Noise, delta: float, risk: float, fixed: int = 0) -> Uncertainty:
    """Bound the noise and the model with probability `1 - delta`.

    The bound holds in all directions, and the ball of `Empirical` holds the noise up to `risk`. If instead only `fixed`
    directions matter, chosen before the data, a covariance can be bounded more tightly and there is no ball: the caller
    asks `empirical_margins` for them.

    Raises:
        DataError: if the samples are too few, or contradict the assumption.
    """
    if isinstance(noise, Gaussian):
        found = _gaussian(evidence, noise, delta, fixed)
    elif isinstance(noise, FiniteVariance):
        found = _finite_variance(evidence, noise, delta)
    elif isinstance(noise, Empirical):
        found = _empirical(evidence, noise, delta, None if fixed else risk)
    else:
        raise TypeError(f"noise must be Gaussian(), FiniteVariance(...) or Empirical(), got {noise!r}")
    extra = (0, evidence.frame.n - evidence.outputs)
    padded: dict[str, Any] = {name: np.pad(getattr(found, name), extra) for name in ("spread", "error", "centre")}
    return replace(found, **padded, ball=np.pad(found.ball, extra if found.ball.size else (extra, (0, 0))))


def empirical_margins(
    evidence: Evidence, noise: Empirical, error: Array, rows: Array, risk: float, delta: float
) -> Array:
    """Return margins for `rows`, fixed before the data, that the noise exceeds with probability at most `risk`."""
    samples, leverages = _noise_samples(evidence, noise)
    doubt = np.outer(leverages, np.linalg.norm(rows @ error, axis=1))
    return tail_margins(samples @ rows.T + doubt, risk, _share(evidence, delta))


def _noise_samples(evidence: Evidence, noise: Empirical) -> tuple[Array, Array]:
    """Return scaled samples with their leverages: a residual differs from the noise by the fit's error at its row."""
    if noise.samples is None:
        return _samples(evidence, "Empirical(samples)"), evidence.leverages
    if noise.samples.shape[1] != evidence.outputs:
        raise ValueError(f"the noise samples must have {evidence.outputs} columns, got shape {noise.samples.shape}")
    samples = noise.samples / evidence.scale
    if evidence.excitation is None:
        return samples, np.zeros(len(samples))
    mean, doubt = samples.mean(axis=0), samples.std(axis=0) / np.sqrt(len(samples))
    if evidence.fit.intercept:
        # The fit's offset already holds the noise's mean. The samples' own mean errs like a fit of that many rows.
        return samples - mean, np.full(len(samples), 1 / np.sqrt(len(samples)))
    if (np.abs(mean) > _CLEAR_MEAN * doubt).any():
        raise DataError(
            "The noise samples have a mean, which is an offset of the plant.",
            "Leave offset=False out.",
        )
    return samples, np.zeros(len(samples))


def _share(evidence: Evidence, delta: float) -> float:
    """Return the part of `delta` for the noise, which is also that for the fit if there is one to bound."""
    return delta / 2 if evidence.excitation else delta


def _blank(kind: str, basis: str, n: int) -> Uncertainty:
    zeros = np.zeros((n, n))
    return Uncertainty(kind, basis, zeros, zeros, np.zeros((0, 2)), np.zeros(n), np.zeros((n, 0)))


def _samples(evidence: Evidence, remedy: str) -> Array:
    if evidence.samples is None:
        raise ValueError(f"a LinearModel has no data to learn the noise from: pass noise={remedy}")
    return evidence.samples


def _gaussian(evidence: Evidence, noise: Gaussian, delta: float, fixed: int) -> Uncertainty:
    n, excitation = evidence.outputs, evidence.excitation
    if noise.covariance is not None:
        spread = _stated_spread(evidence, noise.covariance, gaussian=True)
        radius = confidence_region.sub_gaussian_radius(excitation, n, delta) if excitation else 0.0
        return replace(_blank("gaussian", "Gaussian, covariance as stated", n), spread=spread, error=spread * radius)
    samples = _samples(evidence, "Gaussian(covariance)")
    scatter = matrix_root(samples.T @ samples)
    if excitation:
        blank = _blank("gaussian", "Gaussian, covariance bounded from the residuals", n)
        return replace(blank, spread=scatter, ellipses=_ellipses(excitation, n, delta))
    floor = confidence_region.wishart_floor(len(samples), n, delta) if len(samples) >= n else 0.0
    if fixed:
        floor = max(floor, confidence_region.wishart_floor(len(samples), 1, delta / fixed))
    if floor == 0:
        raise DataError(
            f"Too few samples: the covariance needs at least {n}, got {len(samples)}.",
            "Or state it.",
        )
    blank = _blank("gaussian", "Gaussian, covariance bounded from the measured noise", n)
    return replace(blank, spread=scatter / np.sqrt(floor))


def _ellipses(excitation: confidence_region.Excitation, n: int, delta: float) -> Array:
    ellipses = confidence_region.joint_ellipses(excitation, n, delta)
    if not len(ellipses):
        unknowns = excitation.eigenvalues.shape[1]
        raise DataError(
            f"Too few samples: {excitation.samples} of them cannot bound a model with {unknowns} coefficients per "
            "state at this confidence.",
            usual_need(unknowns - 1),
        )
    return ellipses


def _finite_variance(evidence: Evidence, noise: FiniteVariance, delta: float) -> Uncertainty:
    n, excitation = evidence.outputs, evidence.excitation
    if noise.bound is None:
        spread = _stated_spread(evidence, noise.covariance, gaussian=False)
        radius = confidence_region.finite_variance_radius(excitation, n, delta) if excitation else 0.0
        blank = _blank("finite-variance", "finite variance, covariance as stated", n)
        return replace(blank, spread=spread, error=spread * radius)
    samples = _samples(evidence, "FiniteVariance(covariance)") * evidence.scale
    radius = confidence_region.sub_gaussian_radius(excitation, n, _share(evidence, delta)) if excitation else 0.0
    sizes = np.linalg.norm(samples, axis=1)
    if (sizes > noise.bound * (1 + 1e-9 + radius * evidence.leverages)).any():
        raise DataError(f"The noise reaches a norm of {sizes.max():.3g}, past the stated bound of {noise.bound:.3g}.")
    slack = confidence_region.bounded_noise_radius(len(samples), noise.bound, _share(evidence, delta))
    covariance = (samples.T @ samples + (radius * noise.bound) ** 2 * np.eye(n)) / len(samples) + slack * np.eye(n)
    ball = np.diag(noise.bound / evidence.scale)
    blank = _blank("finite-variance", f"finite variance, norm at most {noise.bound:g}, covariance from the data", n)
    return replace(blank, spread=matrix_root(covariance) / evidence.scale[:, None], error=ball * radius, ball=ball)


def _empirical(evidence: Evidence, noise: Empirical, delta: float, risk: float | None) -> Uncertainty:
    n = evidence.outputs
    found = _blank("empirical", "empirical: any distribution, bounded from its samples", n)
    if evidence.excitation:
        samples = _samples(evidence, "Empirical(samples)")
        radius = np.sqrt(_ellipses(evidence.excitation, n, _share(evidence, delta))[:, 1].min())
        basis = f"{found.basis}; the error of the fit is bounded as if the noise were Gaussian"
        found = replace(found, basis=basis, error=matrix_root(samples.T @ samples) * radius)
    if risk is None:
        return found
    samples, leverages = _noise_samples(evidence, noise)
    fitted = evidence.regressors if noise.samples is None else None
    centre, ball = tolerance_ellipsoid(samples, found.error, leverages, risk, _share(evidence, delta), fitted)
    return replace(found, centre=centre, ball=ball)


def _stated_spread(evidence: Evidence, covariance: Array, *, gaussian: bool) -> Array:
    """Return a root of the scaled covariance, unless the data all but rules that covariance out."""
    scaled = full_covariance(covariance, evidence.outputs) / np.outer(evidence.scale, evidence.scale)
    if evidence.samples is not None:
        count = len(evidence.samples)
        scatter = evidence.samples.T @ evidence.samples / count
        directions = np.vstack([np.eye(len(scaled)), np.linalg.eigh(scaled)[1].T])
        seen, stated = (np.einsum("ij,jk,ik->i", directions, matrix, directions) for matrix in (scatter, scaled))
        allowed = special.chdtri(count, _CONTRADICTION_LEVEL) / count if gaussian else 1e3
        for index in np.flatnonzero(seen > allowed * stated + 1e-12):
            raise DataError(
                "The data contradicts the stated covariance: the noise is "
                f"{np.sqrt(seen[index] / max(stated[index], 1e-300)):.3g} times as large in one direction.",
                "State a larger one (variances, not standard deviations), or use Gaussian() to have it bounded from "
                "the data.",
            )
    return matrix_root(scaled)

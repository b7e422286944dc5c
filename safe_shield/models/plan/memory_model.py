"""A linear model with memory, and the bound on its error.

The next outputs are `y' = coefficients @ phi + constant + w`, where `phi` holds the regressors of `Filters`. With `V`
the scatter matrix of `(phi, 1)` over the log, the leverage of a point is `h = |V^(-1/2) (phi, 1)|`. See "The model" in
docs/plan.md.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from safe_shield.core.arrays import Array, matrix_root, triangular_root
from safe_shield.core.errors import DataError
from safe_shield.models import confidence_region
from safe_shield.models.plan.filters import Filters

# No output is taken to be cleaner than this, in scaled units: single precision rounds by about as much.
NOISE_FLOOR = 1e-7
# Regressors that are this close to dependent cannot be told apart.
DEPENDENT = 1e-9
_PILOT_SHARE = 0.06
_PILOT_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class MemoryModel:
    """The fit, in scaled units.

    Attributes:
        mean, whiten: `h^2 = 1 / samples + |whiten @ (phi - mean)|^2`. `whiten` is lower triangular.
        samples: the rows that were fitted; 0 for a known model.
        spread: a root of the covariance of `w`, or of an upper bound on it.
        error: a prediction errs along `f` by at most `error * h * |f @ spread|`.
    """

    filters: Filters
    coefficients: Array
    constant: Array
    mean: Array
    whiten: Array
    samples: int
    spread: Array
    error: float

    def transition(self) -> Array:
        """Return the matrix that takes the regressors to the next state, apart from the constant."""
        matrix = self.filters.transition()
        matrix[: self.filters.outputs] = self.coefficients
        return matrix

    def residuals(self, regressors: Array, targets: Array) -> Array:
        """Return the errors of the one-step prediction."""
        return targets - regressors @ self.coefficients.T - self.constant

    def leverage(self, regressors: Array) -> Array:
        """Return `h` for each row."""
        squares = (((regressors - self.mean) @ self.whiten.T) ** 2).sum(axis=-1)
        return np.sqrt(squares + (1 / self.samples if self.samples else 0.0))


def fit_memory(filters: Filters, regressors: Array, targets: Array) -> MemoryModel:
    """Fit by least squares. `spread` is the residuals' own, and `error` is one standard error.

    Raises:
        DataError: if the regressors are linearly dependent.
    """
    (count, size), mean = regressors.shape, regressors.mean(axis=0)
    root = triangular_root(np.hstack([regressors - mean, targets - targets.mean(axis=0)]))
    if count <= size + 1 or np.abs(np.diag(root)[:size]).min() < DEPENDENT * np.sqrt(count):
        raise DataError(
            "Some signals of the log move in lockstep.",
            "Drop one of them, or log more varied samples.",
        )
    coefficients = solve_triangular(root[:size, :size], root[:size, size:]).T
    covariance = root[size:, size:].T @ root[size:, size:] / (count - size - 1)
    return MemoryModel(
        filters=filters,
        coefficients=coefficients,
        constant=targets.mean(axis=0) - coefficients @ mean,
        mean=mean,
        whiten=solve_triangular(root[:size, :size], np.eye(size)).T,
        samples=count,
        spread=matrix_root(covariance + NOISE_FLOOR**2 * np.eye(filters.outputs)),
        error=1.0,
    )


def bounded_fit(filters: Filters, regressors: Array, targets: Array, delta: float) -> MemoryModel | None:
    """Fit so that `spread` and `error` hold together with probability `1 - delta`, for white Gaussian `w`.

    The confidence region needs a prior that is fixed before the rows that it covers. The first rows shape that prior,
    and only the others are fitted. Returns None if they are too few.
    """
    size = regressors.shape[1]
    pilot = max(int(_PILOT_SHARE * len(regressors)), 2 * size + 2)
    if len(regressors) - pilot <= 2 * size + filters.outputs:
        return None
    try:
        model = fit_memory(filters, regressors[pilot:], targets[pilot:])
    except DataError:
        return None
    points = np.column_stack([regressors, np.ones(len(regressors))])
    shape = np.vstack([points[:pilot] / np.sqrt(pilot), np.sqrt(_PILOT_RIDGE) * np.eye(size + 1)])
    prior, root = triangular_root(shape), triangular_root(points[pilot:])
    eigenvalues = np.linalg.svd(solve_triangular(prior, root.T, trans="T"), compute_uv=False) ** 2 / model.samples
    excitation = confidence_region.Excitation(model.samples, eigenvalues[None], 0.0)
    ellipses = confidence_region.joint_ellipses(excitation, filters.outputs, delta)
    if not len(ellipses):
        return None
    # All ellipses hold at once, so the best bounds on the noise and on the error may come from different ones.
    noise, error = ellipses.min(axis=0)
    spread = model.spread * np.sqrt(noise * (model.samples - size - 1))
    return replace(model, spread=spread, error=float(np.sqrt(error / noise)))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """For each row of a log, the error and the leverage under a fit that saw nothing near it."""

    residuals: Array
    leverages: Array


def hold_out(regressors: Array, targets: Array, folds: int) -> HeldOut:
    """Cut the log into `folds` parts, and predict each by a fit to the others."""
    points = np.column_stack([regressors - regressors.mean(axis=0), np.ones(len(regressors))])
    basis = np.linalg.qr(points)[0]
    errors, leverages = targets - basis @ (basis.T @ targets), np.empty(len(points))
    for rows in np.array_split(np.arange(len(points)), folds):
        part = basis[rows]
        weights = part @ np.linalg.pinv(np.eye(part.shape[1]) - part.T @ part, rcond=1e-10, hermitian=True)
        errors[rows] += weights @ (part.T @ errors[rows])
        leverages[rows] = np.sqrt(np.abs((weights * part).sum(axis=1)))
    return HeldOut(errors, leverages)

"""What the user states about the plant: a known model, and assumptions on the noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_array, as_covariance, as_finite
from safe_shield.core.limits import check_size
from safe_shield.data.transitions import Transitions


class LinearModel:
    """The known plant `x' = A x + B u + offset + w`. It is accepted wherever `Transitions` is.

    Args:
        A, B: the matrices, in discrete time.
        offset: a constant for each state; by default 0.

    Examples:
        >>> LinearModel([[1, 0.1], [0, 1]], [[0], [0.1]]).B.shape
        (2, 1)
    """

    def __init__(self, A: ArrayLike, B: ArrayLike, offset: ArrayLike | None = None) -> None:
        n = len(as_finite(A, "A", (None, None)))
        self.A = as_finite(A, "A", (n, n))
        inputs = as_array(B, "B")
        self.B = as_finite(inputs[:, None] if inputs.ndim == 1 else inputs, "B", (n, None))
        self.offset = as_finite(np.zeros(n) if offset is None else offset, "offset", (n,))
        if self.B.size == 0:
            raise ValueError(f"the plant needs at least one state and one input, got B of shape {self.B.shape}")

    def __repr__(self) -> str:
        return f"LinearModel(A={self.A.tolist()}, B={self.B.tolist()}, offset={self.offset.tolist()})"


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Zero-mean Gaussian noise.

    Args:
        covariance: a matrix, a vector of variances, or one variance for all states. By default it is bounded from data.

    Examples:
        >>> float(Gaussian(0.1**2).covariance.round(3))
        0.01
    """

    covariance: Any = None

    def __post_init__(self) -> None:
        if self.covariance is not None:
            object.__setattr__(self, "covariance", as_covariance(self.covariance))


@dataclass(frozen=True, eq=False)
class FiniteVariance:
    """Zero-mean noise of any shape, whose margins follow from its covariance alone.

    Args:
        covariance: as for `Gaussian`.
        bound: in its place, a bound on the noise's Euclidean norm, with which data can bound the covariance.

    Examples:
        >>> FiniteVariance(bound=0.1).bound
        0.1
    """

    covariance: Any = None
    bound: float | None = None

    def __post_init__(self) -> None:
        if (self.covariance is None) == (self.bound is None):
            raise ValueError("FiniteVariance needs either a covariance or a bound on the norm of the noise")
        if self.covariance is not None:
            object.__setattr__(self, "covariance", as_covariance(self.covariance))
        elif as_finite(self.bound, "bound", ()) > 0:
            object.__setattr__(self, "bound", np.float64(self.bound).item())
        else:
            raise ValueError(f"bound must be positive, got {self.bound}")


@dataclass(frozen=True, eq=False)
class Empirical:
    """Noise of any distribution. For a plan shield it asks for the grade "measured".

    Args:
        samples: independent draws, one per row. By default the measured noise of the data, or else the fit's residuals.

    Examples:
        >>> Empirical([[0.1], [-0.2]]).samples.shape
        (2, 1)
    """

    samples: Any = None

    def __post_init__(self) -> None:
        if self.samples is not None:
            samples = as_array(self.samples, "samples")
            samples = as_finite(samples[:, None] if samples.ndim == 1 else samples, "samples", (None, None))
            object.__setattr__(self, "samples", samples)


Source = Transitions | LinearModel
Noise = Gaussian | FiniteVariance | Empirical
ESTIMATED_GAUSSIAN = Gaussian()


def plant_names(source: Source) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the states and of the inputs, once the source is known to be within the stated limits."""
    if isinstance(source, LinearModel):
        source = Transitions(source.A[:0], source.B[:0], source.A[:0])
    elif not isinstance(source, Transitions):
        raise TypeError(f"source must be Transitions or a LinearModel, got {type(source).__name__}")
    check_size(len(source.state_names), len(source.action_names))
    return source.state_names, source.action_names


def full_covariance(covariance: Array, n: int) -> Array:
    """Return a stated covariance as an n-by-n matrix."""
    if covariance.shape not in ((), (n,), (n, n)):
        raise ValueError(f"the covariance must be {n} by {n} to match the plant, got shape {covariance.shape}")
    return covariance if covariance.ndim == 2 else np.eye(n) * covariance

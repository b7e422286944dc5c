"""The design problem about an equilibrium: a linear plant, limits and a disturbance, with no statistics left."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.geometry import analytic_centre, deepest_point
from safe_shield.core.limits import DESIGN_PADDING
from safe_shield.models.error_set import ErrorSet
from safe_shield.models.polytope.data_region import Limits
from safe_shield.models.polytope.regression import Fit

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Keep `Hx x + Hv v <= h` for `x' = A x + B v + w`, where `x` and `v` are measured from the equilibrium `point`.

    `v` spans the inputs that the data covers. Moving the equilibrium by `along @ p` lowers `h` by `Hp @ p`.
    """

    A: Array
    B: Array
    Hx: Array
    Hv: Array
    h: Array
    Hp: Array
    along: Array
    point: Array
    disturbance: ErrorSet
    contraction: float
    labels: tuple[str, ...]

    def moved(self, shift: Array) -> "ControlProblem":
        """Return the same problem about another equilibrium."""
        return replace(self, h=self.h - self.Hp @ shift, point=self.point + self.along @ shift)

    def coarsened(self) -> "ControlProblem":
        """Round to six digits. A search amplifies the last bits, in which the same data differs between units."""
        arrays: dict[str, Any] = {name: _coarse(getattr(self, name)) for name in ("B", "Hx", "Hv", "h", "Hp")}
        identity = np.eye(len(self.A))
        disturbance = ErrorSet(_coarse(self.disturbance.roots), _coarse(self.disturbance.segments))
        return replace(self, A=identity + _coarse(self.A - identity), disturbance=disturbance, **arrays)


def _coarse(array: Array) -> Array:
    unit = 2.0 ** (np.ceil(np.log2(1.3 * np.abs(array).max(initial=1e-100))) - 20)
    return np.round(array / unit) * unit + 0.0


def pose(fit: Fit, limits: Limits, disturbance: ErrorSet, drift: Array, rounding: Array, rate: float) -> ControlProblem:
    """Pose the problem about the equilibrium that is most central to the limits.

    The applied input may differ from the commanded one by `rounding`. `drift` is the centre of the noise.

    Raises:
        InfeasibleError: if no equilibrium lies strictly inside the limits.
    """
    n = len(fit.A)
    K0, E = fit.free_inputs()
    base, directions = _equilibria(fit, drift)
    on_inputs = limits.rows[:, n:]
    Hx, Hv = limits.rows[:, :n] + on_inputs @ K0, on_inputs @ E
    slack = limits.bounds - limits.rows @ base
    # A limit on a held input cannot be approached, so it only has to hold.
    needed = (np.abs(np.hstack([Hx, Hv])).max(axis=1) > _NEGLIGIBLE) | (slack < -_NEGLIGIBLE)
    slack = (slack - np.abs(on_inputs) @ rounding - DESIGN_PADDING)[needed]
    rows, labels = limits.rows[needed], tuple(np.array(limits.labels)[needed].tolist())
    start, depth, weights = deepest_point(rows @ directions, slack)
    if depth <= DESIGN_PADDING:
        binding = " and ".join(dict.fromkeys(labels[index] for index in np.flatnonzero(weights > _NEGLIGIBLE)))
        held = " Inputs that never moved in the data are held where they were: vary them too." if len(fit.held) else ""
        raise InfeasibleError(
            f"No equilibrium lies strictly inside the limits: the plant cannot rest within {binding}, which "
            f"it misses by {max(-depth, 0.0):.1%} of the half-range.{held}"
        )
    point = base + directions @ analytic_centre(rows @ directions, slack, start)
    along = directions @ directions.T
    return ControlProblem(
        A=fit.A + fit.B @ K0,
        B=fit.B @ E,
        Hx=Hx[needed],
        Hv=Hv[needed],
        h=slack - rows @ (point - base),
        Hp=rows @ along,
        along=along,
        point=point,
        disturbance=disturbance.plus(fit.B * rounding),
        contraction=rate - DESIGN_PADDING,
        labels=labels,
    )


def _equilibria(fit: Fit, drift: Array) -> tuple[Array, Array]:
    """Return one equilibrium that the data covers, and a basis for the way to all others."""
    rows = np.vstack([np.hstack([fit.A - np.eye(len(fit.A)), fit.B]), fit.held])
    targets = np.concatenate([-fit.c - drift, fit.held @ fit.mean])
    base = np.linalg.lstsq(rows, targets, rcond=1e-12)[0]
    if np.abs(rows @ base - targets).max() > _NEGLIGIBLE * (1 + np.abs(base).max()):
        raise InfeasibleError(
            "The plant has no equilibrium and cannot be stabilised: it drifts in a direction that no input acts on.",
            "More data, a larger risk or wider limits will not help; add an input, or leave the drifting state out.",
        )
    return base, null_space(rows, rcond=1e-12)

"""The arguments of a design, checked once and kept with its certificate."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array, as_finite
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.polytope import Polytope
from safe_shield.models.sources import Noise

# A command may overshoot the first or last discrete action by anything that still rounds to it.
_DISCRETE_OVERSHOOT = 0.999


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for. `single` says that actions are cast to float32; `refit` counts from 0.

    Unless `risk_stated`, the risk is only a wish, and a shield may carry the one that its log supports. `period` is the
    log's, and `linear` is the user's word that the plant is linear beyond the log. `refits_tried` counts later fits
    that spent their share of the confidence and were not kept.
    """

    safe_set: Polytope
    action_set: Polytope
    discrete: bool
    single: bool
    risk: float
    confidence: float
    contraction: float
    noise: Noise
    offset: bool
    max_facets: int
    refit: int = 0
    risk_stated: bool = True
    disturbance_set: Polytope | None = None
    disturbance_rate: Array | None = None
    period: float | None = None
    linear: bool = False
    refits_tried: int = 0

    @property
    def delta(self) -> float:
        """This fit's share of `1 - confidence`. The shares of the first fit and of all refits add up to one."""
        return (1 - self.confidence) / ((self.refit + 1) * (self.refit + 2))

    def command_set(self) -> Polytope:
        """Return the set that a command must stay in, rounding error included."""
        if not self.discrete:
            return self.action_set
        low, high = self.action_set.bounds()
        return Polytope.box(low - _DISCRETE_OVERSHOOT, high + _DISCRETE_OVERSHOOT)


def checked_bounds(polytope: Polytope, name: str, names: tuple[str, ...], *, flat: bool) -> tuple[Array, Array]:
    """Return the bounding box of a set that is not empty, and that has an interior unless `flat` allows none."""
    low, high = polytope.bounds()
    if (low > high).any():
        raise InfeasibleError(f"The {name} is empty: its limits contradict each other. Check their signs.")
    if not flat and (low == high).any():
        raise InfeasibleError(
            f"The {name} has an empty interior: it pins {names[np.argmax(low == high)]} to one value. Widen it."
        )
    return low, high


def as_contraction(value: float) -> float:
    """Return a contraction factor in (0, 1]."""
    if not 0 < as_finite(value, "contraction", ()) <= 1:
        raise ValueError(f"contraction must lie in (0, 1], got {value}")
    return float(value)

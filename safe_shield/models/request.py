"""The arguments of a design, checked once and kept with its certificate."""

from dataclasses import dataclass, replace

import numpy as np

from safe_shield.core.arrays import Array, as_finite
from safe_shield.core.budget import Budget
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.obstacles import Obstacle, StateLimits, axes_of
from safe_shield.core.polytope import Polytope
from safe_shield.core.sensors import HALF_SHIFT, NO_BOUND, Sensors
from safe_shield.core.ties import Ties
from safe_shield.models.sources import Noise

# A command may overshoot the first or last discrete action by anything that still rounds to it.
_DISCRETE_OVERSHOOT = 0.999
# In `action_rate`, this stands for no limit, as a file holds only finite numbers.
NO_RATE = 1e300


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for. `single` says that actions are cast to float32; `refit` counts from 0.

    Unless `risk_stated`, the risk is only a wish, and a shield may carry the one that its log supports. `period` is the
    log's, and `linear` is the user's word that the plant is linear beyond the log. `refits_tried` counts later fits
    that spent their share of the confidence and were not kept. A shield that is `exploring` serves only to collect
    data, and may use inputs well past the logged ones. With `sensors`, the limits here are those that the readings are
    kept within. With `tied`, that is the user's action set, and the sets here have its equalities eliminated. A `trial`
    asks only whether any shield exists, within its budget.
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
    action_rate: Array | None = None
    joint_set: Polytope | None = None
    avoid: tuple[Obstacle, ...] = ()
    exploring: bool = False
    sensors: Sensors | None = None
    tied: Polytope | None = None
    trial: Budget | None = None

    @property
    def limits(self) -> StateLimits:
        """The safe set, less its obstacles."""
        return StateLimits(self.safe_set, self.avoid)

    @property
    def stated_limits(self) -> StateLimits:
        """The limits as the user gave them."""
        sensors = self.sensors
        return self.limits if sensors is None else StateLimits(sensors.stated, sensors.enlarge(self.avoid, -1.0))

    @property
    def stated_joint_set(self) -> Polytope | None:
        """The limits on a state and its action together, as the user gave them."""
        return self.joint_set if self.sensors is None else self.joint_set and self.sensors.tighten(self.joint_set, -1.0)

    @property
    def stated_actions(self) -> Polytope:
        """The action set as the user gave it."""
        return self.tied or self.action_set

    def ties(self) -> Ties:
        """Return the actions that follow from the others. A design takes them to be held."""
        return Ties.of(self.tied or Polytope(np.zeros((0, self.action_set.dim)), []))

    def untied(self) -> "Request":
        """Return the request in terms of the free actions. A tied one keeps only its range."""
        if self.tied or self.discrete or not len((ties := Ties.of(self.action_set)).places):
            return self
        if np.isfinite(self.rates()[ties.places]).any():
            raise ValueError(
                f"The actions at {ties.places.tolist()} follow from the others by an equality, so they can have no "
                "action_rate of their own. Give them a rate of infinity."
            )
        free, tied = ties.eliminated(self.action_set), np.isin(range(self.action_set.dim), ties.places)
        ranges = Polytope.box(*np.where(tied, self.action_set.bounds(), [[-np.inf], [np.inf]]))
        free = Polytope(np.vstack([free.F, ranges.F]), np.append(free.g, ranges.g))
        joint_set = self.joint_set and ties.eliminated(self.joint_set)
        return replace(self, action_set=free, joint_set=joint_set, tied=self.action_set)

    def visible(self) -> Array:
        """Return the range in which each state's reading is not saturated, as a lower and an upper row."""
        visible = (self.sensors or Sensors.ideal(self.safe_set)).visible
        return np.where(np.abs(visible) < NO_BOUND, visible, [[-np.inf], [np.inf]])

    def offsets(self, *, logged: bool) -> Array:
        """Return how far each sensor's offset may lie from that in the log, or from none if the model is stated."""
        if self.sensors is None:
            return np.zeros(self.safe_set.dim)
        return self.sensors.error * (self.sensors.shift if logged else min(self.sensors.shift, HALF_SHIFT))

    def within_sight(self) -> Array:
        """Return the bounds of the safe set as two rows, with each that is finite cut to the visible range."""
        bounds = np.array(self.safe_set.bounds())
        return np.where(np.isfinite(bounds), np.clip(bounds, *self.visible()), bounds)

    def sees(self, readings: Array) -> Array:
        """Say which rows hold no saturated reading."""
        return np.ones(len(readings), bool) if self.sensors is None else ~self.sensors.saturated(readings)

    def unwrap(self, readings: Array) -> Array:
        """Return rows of readings with each that wraps brought near its limits."""
        return readings if self.sensors is None else self.sensors.unwrap(readings)

    def fenced_states(self) -> Array:
        """Say which states an obstacle or the joint set bears on."""
        n = self.safe_set.dim
        fenced = np.zeros(n, bool) if self.joint_set is None else np.array(self.joint_set.F[:, :n].any(axis=0))
        fenced[[axis for obstacle in self.avoid for axis in axes_of(obstacle, n)]] = True
        return fenced

    def disturbance_frame(self) -> tuple[Array, Array]:
        """Return the middle and half the width of each disturbance's range."""
        low, high = np.zeros((2, 0)) if self.disturbance_set is None else self.disturbance_set.bounds()
        return (low + high) / 2, (high - low) / 2

    def rates(self) -> Array:
        """Return the largest change per step of each action, infinite where there is no limit."""
        if self.action_rate is None:
            return np.full(self.action_set.dim, np.inf)
        return np.where(self.action_rate < NO_RATE, self.action_rate, np.inf)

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
        raise InfeasibleError(
            f"The {name} is empty: its limits contradict each other.",
            "Check their signs.",
        )
    if not flat and (low == high).any():
        raise InfeasibleError(
            f"The {name} has an empty interior: it pins {names[np.argmax(low == high)]} to one value.",
            "Widen it.",
        )
    return low, high


def as_contraction(value: float) -> float:
    """Return a contraction factor in (0, 1]."""
    if not 0 < as_finite(value, "contraction", ()) <= 1:
        raise ValueError(f"contraction must lie in (0, 1], got {value}")
    return float(value)

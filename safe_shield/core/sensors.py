"""What is known of the sensors: how far they may err, where they saturate, and which readings wrap."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import Ball, Obstacle, StateLimits, axes_of
from safe_shield.core.polytope import Polytope

# In `Sensors.visible`, this stands for no bound, as a file holds only finite numbers.
NO_BOUND = 1e300
# Values of `Sensors.shift`. A log may have been taken with one extreme of the offset, and the plant run with the other.
ANY_SHIFT = 2.0
HALF_SHIFT = 1.0


@dataclass(frozen=True, eq=False)
class Sensors:
    """One entry for each state, in the user's units.

    Attributes:
        stated: the safe set as the user gave it. The shield keeps the readings within `tighten(stated)`.
        error: the most that a reading differs from the true value.
        visible: the range within which a reading is not saturated, as a lower and an upper row.
        period, centre: a reading with a period above 0 is moved by whole periods to within half a period of `centre`.
        glitches: the user's word that a reading which jumps away and back is the sensor's fault, and not the plant's.
        shift: the margins cover a steady offset that differs from the log's by this many times `error`. It is 0 in a
            shield from before they did.
    """

    stated: Polytope
    error: Array
    visible: Array
    period: Array
    centre: Array
    glitches: bool = False
    shift: float = 0.0

    @classmethod
    def ideal(cls, safe_set: Polytope) -> "Sensors":
        """Return sensors that neither err, saturate nor wrap."""
        zeros = np.zeros(safe_set.dim)
        return cls(safe_set, zeros, np.outer([-NO_BOUND, NO_BOUND], zeros + 1), zeros, zeros)

    def unwrap(self, readings: Array) -> Array:
        """Return rows of readings with each that wraps brought near its limits. Further columns stay as they are."""
        if not (wraps := np.flatnonzero(self.period)).size:
            return readings
        found, period = readings.astype(np.float64), self.period[wraps]
        with np.errstate(invalid="ignore"):
            turns = np.floor((found[:, wraps] - self.centre[wraps]) / period + 0.5)
            # A reading that is further off than its own range allows is a fault, and must not be made to look sound.
            found[:, wraps] -= period * turns * (np.abs(turns) <= 1)
        return found

    def saturated(self, readings: Array) -> Array:
        """Say which rows hold a reading at or past a sensor's bound."""
        own = readings[:, : len(self.error)]
        return np.asarray(((own < self.visible[0]) | (own > self.visible[1])).any(axis=1))

    def tighten(self, polytope: Polytope, sign: float = 1.0) -> Polytope:
        """Return the readings for which the true state is surely in the set. Actions may follow the states."""
        return Polytope(polytope.F, polytope.g - sign * np.abs(polytope.F[:, : len(self.error)]) @ self.error)

    def enlarge(self, obstacles: tuple[Obstacle, ...], sign: float = 1.0) -> tuple[Obstacle, ...]:
        """Return obstacles that hold every reading for which the true state may be in one of these."""

        def enlarged(each: Obstacle) -> Obstacle:
            if isinstance(each, Polytope):
                return self.tighten(each, -sign)
            extra = float(np.linalg.norm(self.error[axes_of(each, len(self.error))]))
            return Ball(each.centre, each.radius + sign * extra, axes=each.axes)

        return tuple(map(enlarged, obstacles))

    def as_stated(self, kept: StateLimits) -> StateLimits:
        """Return the user's limits, given those that the readings are kept within."""
        return StateLimits(self.tighten(kept.safe_set, -1.0), self.enlarge(kept.avoid, -1.0))

"""The limits that a plan checks on a box of signals: walls, obstacles, and limits that mix states and inputs."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.core.obstacles import Ball, Obstacle, StateLimits, axes_of
from safe_shield.core.polytope import Polytope

# An input that yields to a joint limit stays this far inside it, so that rounding cannot fail the check.
_JOINT_SPARE = 1e-6


@dataclass(frozen=True, eq=False)
class Fences:
    """What `fences.h` reads. Each row is over a kernel's scaled signals: those of the state, then the inputs.

    Attributes:
        walls, joints: rows that must stay below the bound in their last column; the joints involve inputs.
        balls: the user's unit of each signal (0 where it does not count), the centre, and the radius.
        faces: rows and bounds like the walls, then 1 on the last row of each obstacle. One row of each must hold.
    """

    walls: Array
    joints: Array
    balls: Array
    faces: Array

    @property
    def count(self) -> int:
        """The number of rows of all kinds."""
        return len(self.walls) + len(self.joints) + len(self.balls) + len(self.faces)

    def states_clear(self, values: Array, margins: Array) -> Array:
        """Say for each row whether all signals within `margins` of `values` keep the walls and miss the obstacles."""
        clear, width = (_slack(self.walls, values, margins) >= 0).all(axis=1), values.shape[1]
        for ball in self.balls:
            gaps = ball[:width] * np.maximum(np.abs(values - ball[width:-1]) - margins, 0)
            clear &= (gaps**2).sum(axis=1) > ball[-1] ** 2
        for faces in np.split(self.faces[:, :-1], np.flatnonzero(self.faces[:, -1]) + 1)[:-1]:
            clear &= (_slack(faces, values, margins) > 0).any(axis=1)
        return np.asarray(clear)

    def joints_clear(self, values: Array, margins: Array) -> Array:
        """Say the same of the limits that mix states and inputs."""
        return np.asarray((_slack(self.joints, values, margins) >= 0).all(axis=1))

    def yield_to_joints(self, values: Array, margins: Array, at: int, low: Array, high: Array) -> None:
        """Move the input `values[:, at]`, within `low` and `high`, as far as the joint limits demand."""
        for row in self.joints[self.joints[:, at] != 0]:
            left = _slack(row[None], values, margins)[:, 0]
            moved = np.minimum(np.maximum(values[:, at] + (left - _JOINT_SPARE) / row[at], low), high)
            values[:, at] = np.where(left < 0, moved, values[:, at])


def _slack(rows: Array, values: Array, margins: Array) -> Array:
    return rows[:, -1] - values @ rows[:, :-1].T - margins @ np.abs(rows[:, :-1]).T


def lay_fences(
    walls: Array, joint_set: Polytope | None, avoid: tuple[Obstacle, ...], units: Array, zero: Array, states: int
) -> Fences:
    """Scale the limits, given that a state followed by an action is `zero + units @ signals`. `walls` are scaled."""
    width, balls, faces = units.shape[1], [], list[Array]()
    for obstacle in avoid:
        if isinstance(obstacle, Ball):
            axes = axes_of(obstacle, states)
            centre = np.linalg.pinv(units[axes]) @ (obstacle.centre - zero[axes])
            balls.append(np.concatenate([np.abs(units[axes]).sum(axis=0), centre, [obstacle.radius]]))
        else:
            rows = -scaled_rows(obstacle, units[:states], zero[:states])
            faces.extend(np.column_stack([rows, np.arange(len(rows)) == len(rows) - 1]))
    joints = np.zeros((0, width + 1)) if joint_set is None else scaled_rows(joint_set, units, zero)
    return Fences(walls, joints, np.reshape(balls, (-1, 2 * width + 1)), np.reshape(faces, (-1, width + 2)))


def scaled_rows(polytope: Polytope, units: Array, zero: Array) -> Array:
    """Return the facets over the signals, as rows of unit length with their bounds in a last column."""
    rows = np.column_stack([polytope.F @ units, polytope.g - polytope.F @ zero])
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)


def check_modelled(limits: StateLimits, learned: Polytope, modelled: tuple[int, ...], names: tuple[str, ...]) -> None:
    """Refuse new limits on a state that the shield does not predict."""
    rows, known = (np.column_stack([each.F, each.g]) for each in (limits.safe_set, learned))
    new = rows[~(rows[:, None] == known).all(axis=2).any(axis=1), :-1]
    used = {*np.flatnonzero(new.any(axis=0)), *(axis for each in limits.avoid for axis in axes_of(each, learned.dim))}
    if missing := sorted(used - set(modelled)):
        raise InfeasibleError(
            f"The shield does not predict {', '.join(names[index] for index in missing)}, so it cannot keep new "
            "limits there.",
            "Learn it again with a limit on each state that later limits will bear on.",
        )


class NoEquilibriumError(InfeasibleError):
    """A backup exists, but the limits leave it nowhere to rest."""


def no_equilibrium(limits: StateLimits) -> InfeasibleError:
    """Say that no plan has anywhere to end."""
    if limits.avoid:
        return NoEquilibriumError(
            "The obstacles and limits cover every equilibrium, or leave none room for its margins, so no plan has "
            "anywhere to end.",
            "Shrink or move an obstacle, or widen the limits.",
        )
    return NoEquilibriumError(
        "No equilibrium lies far enough inside these limits, and near enough to the log, so no plan has anywhere to "
        "end.",
        "Widen the limits, or move them to where the plant can rest.",
    )

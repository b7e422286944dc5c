"""Equalities among the actions, such as shares that add up to 1."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.core.polytope import Polytope

# Two unit rows that cancel to within this are the two sides of an equality.
_OPPOSITE = 1e-12


def equalities(action_set: Polytope) -> Array:
    """Return the unit rows `(f, g)` of each `f @ action = g` that the set demands of several actions."""
    mixed = np.count_nonzero(action_set.F, axis=1) > 1
    planes = np.column_stack([action_set.F, action_set.g])[mixed] / np.linalg.norm(action_set.F[mixed], axis=1)[:, None]
    return np.asarray(planes[(np.abs(planes[:, None] + planes).max(axis=2, initial=0.0) < _OPPOSITE).any(axis=1)])


@dataclass(frozen=True, eq=False)
class Ties:
    """The actions at `places` follow from the others: each is its row of `rows` times `(action, 1)`."""

    places: Array
    rows: Array

    @classmethod
    def of(cls, action_set: Polytope) -> "Ties":
        """Solve each equality for the action that weighs most in it, or the last of those, by Gauss and Jordan."""
        planes, places, rows = equalities(action_set), [], np.zeros((0, action_set.dim + 1))
        planes[:, -1] *= -1
        while len(planes := planes[np.abs(planes[:, :-1]).max(axis=1, initial=0.0) > RANK_TOLERANCE]):
            places.append(place := action_set.dim - 1 - int(np.abs(planes[0, -2::-1]).round(9).argmax()))
            pivot = planes[0] / planes[0, place]
            planes, rows = (each - np.outer(each[:, place], pivot) for each in (planes, rows))
            rows = np.vstack([rows, pivot])
        return cls(np.array(places, int), np.eye(action_set.dim + 1)[places] - rows)

    def applied(self, actions: Array) -> Array:
        """Return actions in which the tied ones follow from the others."""
        actions = np.array(actions, np.float64)
        actions[..., self.places] = actions @ self.rows[:, :-1].T + self.rows[:, -1]
        return actions

    def eliminated(self, limits: Polytope) -> Polytope:
        """Return limits whose last columns are the action, in terms of the actions that are not tied."""
        rows, first = np.column_stack([limits.F, -limits.g]), limits.dim + 1 - self.rows.shape[1]
        rows[:, first:] += rows[:, first + self.places] @ (self.rows - np.eye(self.rows.shape[1])[self.places])
        rows[np.abs(rows) < RANK_TOLERANCE * np.abs(limits.F).max(axis=1, keepdims=True)] = 0.0
        kept = rows[:, :-1].any(axis=1) | (rows[:, -1] > 0)
        return Polytope(rows[kept, :-1], -rows[kept, -1])

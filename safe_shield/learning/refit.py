"""Learning a better shield from the steps that ran under the current one."""

from dataclasses import dataclass, replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldError
from safe_shield.data.transitions import Transitions, join
from safe_shield.learning.polytope import design
from safe_shield.runtime.shield import Shield

_WORTH_SWAPPING = 1.01


class Memory:
    """The latest applied transitions, in a ring of fixed size."""

    def __init__(self, capacity: int, n: int, m: int) -> None:
        self._arrays = [np.zeros((capacity, width)) for width in (n, m, n)]
        self._capacity, self._next, self.count = capacity, 0, 0

    def add(self, states: Array, actions: Array, next_states: Array) -> None:
        """Append rows, overwriting the oldest."""
        start, end = self._next, self._next + len(states)
        if end <= self._capacity:
            first, second, third = self._arrays
            first[start:end], second[start:end], third[start:end] = states, actions, next_states
        elif self._capacity:
            for array, rows in zip(self._arrays, (states, actions, next_states), strict=True):
                array[np.arange(start, end)[-self._capacity :] % self._capacity] = rows[-self._capacity :]
        self._next, self.count = end % max(self._capacity, 1), min(self.count + len(states), self._capacity)

    def latest(self, count: int) -> list[Array]:
        """Return up to `count` of the newest rows that are finite, oldest first."""
        rows = np.arange(self._next - min(count, self.count), self._next)
        arrays = [array[rows] for array in self._arrays]
        finite = np.isfinite(np.hstack(arrays)).all(axis=1)
        return [array[finite] for array in arrays]


@dataclass(frozen=True)
class RefitResult:
    """The outcome of a refit. It is true if the new shield was swapped in."""

    swapped: bool
    reason: str

    def __bool__(self) -> bool:
        return self.swapped


def remembered(shield: Shield, memory: Memory, count: int) -> Transitions:
    """Return the newest rows of the memory, labelled like the shield's own data."""
    certificate, (states, actions, next_states) = shield.certificate, memory.latest(count)
    names = {"state_names": certificate.state_names, "action_names": certificate.action_names}
    return Transitions(states, actions, next_states, **names, transforms=certificate.transforms)  # type: ignore[arg-type]


def propose(
    shield: Shield, data: Transitions, earlier: Transitions | None, states: Array, attempt: int, *, discredited: bool
) -> tuple[Shield, RefitResult]:
    """Return a new shield if it is certified, better and holds `states`; otherwise the old one.

    A shield that the alarm has `discredited` is beaten by any that is certified.
    """
    old = shield.certificate
    if earlier is not None:
        data = join([data[:0], old.stacking.stack(earlier), data])
    try:
        new = Shield(design(data, replace(old.request, refit=attempt), old.stacking))
    except ShieldError as error:
        return shield, RefitResult(False, f"no new shield is certified: {error}")
    growth = new.certificate.volume / old.volume
    if len(new.certificate.fit.held) > len(old.fit.held):
        return shield, RefitResult(False, "the inputs did not vary on their own in the new data")
    if growth < _WORTH_SWAPPING and not discredited and len(new.certificate.fit.held) == len(old.fit.held):
        return shield, RefitResult(False, f"the new set is no better: it has {growth:.3g} times the volume")
    if not new.certified_set.contains(states).all():
        return shield, RefitResult(False, "the new set does not hold the current state")
    return new, RefitResult(True, f"the new set has {growth:.3g} times the volume")

"""Past outputs and inputs, stacked into the state, for plants whose state is not fully measured."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.polytope import Polytope
from safe_shield.data.transitions import Transitions


@dataclass(frozen=True)
class Stacking:
    """The layout `(y[t], y[t-1], u[t-1], ..., y[t-depth], u[t-depth])`.

    Only the inputs listed in `inputs` are stacked: the past of one that never moved says nothing.
    """

    outputs: int
    depth: int
    inputs: tuple[int, ...]

    @property
    def size(self) -> int:
        """The length of a stacked state."""
        return self.outputs + self.depth * (self.outputs + len(self.inputs))

    def at_rest(self, outputs: Array, action: Array) -> Array:
        """Return stacked states for plants that have rested at `outputs` under `action`."""
        held = np.broadcast_to(action[list(self.inputs)], (len(outputs), len(self.inputs)))
        return np.hstack([outputs, *[outputs, held] * self.depth])

    def advance(self, stacked: Array, actions: Array, outputs: Array) -> Array:
        """Return the stacked states after one step."""
        if self.depth == 0:
            return outputs
        newest, older = stacked[:, : self.outputs], stacked[:, self.outputs :]
        return np.hstack([outputs, newest, actions[:, list(self.inputs)], older])[:, : self.size]

    def stack(self, data: Transitions) -> Transitions:
        """Return the stacked transitions of a log, never reaching across the start of a chain."""
        if self.depth == 0:
            return data
        rows = np.flatnonzero(chain_positions(data.starts) >= self.depth)
        if not len(rows):
            raise DataError(f"history={self.depth} needs runs of {self.depth + 1} consecutive samples; there are none.")
        blocks, names = [data.states[rows]], list(data.state_names)
        for lag in range(1, self.depth + 1):
            blocks += [data.states[rows - lag], data.actions[rows - lag][:, list(self.inputs)]]
            names += [f"{name}[t-{lag}]" for name in (*data.state_names, *(data.action_names[i] for i in self.inputs))]
        states = np.hstack(blocks)
        return Transitions(
            states,
            data.actions[rows],
            self.advance(states, data.actions[rows], data.next_states[rows]),
            starts=np.diff(rows, prepend=-2) != 1,
            state_names=names,
            action_names=data.action_names,
            transforms=data.wrappers,
        )

    def lift(self, safe_set: Polytope) -> Polytope:
        """Return the safe set over stacked states: it limits the newest outputs alone."""
        return Polytope(np.pad(safe_set.F, ((0, 0), (0, self.size - self.outputs))), safe_set.g)


def chain_positions(starts: Array) -> Array:
    """Return, for each row, how many rows of its chain precede it."""
    rows = np.arange(len(starts))
    return rows - np.maximum.accumulate(np.where(starts, rows, 0))

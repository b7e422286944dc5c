"""The memory of a plant whose state is not fully measured: first-order filters of past outputs and inputs.

A filter with pole `a` follows `f' = a f + (1 - a) source`, so a pole of 0 is a plain lag. See "The model" in
docs/plan.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from safe_shield.core.arrays import Array
from safe_shield.data.history import chain_positions

# A filter has settled when this share of its starting value is left.
_SETTLED = 0.01


@dataclass(frozen=True)
class Filters:
    """The layout of the state `s`: the outputs, `delay` plain lags of the inputs, then `depth` stages of filters.

    Each stage filters the outputs and the inputs of the stage before; the first takes the outputs and the oldest lag.
    `inputs` counts measured disturbances too. The regressors are `s` followed by the present inputs.
    """

    outputs: int
    inputs: int
    pole: float
    depth: int
    delay: int

    @property
    def size(self) -> int:
        """The length of the state."""
        return self.outputs + self.delay * self.inputs + self.depth * (self.outputs + self.inputs)

    @property
    def settling(self) -> int:
        """The number of steps after which the memory no longer depends on how it began."""
        if self.depth == 0 or self.pole == 0:
            return self.delay + self.depth
        return self.delay + self.depth + int(np.ceil(special.nbdtrik(1 - _SETTLED, self.depth, 1 - self.pole)))

    @cached_property
    def wiring(self) -> tuple[Array, Array]:
        """For each entry of the state after the outputs: its pole, and the regressor that feeds it."""
        outputs, inputs, sources = np.arange(self.outputs), self.size + np.arange(self.inputs), []
        for _ in range(self.delay):
            sources += inputs.tolist()
            inputs = self.outputs + np.arange(len(sources) - self.inputs, len(sources))
        stage = np.concatenate([outputs, inputs])
        for _ in range(self.depth):
            sources += stage.tolist()
            stage = self.outputs + np.arange(len(sources) - len(stage), len(sources))
        return self.pole * (np.arange(len(sources)) >= self.delay * self.inputs), np.array(sources, dtype=int)

    def described(self) -> str:
        """Return what the memory is for, as clauses for a certificate's summary."""
        tracked = f"; hidden states and sensor noise are tracked over about {self.settling} steps"
        return f"; inputs act over {self.delay + 1} steps" * (self.delay > 0) + tracked * (self.depth > 0)

    def transition(self) -> Array:
        """Return the matrix that takes the regressors to the next state, with zeros in the rows of the outputs."""
        matrix, rows = np.zeros((self.size, self.size + self.inputs)), np.arange(self.outputs, self.size)
        poles, sources = self.wiring
        matrix[rows, rows] = poles
        matrix[rows, sources] = 1 - poles
        return matrix

    def origins(self) -> tuple[Array, Array]:
        """Return, for each regressor, the signal that it is a past value of (outputs first), and its mean age."""
        signals = np.concatenate([np.arange(self.size), self.outputs + np.arange(self.inputs)])
        ages = np.zeros(len(signals))
        for row, (pole, source) in enumerate(zip(*self.wiring, strict=True), self.outputs):
            signals[row], ages[row] = signals[source], ages[source] + 1 / (1 - pole)
        return signals, ages

    def remembered_outputs(self) -> Array:
        """Return, for each entry of the state after the outputs, the output that it is a past value of, or -1."""
        signals = self.origins()[0][self.outputs : self.size]
        return np.where(signals < self.outputs, signals, -1)

    def absolute(self) -> Array:
        """Return the matrix that gives the regressors from ones in which each past output is less the present one."""
        matrix, outputs = np.eye(self.size + self.inputs), self.remembered_outputs()
        matrix[self.outputs + np.flatnonzero(outputs >= 0), outputs[outputs >= 0]] = 1.0
        return matrix

    def entering(self) -> Array:
        """Return what a change of each output does to a state of that relative form."""
        return np.asarray(2 * np.eye(self.size, self.outputs) - self.absolute()[: self.size, : self.outputs]).T

    def regressors(self, outputs: Array, inputs: Array, starts: Array) -> Array:
        """Run the filters over a log. Each chain begins as if its first sample had always held."""
        from scipy.signal import lfilter  # Slow to import, and only needed for learning.

        columns = np.empty((self.size + self.inputs, len(outputs)))
        columns[: self.outputs], columns[self.size :] = outputs.T, inputs.T
        positions = chain_positions(starts)
        first, left = np.arange(len(outputs)) - positions, {pole: pole**positions for pole in (0.0, self.pole)}
        for row, (pole, source) in enumerate(zip(*self.wiring, strict=True), self.outputs):
            running = lfilter([0.0, 1 - pole], [1.0, -pole], columns[source])
            columns[row] = running + left[pole] * (columns[source] - running)[first]
        return columns.T

"""The critic and the backup of a critic shield. See "The method" in docs/critic.md.

A *margin* is how far a limited quantity is past its limit, in units that make it about -1 at rest. An *event* is a
violation that has no margin, such as a cost or a fall. Actions are scaled to the range from -1 to 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.critic.hidden_margin import HiddenMargin

# Twice this width costs three times the time, and did no better.
CRITIC_WIDTH = 64
FORMAT_3_WIDTH = 128
BACKUP_WIDTH = 64
# Margins and standardised states are clipped, so that far values do not swamp those near a limit.
LOWEST_MARGIN = -1.5
HIGHEST_MARGIN = 1.0
FARTHEST_STATE = 8.0
# The error of the mean is taken to lie between exp(-5) and 1.
LOWEST_LOG_SCALE = -5.0
# So many logits of the events weigh as much as a margin of 1.
LOGITS_PER_MARGIN = 4.0
# The backup's tanh never reaches 1, so this stands for it.
_NEARLY_ONE = 0.96
# Enough to break a tie between discrete actions.
_PREFERENCE = 1e-3

Layers = list[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Networks:
    """Two perceptrons with two hidden layers each, and the scaling of their inputs.

    Both take the standardised state, the present margins, and 1 if those are known. The critic also takes the action.
    For discrete actions it has outputs for each of them instead, and the backup is the action that it rates best.

    Attributes:
        actions: the length of an action, or the number of discrete actions.
        offset, spread: the mean and the standard deviation of each state.
        units: the size of a margin of 1, for each limited quantity.
        critic, backup: all weights in single precision: layer by layer, a row for each input and then the bias.
        hidden: the last of the margins, which shields of format 3 lack.
        width: that of the critic's hidden layers.
    """

    actions: int
    discrete: bool
    offset: Array
    spread: Array
    units: Array
    critic: Array
    backup: Array
    hidden: HiddenMargin | None = None
    width: int = FORMAT_3_WIDTH

    @classmethod
    def untrained(cls, states: int, sides: int, actions: int, discrete: bool, rng: np.random.Generator) -> "Networks":
        """Return random hidden layers and last layers of zero."""
        empty = np.zeros(0, np.float32)
        shell = cls(actions, discrete, np.zeros(states), np.ones(states), np.ones(sides + 1), empty, empty)
        shell = replace(shell, width=CRITIC_WIDTH)
        critic, backup = (random_weights(sizes, rng) for sizes in shell.sizes)
        return replace(shell, critic=critic, backup=backup, hidden=HiddenMargin.unknown(states))

    def prefer(self, action: Array, reach: float) -> None:
        """Make a scaled action the backup's, in networks that are untrained."""
        if self.discrete:
            self.critic[-self.actions * self.heads :].reshape(self.actions, -1)[int(action[0])] = -_PREFERENCE
        else:
            self.backup[-self.actions :] = outputs_for(action, np.zeros(self.actions), reach)

    def prepare(self, gains: Array) -> None:
        """Ready untrained networks for continuous actions, which the critic is to resolve so many times more finely."""
        layers_of(self.critic, self.sizes[0])[0][0][-self.actions :] *= gains[:, None]
        self.backup[-self.actions :] = 0  # The resting action may lie at the end of a range, where tanh is flat.

    @property
    def sides(self) -> int:
        """The number of margins that are read from the env."""
        return len(self.units) - (self.hidden is not None)

    def extend(self, states: Array, excess: Array) -> Array:
        """Return the excess for each margin, from that over each side of the limits."""
        return excess if self.hidden is None else self.hidden.extend(states, excess)

    @property
    def heads(self) -> int:
        """The number of the critic's outputs for one action."""
        return 1 + 2 * len(self.units)

    def split(self, heads: Any) -> tuple[Any, Any, Any]:
        """Return the logit of the events to come; how far each margin will rise; and the logit of each one's error."""
        return heads[..., 0], heads[..., 1 : 1 + len(self.units)], heads[..., 1 + len(self.units) :]

    @cached_property
    def sizes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The widths of the critic's layers and of the backup's, from the input to the output."""
        inputs = len(self.offset) + len(self.units) + 1
        if self.discrete:
            return (inputs, self.width, self.width, self.heads * self.actions), ()
        critic = inputs + self.actions, self.width, self.width, self.heads
        return critic, (inputs, BACKUP_WIDTH, BACKUP_WIDTH, self.actions)

    def standardised(self, states: Array) -> Array:
        """Return states as the networks take them. One that is missing or infinite is taken to be at its mean."""
        scaled = np.where(np.isfinite(states), (states - self.offset) / self.spread, 0.0)
        return scaled.clip(-FARTHEST_STATE, FARTHEST_STATE).astype(np.float32)

    def features(self, states: Array, excess: Array) -> tuple[Array, Array]:
        """Return the networks' inputs, and the margins, or 0 for unknown ones. `excess` is unscaled, NaN if unknown."""
        known = ~np.isnan(excess[:, :1]).any(axis=1, keepdims=True)
        margins = np.where(known, np.clip(excess / self.units, LOWEST_MARGIN, HIGHEST_MARGIN), 0.0)
        inputs = np.concatenate([self.standardised(states), margins, known], axis=1, dtype=np.float32)
        return inputs, margins.astype(np.float32)

    def rate(self, inputs: Array) -> Array:
        """Return the critic's outputs."""
        return _forward(layers_of(self.critic, self.sizes[0]), inputs)

    def back_up(self, features: Array) -> Array:
        """Return the backup's output, which `tanh` turns into a step from the resting action."""
        return _forward(layers_of(self.backup, self.sizes[1]), features)


def outputs_for(actions: Array, centre: Array, reach: float) -> Array:
    """Return the outputs with which the backup would give these scaled actions."""
    return np.asarray(np.arctanh(((actions - centre) / reach).clip(-_NEARLY_ONE, _NEARLY_ONE)))


def random_weights(sizes: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Return a perceptron with random hidden layers, whose output is zero."""
    weights = np.zeros(weight_count(sizes), np.float32)
    for matrix, _ in layers_of(weights, sizes)[:-1]:
        matrix[...] = rng.standard_normal(matrix.shape) / np.sqrt(len(matrix))
    return weights


def weight_count(sizes: tuple[int, ...]) -> int:
    """Return the number of weights and biases of a perceptron."""
    return sum((inputs + 1) * outputs for inputs, outputs in pairwise(sizes))


def layers_of(weights: Array, sizes: tuple[int, ...]) -> Layers:
    """Return views of each layer's matrix and bias."""
    found, at = [], 0
    for inputs, outputs in pairwise(sizes):
        block = weights[at : (at := at + (inputs + 1) * outputs)].reshape(inputs + 1, outputs)
        found.append((block[:-1], block[-1]))
    return found


def _forward(layers: Layers, values: Array) -> Array:
    """The activation is the hard swish: smooth enough to fit dynamics closely, and cheap in C."""
    for matrix, bias in layers[:-1]:
        values = values @ matrix + bias
        values = values * np.clip(values + 3, 0, 6) / 6
    return np.asarray(values @ layers[-1][0] + layers[-1][1])

"""A network under torch's AdamW, whose state is held in NumPy arrays."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional
from torch.optim.adamw import adamw

from safe_shield.core.arrays import Array
from safe_shield.models.critic.networks import layers_of

# Adam forgets the gradients' size faster than usual, as the targets keep moving.
_BETAS = (0.9, 0.99)
# The step size falls as one over the root of the steps, once there have been about so many.
_STEADY_STEPS = 1000
# Gradients through the rollout of an unstable plant can be huge, and would stall Adam for long.
_LARGEST_GRADIENT = 5.0


@dataclass
class Weights:
    """A perceptron's weights, with Adam's two moments and its count of steps."""

    values: Array
    sizes: tuple[int, ...]
    moments: Array
    steps: Array

    @classmethod
    def of(cls, values: Array, sizes: tuple[int, ...]) -> "Weights":
        """Begin to train `values` in place."""
        return cls(values, sizes, np.zeros((2, len(values)), np.float32), np.zeros((), np.float32))


class Perceptron:
    """Its tensors share their memory with `weights`, and so with the arrays that the kernel reads."""

    def __init__(self, weights: Weights, rate: float, decay: float) -> None:
        self._rate = rate
        self._decay = decay
        self._moments = torch.from_numpy(weights.moments)
        self._steps = torch.from_numpy(weights.steps)
        self.flat = torch.from_numpy(weights.values)
        self._fixed = [torch.from_numpy(part) for layer in layers_of(weights.values, weights.sizes) for part in layer]
        self._free = [part.detach().requires_grad_() for part in self._fixed]

    def __call__(self, values: torch.Tensor, *, learning: bool = False) -> torch.Tensor:
        parts = self._free if learning else self._fixed
        values = functional.hardswish(torch.addmm(parts[1], values, parts[0]))
        values = functional.hardswish(torch.addmm(parts[3], values, parts[2]))
        return torch.addmm(parts[5], values, parts[4])

    def descend(self, loss: torch.Tensor, pace: float = 1.0) -> None:
        """Take one step down a loss that was computed with `learning`."""
        gradient = torch.cat([part.reshape(-1) for part in torch.autograd.grad(loss, self._free)])
        gradient /= max(float(gradient.norm()) / _LARGEST_GRADIENT, 1.0)
        adamw(
            [self.flat],
            [gradient],
            [self._moments[0]],
            [self._moments[1]],
            [],
            [self._steps],
            fused=True,
            amsgrad=False,
            beta1=_BETAS[0],
            beta2=_BETAS[1],
            lr=pace * self._rate / (1 + float(self._steps) / _STEADY_STEPS) ** 0.5,
            weight_decay=self._decay,
            eps=1e-8,
            maximize=False,
        )

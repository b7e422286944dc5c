"""Noise families, each with mean 0 and variance 1."""

from collections.abc import Callable

import numpy as np

from safe_shield.core.arrays import Array

_STUDENT_DEGREES = 4

FAMILIES: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "gaussian": lambda rng, size: rng.standard_normal(size),
    "laplace": lambda rng, size: rng.laplace(scale=0.5**0.5, size=size),
    "student_t": lambda rng, size: rng.standard_t(_STUDENT_DEGREES, size) * (1 - 2 / _STUDENT_DEGREES) ** 0.5,
    "uniform": lambda rng, size: rng.uniform(-(3**0.5), 3**0.5, size),
    "skewed": lambda rng, size: rng.standard_exponential(size) - 1.0,
}

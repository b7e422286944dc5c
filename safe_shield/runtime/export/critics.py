"""The C of a frozen critic. Its networks are of single precision in any case."""

import numpy as np

from safe_shield.runtime.critic.engine import CriticEngine
from safe_shield.runtime.export.source import FUNCTION, Source

# A step rates at most so many actions, and one more for each axis.
_RATINGS = 9
# Each product loads and stores its sum, where a plan keeps that in a register.
_INSTRUCTIONS_PER_MULTIPLY_ADD = 8.0


def critic_source(engine: CriticEngine, *, single: bool) -> Source:
    """Return the C of a critic. It has no model, so its test vectors wander about the states that it learned from."""
    networks = engine.filter
    own, rng = networks.networks, np.random.default_rng(0)
    (inputs, width, *_), margins = own.sizes[0], len(own.units)
    rating = len(own.critic) - (inputs - own.actions) * width + 8 * width + 2 * FUNCTION * margins
    return Source(
        headers=("critic/search.h", "export/no_model.h"),
        step="export/critic_step.h",
        arrays={"frame": networks.frame, "critic": own.critic, "backup": own.backup},
        kept=1,
        work=1,
        multiply_adds=(_RATINGS + own.actions) * rating
        + inputs * width
        + len(own.backup)
        + FUNCTION * own.actions * (1 + 2 * margins),
        engine=engine,
        plant=lambda *_: own.offset + own.spread * rng.standard_normal((1, len(own.offset))),
        constants={"MARGINS": margins, "CHOICES": own.actions * own.discrete},
        instructions_per_multiply_add=_INSTRUCTIONS_PER_MULTIPLY_ADD,
    )

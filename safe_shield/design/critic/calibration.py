"""How far a learned shield keeps from the limits follows from how well it has kept to its level."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.models.critic.settings import Settings

# An overshoot is forgotten over at least and at most so many steps.
_MEMORY_STEPS = (2000, 60_000)
# It is forgotten only as far as the agent tests the level: in full if this share of the steps is corrected.
_TESTING_SHARE = 0.05
# Each step past the level widens the buffer by at most this much, so one stray step costs little room.
_WIDENING = 0.04
# The tightening rises from 0 to 1 with so many runs of violations beyond those that the ceiling allows.
_ONSETS_TO_TIGHTEST = 200


def calibrate(settings: Settings, margins: Array, steps: int, corrected: float, onsets: float, risk: float) -> None:
    """Move the buffer and the tightening.

    Args:
        margins: the highest margin after each step of an episode that the shield has had in hand.
        steps, corrected, onsets: how many steps count, how many of those were corrected, and began a run of violations.
    """
    hyper = settings.hyperparameters
    tested = min(corrected / _TESTING_SHARE, steps)
    memory = np.clip(hyper.forgetting * settings.age, *_MEMORY_STEPS)
    wanted = hyper.headroom * (margins - settings.level)
    widened = min(wanted.max(initial=0.0), settings.buffer + _WIDENING * (wanted > settings.buffer).sum())
    buffer = max(settings.buffer * np.exp(-tested / memory), widened, hyper.least_buffer)
    settings.buffer = float(min(buffer, max(hyper.widest_buffer, settings.buffer)))
    if not settings.warming_up:
        tightening = settings.tightening + (onsets - risk * steps) / _ONSETS_TO_TIGHTEST
        settings.tightening = float(np.clip(tightening, 0.0, 1.0))

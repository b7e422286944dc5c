"""Test vectors for an exported shield: its own model in the loop, under proposals that push, stall and go missing."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.sensors import Sensors
from safe_shield.runtime.codes import CHANGED, UNCERTIFIED
from safe_shield.runtime.export.source import Source
from safe_shield.runtime.fail_safe import matches
from safe_shield.runtime.screen import Screen

# So many episodes of so many steps, in each of which a push is held for so many, but at most so many numbers in all.
_EPISODES, _STEPS, _HELD, _MOST_NUMBERS = 4, 100, 25, 20_000
# At these steps a reading is wild, by this much, and missing.
_WILD_AT, _WILD_OFFSET, _MISSING_AT = 60, 1e5, 90
# Every so many proposals are random, and every so many missing.
_RANDOM_EVERY, _MISSING_EVERY = 7, 31


def replay_rows(source: Source, fail_safe: Array | None, dtype: Any) -> Array:
    """Return the rows that `check.h` describes. Each number is one that `dtype` holds.

    No proposal is the fail-safe action, and no episode is long enough for an alarm on the model itself.
    """
    engine, request, rng, rows = source.engine, source.engine.certificate.request, np.random.default_rng(0), []
    low, high = np.clip(request.action_set.bounds(), engine.low - 1, engine.high + 1)
    sensors, m = request.sensors or Sensors.ideal(request.safe_set), len(low)
    for _ in range(_EPISODES):
        screen, state = Screen(engine, engine.guard(1)), engine.resting_point()[0][: request.safe_set.dim]
        action, code, push = np.empty((1, m)), np.zeros((1, 1), np.uint8), low
        for step in range(min(_STEPS, _MOST_NUMBERS // (_EPISODES * (len(state) + 2 * m)))):
            seen = np.append(state, source.disturbances)[None] + {_MISSING_AT: np.nan, _WILD_AT: _WILD_OFFSET}.get(
                step, 0
            )
            seen = seen.astype(dtype).astype(np.float64)
            if step:
                screen.observe(action, seen.copy(), code)
            else:
                screen.start(seen, np.ones(1, bool))
            push = push if step % _HELD else np.where(rng.random(m) < 0.5, low, high)
            proposal = rng.uniform(low, high) if step % _RANDOM_EVERY == 3 else push
            proposal = proposal * (1.0 if (step + 1) % _MISSING_EVERY else np.nan)
            proposal = (np.round(proposal) if request.discrete else proposal).astype(dtype).astype(np.float64)
            if fail_safe is not None and matches(proposal[None], fail_safe)[0]:
                proposal = np.full(m, np.nan)
            screen.act(proposal[None], action, code, "blend")
            code |= UNCERTIFIED * int(engine.certificate.grade == "doubtful" or sensors.saturated(seen).item())
            rows.append(np.concatenate([[step == 0], seen[0], proposal, action[0], code[0] & (CHANGED | UNCERTIFIED)]))
            state = source.plant(screen.guard, action)[0]
    return np.array(rows)

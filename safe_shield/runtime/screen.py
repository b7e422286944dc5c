"""Tells a reading that the plant cannot have produced from one that it can. `screen.h` does the same.

Each plant has `SCREEN_SIZE` numbers: how many readings in a row have confirmed the model, the strikes against the
sensor, how many readings in a row are missing, the size of the last one if it was rejected, and whether the episode's
first reading is still unconfirmed. See "Wild readings" in docs/sensors.md.
"""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.proof.promise import Promise

CONFIRMED, STRIKES, GAP, LAST_SIZE, FIRST, SCREEN_SIZE = range(6)
ACCEPTED, REJECTS, RESTARTS, PERSISTS = range(4)
# The model must have predicted so many readings in a row before it may overrule one.
ARMED = 3
# The shield runs blind for at most so many steps. That bridges a short burst, and is brief after a real jolt.
_PATIENCE = 6
# Each sound reading takes back this much of a strike, so that one wild reading in five still adds up.
_FORGIVEN = 0.25
# After wild readings have persisted, the model must predict so many in a row before it is trusted again.
_PROBATION = 100
# No plant moves by this many half-ranges in a step. Acting on such a reading is worse than running blind for longer.
ABSURD, _ABSURD_STRIKE = 3.0, 0.25
# A reading is wild if it misses by a multiple of the one-step margin, and by a share of the half-range. Proved margins
# are about 6 standard deviations of Gaussian noise. Measured ones hold the log's largest error, and the next may be
# larger. Any others say little about the tails.
_GATES = {"proved": (2.0, 0.02), "measured": (3.0, 0.1), "other": (6.0, 0.25)}
_LOW_RISK = 1e-4


def gate_settings(certificate: Promise, *, gaussian: bool = True) -> tuple[float, float]:
    """Return the multiple of the margin, and the share of the half-range, that a wild reading must both miss by."""
    grade = certificate.grade
    tight = grade == "proved" and gaussian and certificate.risk <= _LOW_RISK
    return _GATES[grade if tight or grade == "measured" else "other"]


def screen_start(screens: Array, *, has_memory: bool) -> None:
    """Note that these plants start an episode. A model with memory has guessed the past, and needs confirming again."""
    if has_memory:
        screens[..., CONFIRMED] = np.minimum(screens[..., CONFIRMED], 1)
    screens[..., GAP:] = 0, 0, 1


def screen_reading(screen: Array, errors: Array, gates: Array, *, covered: bool) -> int:
    """Say what to do with one plant's reading. Its `errors` and their `gates` are in half-ranges, NaN if missing.

    `covered` is whether the promise covered the step, so that the model speaks for it.
    """
    with np.errstate(over="ignore"):
        distances, last = np.where(np.isnan(errors), 0.0, np.abs(errors)), screen[LAST_SIZE]
        size, absurd = float((distances / gates).max()), bool(distances.max() > ABSURD)
    # The prediction errs more with each missing reading. An error like the last rejected one is that one persisting.
    large = (last > 0 and size > max(1, last / 2)) or size > 1 + screen[GAP]
    armed = screen[CONFIRMED] >= ARMED and (covered or last > 0)
    if not large or not (armed or absurd):
        _accept(screen, large=large, incomplete=bool(np.isnan(errors).any()))
        return ACCEPTED
    screen[STRIKES] += _ABSURD_STRIKE if absurd else 1
    if screen[STRIKES] > _PATIENCE:
        screen[CONFIRMED], screen[STRIKES] = -_PROBATION, 0
        return PERSISTS
    # Nothing has confirmed an episode's first reading, so that one may be the wild one.
    if screen[FIRST] and last == 0 and not (absurd and covered):
        return RESTARTS
    screen[GAP] += 1
    screen[LAST_SIZE] = size
    return REJECTS


def _accept(screen: Array, *, large: bool, incomplete: bool) -> None:
    if incomplete:
        screen[GAP] += 1
        return
    if (confirmed := screen[CONFIRMED]) < ARMED:
        screen[CONFIRMED] = confirmed + 1 if not large else -_PROBATION if confirmed < 0 else 0
    screen[STRIKES:] = max(screen[STRIKES] - _FORGIVEN, 0), 0, 0, 0

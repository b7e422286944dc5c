"""The tables that `ledger.h`, `alarm.h`, `screen.h` and `step.h` read, which any kind of exported shield has."""

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.excess import facet_widths, well_inside
from safe_shield.core.limits import IMPOSSIBLE_WIDTHS
from safe_shield.core.obstacles import Ball, StateLimits, axes_of
from safe_shield.core.sensors import Sensors
from safe_shield.runtime import alarm_settings as alarm
from safe_shield.runtime import repeats, screen
from safe_shield.runtime.engine import Engine
from safe_shield.runtime.export.source import rounded_inward


def supervision_tables(
    engine: Engine, fail_safe: Array | None, *, single: bool
) -> tuple[dict[str, Array], dict[str, int]]:
    """Return the arrays and the constants, as a `Source` holds them."""
    certificate = engine.certificate
    request = certificate.request
    sensors = request.sensors or Sensors.ideal(request.safe_set)
    ratios = [
        each for share in (1, alarm.VIOLATING_SHARE) for each in alarm.likelihood_ratios(share * certificate.risk)
    ]
    joints = request.stated_joint_set
    modelled = screen.modelled_signals(engine)
    action = np.zeros(len(engine.low)) if fail_safe is None else fail_safe
    bounds = request.stated_actions.bounds()
    action = np.clip(action, *(rounded_inward(*bounds) if single else bounds))
    arrays = {
        "sensors": np.concatenate([*sensors.visible, sensors.period, sensors.centre]),
        "limits": _packed_limits(certificate.stated_limits),
        "well_inside": np.zeros(2) if fail_safe is None else _packed_limits(well_inside(engine.limits, engine.view())),
        "joints": np.zeros(0) if joints is None else np.column_stack([joints.F, joints.g]).ravel(),
        "range": np.append(engine.low, engine.high),
        "possible": screen.possible_readings(engine).ravel(),
        "modelled": modelled.astype(int),
        "fail_safe": np.append(action, np.clip(action, engine.low, engine.high)),
        "alarm_rates": np.append(
            [alarm.HALF_LIFE, 1 / alarm.FALSE_ALARM_RATE], [(one, np.log(none)) for one, none in ratios]
        ),
        "tolerated_rate": np.array([alarm.tolerated_rate(request.risk)]),
    }
    constants = {
        "STATES": engine.limits.dim,
        "JOINTS": 0 if joints is None else len(joints.g),
        "UNSEEN": not certificate.sees_all,
        "HAS_MODEL": bool(modelled.any()),
        "HAS_FAIL_SAFE": fail_safe is not None,
        "PROVED": certificate.grade == "proved",
        "DOUBTFUL": certificate.grade == "doubtful",
        "GLITCHES": sensors.glitches,
        "PATIENCE": screen.PATIENCE,
        "FREEZE_CHECK": repeats.FREEZE_CHECK,
        "CAN_TEST": not request.discrete,
        "TEST_BACKOFF": repeats.TEST_BACKOFF,
        "FROZEN_GATES": screen.FROZEN_GATES,
        "ALARM_RATES": len(ratios) // 2,
        "LONGEST_VIOLATION": alarm.LONGEST_VIOLATION,
        "PROMISED_VIOLATION": alarm.longest_promised_violation(certificate.risk),
        "LONGEST_UNCERTIFIED": alarm.LONGEST_UNCERTIFIED,
        "MEMORY_SETTLES": engine.settling,
        "LONGEST_GAP": alarm.LONGEST_GAP,
        "EXCESS_VIOLATIONS": alarm.EXCESS_VIOLATIONS,
    }
    return arrays, constants


def _packed_limits(limits: StateLimits) -> Array:
    """Return the numbers of rows and of balls, and then those.

    A row has its coefficients and bound, the excess from which a reading is an error code, and whether it is the last
    of its limit. A ball has a flag for each state that it bears on, its centre and its radius.
    """
    safe_set = limits.safe_set
    far = IMPOSSIBLE_WIDTHS * facet_widths(safe_set)
    rows = [np.column_stack([safe_set.F, safe_set.g, far, np.ones(len(far))])]
    balls = []
    for obstacle in limits.avoid:
        if isinstance(obstacle, Ball):
            ball = np.zeros((2, limits.dim))
            ball[:, axes_of(obstacle, limits.dim)] = np.ones(len(obstacle.centre)), obstacle.centre
            balls.append(np.append(ball, obstacle.radius))
        else:
            faces = np.arange(len(obstacle.g))
            rows.append(np.column_stack([-obstacle.F, -obstacle.g, faces + np.inf, faces == faces[-1]]))
    return np.concatenate([[sum(map(len, rows)), len(balls)], np.vstack(rows).ravel(), *balls])

"""The C of a polytope shield. In single precision each check keeps a bound on its own rounding to spare."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import FLOAT32_ROUNDING
from safe_shield.runtime.export.source import Source, rounded_inward, too_coarse
from safe_shield.runtime.polytope.engine import PolytopeEngine
from safe_shield.runtime.polytope.guard import NOTES
from safe_shield.runtime.polytope.tables import Tables

# Rounding may move a state by this share of the certified set.
_ROOM_FOR_ROUNDING = 1e-3
# A step with a forecast filters twice, and predicts at most so often.
_PREDICTIONS = 8
# As in polytope_step.h and blend.h.
_PIVOTS_PER_INPUT, _MAX_SIZE = 20, 64


def polytope_source(engine: PolytopeEngine, *, single: bool) -> Source:
    """Return the C of a polytope."""
    t, stacking, recovery = _in_single(engine) if single else engine.tables, engine.stacking, engine.recovery.packed()
    n, m, q, r = map(len, (t.centre, t.rest, t.margins, t.bounds))
    count, discrete = int(recovery[1:3].sum()), engine.certificate.request.discrete
    first, last = np.ravel(engine.certificate.request.action_set.bounds()).astype(int) if discrete else (0, 0)
    blend, watch = n * (q + r + m) + (5 * m + 3) * r + m * m, n * (2 * q + _PREDICTIONS * (n + m + 1) + 4)
    solve = _PIVOTS_PER_INPUT * (m + 1) * (2 * (m + 1) * max(r, count) + 6 * (m + 2) ** 3)

    def plant(guard: Any, actions: Array) -> Array:
        return t.predict(guard.memory[:, :n], actions)[:, : stacking.outputs]

    return Source(
        headers=("polytope/blend.h",),
        step="export/polytope_step.h",
        arrays={
            "tables": np.frombuffer(t.packed),
            "recovery": recovery,
            "stacked": np.array(stacking.inputs, int),
            "gates": np.append(engine.gates.shares, engine.gates.half_ranges),
        },
        kept=n + NOTES,
        work=3 * r + q + count + _MAX_SIZE,
        multiply_adds=watch + 2 * (3 * blend + 2 * solve + (last - first + 2) * count * (n + m + 2)),
        engine=engine,
        plant=plant,
        constants={
            "DISCRETE": discrete,
            "FIRST_LEVEL": first,
            "LAST_LEVEL": last,
            "STACKED_INPUTS": len(stacking.inputs),
        },
    )


def _in_single(engine: PolytopeEngine) -> Tables:
    """A sum of k products is off by at most k roundings of their sizes (Higham, 2002, section 3.1)."""
    t, reach = engine.tables, np.abs(np.array(engine.certified_set().bounds()) - engine.tables.centre).max(axis=0)
    low, high = rounded_inward(t.low, t.high)
    roundings = FLOAT32_ROUNDING * (len(reach) + len(low) + 4)
    of_states, of_actions = (
        2 * FLOAT32_ROUNDING * np.abs(t.centre) + roundings * reach,
        roundings * np.maximum(-low, high),
    )
    of_facets = float((of_states @ np.abs(t.facets)).max())
    of_predictions = np.concatenate([of_states, of_actions, [roundings]]) @ np.abs(t.predictor) @ np.abs(t.facets)
    if max(of_facets, of_predictions.max()) > _ROOM_FOR_ROUNDING:
        raise too_coarse()
    errors = of_states @ np.abs(t.on_state) + of_actions @ np.abs(t.on_action) + roundings * np.abs(t.bounds)
    # A limit on one input alone is checked exactly, so that a saturated proposal passes.
    alone = ~t.on_state.any(axis=0) & (np.count_nonzero(t.on_action, axis=0) == 1)
    inward = rounded_inward(np.full(len(errors), -np.inf), t.bounds)[1]
    return replace(
        t,
        low=low,
        high=high,
        reach=t.reach - of_facets,
        bounds=np.where(alone, inward, t.bounds - errors),
        pads=np.where(alone, 0.0, t.pads + 2 * errors),
        leeway=t.leeway + of_actions * (t.leeway > 0),
        margins=t.margins + of_facets + of_predictions,
    )

"""Other limits for a shield, with no relearning."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.errors import InfeasibleError, ShieldError
from safe_shield.core.obstacles import StateLimits, as_obstacles
from safe_shield.core.sensors import Sensors
from safe_shield.core.spaces import SetLike, as_polytope
from safe_shield.design.plan.linear import designer as linear
from safe_shield.design.plan.linear.from_polytope import plan_from_polytope
from safe_shield.design.plan.linear.room import among_obstacles
from safe_shield.design.plan.nonlinear import designer as nonlinear
from safe_shield.learning.arguments import with_room_for_error
from safe_shield.models.diagnostics import SMALL_SET
from safe_shield.models.request import checked_bounds
from safe_shield.proof.shield_file import AnyCertificate
from safe_shield.runtime.plan.linear import LinearEngine
from safe_shield.runtime.plan.nonlinear import NonlinearEngine
from safe_shield.runtime.shield import Shield


def changed_limits(old: StateLimits, safe_set: SetLike | None, avoid: Any, certificate: AnyCertificate) -> StateLimits:
    """Return checked limits for the readings, in which what is not given stays as it was."""
    n, sensors = old.dim, certificate.request.sensors or Sensors.ideal(old.safe_set)
    kept = old.safe_set if safe_set is None else with_room_for_error(sensors, as_polytope(safe_set, "safe_set", n))
    checked_bounds(kept, "safe set", certificate.state_names, flat=False)
    return StateLimits(kept, old.avoid if avoid is None else sensors.enlarge(as_obstacles(avoid, n)))


def as_plan(shield: Shield) -> Shield:
    """Return a shield whose limits can move: this one if it plans, or else a plan shield on the polytope's fit."""
    if (old := shield.certificate.polytope) is not shield.certificate or old is None:
        return shield
    old = replace(old, request=replace(old.request, refits_tried=shield.usage.refits_tried))
    reached = np.hstack([shield.certified_set.bounds(), (shield.engine.low, shield.engine.high)])
    return Shield(linear.with_smoothing(plan_from_polytope(old, reached, LinearEngine)))


def with_limits(shield: Shield, safe_set: SetLike | None, avoid: Any) -> Shield:
    """Return a shield with the same model and backups, that keeps these limits from its start."""
    old: Any = (shield := as_plan(shield)).certificate
    limits = changed_limits(old.request.limits, safe_set, avoid, old)
    shield.engine.guard(0).set_limits(limits)  # Refuses what a running shield would.
    request = replace(old.request, safe_set=limits.safe_set, avoid=limits.avoid, refits_tried=shield.usage.refits_tried)
    if request.sensors is not None and safe_set is not None:
        stated = as_polytope(safe_set, "safe_set", limits.dim)
        request = replace(request, sensors=replace(request.sensors, stated=stated))
    findings = tuple(each for each in old.findings if each.kind != SMALL_SET)
    new = replace(old, request=request, findings=findings, stateless=None, smoothing=None)
    try:
        if new.is_linear:
            return Shield(linear.with_smoothing(among_obstacles(new, LinearEngine)))
        return Shield(nonlinear.with_smoothing(nonlinear.with_room(new, NonlinearEngine)))
    except ShieldError:
        raise InfeasibleError(
            "A saved shield needs its own equilibrium well inside its safe set, and these limits leave that out.",
            "Learn a shield for them, or move a running shield to them with set_limits.",
        ) from None

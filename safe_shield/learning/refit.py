"""Learning a better shield from the steps that ran under the current one."""

from dataclasses import dataclass, replace

import numpy as np

from safe_shield.core.errors import ShieldError
from safe_shield.core.geometry import spread_points
from safe_shield.core.limits import DEFAULT_RISK
from safe_shield.data.transitions import Transitions, join, with_arrays
from safe_shield.learning import polytope
from safe_shield.learning.choice import choose
from safe_shield.learning.memory import Memory
from safe_shield.models.excitation import on_equalities
from safe_shield.models.request import Request
from safe_shield.proof.promise import ModelPromise
from safe_shield.proof.shield_file import ModelCertificate
from safe_shield.runtime.shield import Shield

_WORTH_SWAPPING = 1.01
# Measured risks within this factor count as equal. A lower one is worth a set that keeps this share of the volume.
_SAME_RISK, _WORTH_LOWER_RISK = 1.5, 0.9
# The risk of a nonlinear model counts single misses, so it varies more from log to log.
_SAME_NONLINEAR_RISK = 4.0
_COMPARED_STATES = 2000


@dataclass(frozen=True)
class RefitResult:
    """The outcome of a refit. It is true if the new shield was swapped in."""

    swapped: bool
    reason: str

    def __bool__(self) -> bool:
        return self.swapped


def remembered(shield: Shield, memory: Memory, count: int) -> Transitions:
    """Return the newest rows of the memory, episode by episode, and labelled like the shield's own data."""
    certificate, rows = shield.certificate, memory.latest(count)
    states, actions, next_states, episodes = (each[np.argsort(rows[3], kind="stable")] for each in rows)
    n = len(certificate.state_names)
    return Transitions(
        states[:, :n],
        actions,
        next_states[:, :n],
        starts=np.diff(episodes, prepend=-1) != 0,
        state_names=certificate.state_names,
        action_names=certificate.action_names,
        transforms=certificate.transforms,
        disturbances=states[:, n:] if certificate.disturbance_names else None,
        disturbance_names=certificate.disturbance_names,
        period=certificate.period,
    )


def propose(
    shield: Shield,
    data: Transitions,
    earlier: Transitions | None,
    attempt: int,
    *,
    discredited: bool,
    limits_moved: bool,
) -> tuple[Shield, RefitResult]:
    """Return a new shield if it is certified and better; otherwise the old one.

    A shield that the alarm has `discredited` is beaten by any that is certified.
    """
    old = shield.certificate
    if not isinstance(old, ModelPromise):
        return shield, RefitResult(False, "a critic learns only in a wrapper with limits=")
    request = replace(old.request, refit=attempt, refits_tried=0)
    if earlier is not None:
        earlier = with_arrays(
            earlier, states=request.unwrap(earlier.states), next_states=request.unwrap(earlier.next_states)
        )
        data = join([data[:0], old.stacked(earlier), data])
    try:
        candidate = Shield(new := _relearned(old, data, request, limits_moved=limits_moved))
    except ShieldError as error:
        return shield, RefitResult(False, f"no new shield is certified: {error}")
    if new.free_inputs < old.free_inputs:
        return shield, RefitResult(False, "the inputs did not vary on their own in the new data")
    was_linear, is_linear = old.is_linear, new.is_linear
    growth = _growth(shield, candidate, (old.modelled, was_linear) == (new.modelled, is_linear), data)
    growth *= _input_room(candidate) / _input_room(shield)
    if new.grade == "doubtful" and old.grade != "doubtful" and not discredited:
        return shield, RefitResult(False, f"the new shield is doubtful: {new.findings[0].problem}")
    discredited |= old.grade == "doubtful" and new.grade != "doubtful"
    # Once the data shows that the plant is not linear, a linear model's risk and room count for nothing.
    discredited |= was_linear and not is_linear
    if not discredited and new.free_inputs == old.free_inputs:
        if new.risk > old.risk * (_SAME_RISK if is_linear else _SAME_NONLINEAR_RISK):
            return shield, RefitResult(False, f"the new shield is no better: its risk is {new.risk:.2g}")
        if growth < (_WORTH_SWAPPING if new.risk * _SAME_RISK >= old.risk else _WORTH_LOWER_RISK):
            return shield, RefitResult(False, f"the new set is no better: it has {growth:.3g} times the volume")
    return candidate, RefitResult(True, f"the new set has {growth:.3g} times the volume")


def _relearned(old: ModelCertificate, data: Transitions, request: Request, *, limits_moved: bool) -> ModelCertificate:
    """Return a shield that answers the same calls as the old one, and whose remembered states are laid out alike."""
    polytope_of_old = old.polytope
    if polytope_of_old is old and old.has_memory:  # The data is stacked already.
        return polytope.design(on_equalities(data, request.action_set), request, polytope_of_old.stacking)
    if polytope_of_old is not None and not (limits_moved or polytope_of_old.has_memory):
        new = choose(data, replace(request, risk_stated=request.risk_stated and request.risk != DEFAULT_RISK), "auto")
    else:
        new = choose(data, request, "plan")
    return new if new.polytope else replace(new, stateless=polytope_of_old)  # type: ignore[call-arg,arg-type]


def _growth(old: Shield, new: Shield, alike: bool, data: Transitions) -> float:
    """Return the ratio of the volumes. Where two shields model different states, count stretched states of the log."""
    if alike:
        return new.certificate.volume / (old.certificate.volume + 1e-300)
    states, rest = data.states[:: len(data) // _COMPARED_STATES + 1], old.engine.resting_point()[0]
    states = rest + (states - rest) * (1 + spread_points(len(states), 1))
    return float(new.engine.covers(states).sum() / max(old.engine.covers(states).sum(), 1))


def _input_room(shield: Shield) -> float:
    """A shield keeps to the inputs that its log has shown, so they count toward its volume."""
    spans = shield.engine.high - shield.engine.low
    return float(np.prod(spans[spans > 0]))

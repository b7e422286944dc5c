"""Learning a better shield from the steps that ran under the current one."""

from dataclasses import dataclass, replace

from safe_shield.core.errors import ShieldError
from safe_shield.data.transitions import Transitions, join
from safe_shield.learning.memory import Memory
from safe_shield.learning.polytope import design
from safe_shield.runtime.shield import Shield

_WORTH_SWAPPING = 1.01


@dataclass(frozen=True)
class RefitResult:
    """The outcome of a refit. It is true if the new shield was swapped in."""

    swapped: bool
    reason: str

    def __bool__(self) -> bool:
        return self.swapped


def remembered(shield: Shield, memory: Memory, count: int) -> Transitions:
    """Return the newest rows of the memory, labelled like the shield's own data."""
    certificate, (states, actions, next_states, _) = shield.certificate, memory.latest(count)
    names = {"state_names": certificate.state_names, "action_names": certificate.action_names}
    return Transitions(states, actions, next_states, **names, transforms=certificate.transforms)  # type: ignore[arg-type]


def propose(
    shield: Shield, data: Transitions, earlier: Transitions | None, attempt: int, *, discredited: bool
) -> tuple[Shield, RefitResult]:
    """Return a new shield if it is certified and better; otherwise the old one.

    A shield that the alarm has `discredited` is beaten by any that is certified.
    """
    old = shield.certificate
    if earlier is not None:
        data = join([data[:0], old.stacking.stack(earlier), data])
    try:
        new = Shield(design(data, replace(old.request, refit=attempt), old.stacking))
    except ShieldError as error:
        return shield, RefitResult(False, f"no new shield is certified: {error}")
    growth = new.certificate.volume / old.volume
    if len(new.certificate.fit.held) > len(old.fit.held):
        return shield, RefitResult(False, "the inputs did not vary on their own in the new data")
    if growth < _WORTH_SWAPPING and not discredited and len(new.certificate.fit.held) == len(old.fit.held):
        return shield, RefitResult(False, f"the new set is no better: it has {growth:.3g} times the volume")
    return new, RefitResult(True, f"the new set has {growth:.3g} times the volume")

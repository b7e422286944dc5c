"""The record of a critic shield. It proves nothing, and states only what happened."""

import json
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.core.rates import Tally
from safe_shield.models.critic.networks import CRITIC_WIDTH, FORMAT_3_WIDTH, Networks, weight_count
from safe_shield.models.critic.settings import Hyperparameters, Settings
from safe_shield.models.diagnostics import Finding
from safe_shield.models.request import Request
from safe_shield.proof.polytope.recheck import require, verify_request
from safe_shield.proof.promise import GRADES, Promise

# No hyperparameter makes sense above this, and a larger one could exhaust the memory.
_LARGEST_SETTING = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class CriticCertificate(Promise):
    """The networks of a critic shield, and what it has seen. Print it for a summary.

    Attributes:
        request: its `risk` is the ceiling that the shield works toward, and its safe set has no limits.
        limits: the limits as JSON, in which a function is null.
        limit_names: the same in words.
        price: what a correction was last charged, in usual rewards.
    """

    request: Request
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    limits: str
    limit_names: tuple[str, ...]
    has_events: bool
    networks: Networks
    settings: Settings
    tally: Tally
    price: float

    method = "critic"
    disturbance_names = ()
    findings: tuple[Finding, ...] = ()
    transforms = stateless = polytope = share = None
    volume = contraction = float("nan")

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", replace(self.settings, has_events=self.has_events))

    @property
    def grade(self) -> str:
        """Always "tracked"."""
        return "tracked"

    @property
    def risk(self) -> float:
        """The upper bound on the recent rate of violations. It says nothing of the future."""
        return self.tally.bound(self.confidence)

    @property
    def samples(self) -> int:
        """The number of steps that the critic has learned from."""
        return self.settings.age

    @property
    def has_memory(self) -> bool:
        """False: the action depends on the present state alone."""
        return False

    @property
    def stated_limits(self) -> StateLimits:
        """Those of its limits that are polytopes."""
        n = self.request.safe_set.dim
        parts = [Polytope(**each) for each in json.loads(self.limits) if _is_polytope(each)]
        rows = [np.pad(each.F, ((0, 0), (0, n - each.dim))) for each in parts]
        return StateLimits(
            Polytope(np.vstack([np.zeros((0, n)), *rows]), [bound for each in parts for bound in each.g])
        )

    @property
    def sees_all(self) -> bool:
        """Whether none of its limits needs an env's `info`, a function or the end of an episode."""
        return all(map(_is_polytope, json.loads(self.limits)))

    def figures(self) -> dict[str, Any]:
        """Return the record for JSON output."""
        return super().figures() | {"limits": self.limit_names, "violations": self.tally.violations}

    def summary(self) -> dict[str, str]:
        """Return the record in words, topic by topic."""
        tally, settings = self.tally, self.settings
        aims = len(self.networks.units) > 0 and not settings.standing_by
        return {
            "grade": f"tracked: {GRADES['tracked']}",
            "limits": ", ".join(self.limit_names),
            "so far": f"{tally.violations:,} violating or unjudged steps in {tally.steps:,}",
            "recent rate": f"at most {self.risk:.3g} per step over the last {tally.recent_steps:,} steps, with "
            f"confidence {self.confidence:.6g}; the ceiling is {self.request.risk:.3g}",
            "method": f"critic, trained on {settings.age:,} steps"
            + f"; it lets {settings.share:.0%} of each proposal through" * (settings.share < 1)
            + f"; it passes every action, as {settings.why_standing_by}" * settings.standing_by
            + f"; it aims {-settings.level:.0%} of the way short of each limit" * aims,
        }


def _is_polytope(limit: Any) -> bool:
    return isinstance(limit, dict) and "F" in limit


def _in_range(hyper: Hyperparameters) -> bool:
    sizes = astuple(replace(hyper, event_logit=abs(hyper.event_logit)))
    return all(0 < each <= _LARGEST_SETTING for each in sizes) and hyper.widest_buffer <= 1


def verify_critic(certificate: CriticCertificate) -> None:
    """Check every size and range, since the kernel trusts them."""
    request, networks, settings, tally = (
        certificate.request,
        certificate.networks,
        certificate.settings,
        certificate.tally,
    )
    verify_request(request)
    (low, high), n = request.action_set.bounds(), request.safe_set.dim
    require(np.isfinite(high - low).all() and (low <= high).all(), "its actions are not bounded")
    require(networks.width in (CRITIC_WIDTH, FORMAT_3_WIDTH) and networks.units.ndim == 1, "its sizes do not match")
    actions = (high - low)[0] + 1 if request.discrete else len(low)
    shapes = [
        (networks.offset.shape + networks.spread.shape + (networks.units.ndim,), (n, n, 1)),
        (networks.critic.shape + networks.backup.shape, tuple(map(weight_count, networks.sizes))),
        ((networks.actions, networks.discrete, len(certificate.state_names)), (actions, request.discrete, n)),
    ]
    require(all(found == wanted for found, wanted in shapes), "its sizes do not match")
    if (hidden := networks.hidden) is not None:
        fits = hidden.bounds.ndim == 1 and hidden.normals.shape == (len(hidden.bounds), n) and networks.sides >= 0
        fits = fits and hidden.onsets.shape[1:] == hidden.extremes.shape[1:] == (n,)
        require(fits and all(0 <= each < networks.sides for each in hidden.flags), "its hidden margin does not fit")
    signs = [networks.spread.min() > 0, networks.units.min(initial=1.0) > 0, settings.age >= 0, certificate.price >= 0]
    signs += [
        0 <= settings.buffer <= 1,
        0 <= settings.tightening <= 1,
        0 < settings.discount < 1,
        settings.caution >= 0,
    ]
    signs += [1 <= settings.jump <= _LARGEST_SETTING, min(settings.falls, settings.own_falls, settings.resets) >= 0]
    signs += [_in_range(settings.hyperparameters)]
    signs += [np.isfinite(networks.critic).all(), np.isfinite(networks.backup).all()]
    require(all(signs) and (len(networks.units) > 0 or certificate.has_events), "a scale or a setting is out of range")
    counts = len(tally.recent_from) == 4 and 0 <= tally.longest_run <= tally.violations <= tally.steps
    counts = counts and 0 <= tally.recent_from[0] <= tally.steps and 0 <= tally.recent_from[1] <= tally.violations
    require(certificate.stated_limits.dim == n, "its limits are void")
    require(counts and 0 <= tally.epoch <= tally.steps.bit_length(), "its counts are void")

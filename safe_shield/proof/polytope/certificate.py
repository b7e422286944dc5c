"""What a polytope shield promises, and everything that the promise rests on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from safe_shield.core.arrays import Array
from safe_shield.core.geometry import centred_volume
from safe_shield.data.history import Stacking
from safe_shield.data.transitions import Transitions
from safe_shield.models.diagnostics import Finding, held_inputs
from safe_shield.models.error_set import ErrorSet
from safe_shield.models.offsets import polytope_misses
from safe_shield.models.polytope.data_region import DataRegion, Limits, user_limits, with_data_region
from safe_shield.models.polytope.regression import Fit
from safe_shield.models.polytope.uncertainty import Uncertainty
from safe_shield.models.request import Request
from safe_shield.models.scaling import Scaling
from safe_shield.proof.promise import ModelPromise


@dataclass(frozen=True, eq=False)
class Grown:
    """The set `{x: F x <= 1}`, with an input for each vertex that keeps the limits and leads back into it."""

    F: Array
    vertices: Array
    inputs: Array


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(ModelPromise):
    """The promise, its assumptions and its proof. Print it for a summary.

    The arrays are in the scaled coordinates of `frame`; sets are measured from the equilibrium `point`. The gain `K`
    keeps `{x: core x <= 1}`, which `P` proves. `grown` is a larger set that other actions keep, if one was found.
    """

    request: Request
    stacking: Stacking
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    transforms: tuple[str, ...] | None
    findings: tuple[Finding, ...]
    frame: Scaling
    fit: Fit
    uncertainty: Uncertainty
    support: DataRegion
    rounding: Array
    point: Array
    K: Array
    core: Array
    P: sparse.csr_array
    grown: Grown | None

    method = "polytope"
    disturbance_names = ()
    stateless = None

    @property
    def grade(self) -> str:
        """Either "proved", or "doubtful" if a finding speaks against the assumptions."""
        return "doubtful" if any(finding.casts_doubt for finding in self.findings) else "proved"

    @property
    def risk(self) -> float:
        """The bound on the chance per step of leaving the certified set."""
        return self.request.risk

    @property
    def contraction(self) -> float:
        """The factor lambda by which the safe controller can shrink the set in one step."""
        return self.request.contraction

    @property
    def samples(self) -> int:
        """The number of transitions behind the certificate; 0 for a known model."""
        return self.fit.samples

    @property
    def has_memory(self) -> bool:
        """Whether the right action depends on more than the present outputs."""
        return self.stacking.depth > 0

    @property
    def modelled(self) -> tuple[int, ...]:
        """All of the states."""
        return tuple(range(self.frame.n))

    @property
    def free_inputs(self) -> int:
        """The number of directions in which the log moved the inputs."""
        return len(self.action_names) - len(self.fit.held)

    @property
    def polytope(self) -> "Certificate":
        """This shield itself."""
        return self

    def stacked(self, data: Transitions) -> Transitions:
        """Return a log with its history stacked into the states."""
        return self.stacking.stack(data)

    def figures(self) -> dict[str, Any]:
        """Return the certificate for JSON output."""
        return super().figures() | {"noise": self.uncertainty.kind}

    @property
    def facets(self) -> Array:
        """The rows `F` of the certified set `{x: F x <= 1}`, scaled and about the equilibrium."""
        return self.core if self.grown is None else self.grown.F

    @cached_property
    def volume(self) -> float:
        """The volume of the certified set in the user's units; a seeded estimate past five states."""
        return centred_volume(self.facets) * float(np.prod(self.frame.scale[: self.frame.n]))

    @property
    def share(self) -> float | None:
        """The share of the safe set's volume that is certified, or None where that volume is infinite."""
        whole = self.stacking.lift(self.request.safe_set).volume()
        return min(self.volume / whole, 1.0) if np.isfinite(whole) else None

    def disturbance(self, facets: int) -> ErrorSet:
        """Return what the prediction may miss anywhere in the support region, for a set with that many facets."""
        factor = self.uncertainty.factor(self.risk, facets)
        offsets = polytope_misses(self.request, self.stacking, self.frame, self.fit, self.uncertainty)
        return self.uncertainty.disturbance(factor, self.support.leverage(self.fit)).plus(offsets)

    def drift(self) -> Array:
        """Return the expected step from the equilibrium, which only rounding keeps from being zero."""
        return self.fit.predict(self.point) + self.uncertainty.centre - self.point[: self.frame.n]

    def limits(self) -> Limits:
        """Return every limit on a state and its action, measured from the equilibrium."""
        names = self.state_names + self.action_names
        stated = user_limits(self.frame, self.stacking.lift(self.request.safe_set), self.request.command_set(), names)
        found = with_data_region(stated, self.support, self.fit)
        return Limits(found.rows, found.bounds - found.rows @ self.point, found.labels)

    def summary(self) -> dict[str, str]:
        """Return the certificate in words, topic by topic."""
        share, held = self.share, held_inputs(self.fit, self.action_names)
        rest = self.frame.origin + self.frame.scale * self.point
        named = zip(self.state_names + self.action_names, rest, strict=True)
        lines = {
            **self.headline(),
            "plant": self._plant(),
            "noise": f"independent from step to step; {self.uncertainty.basis}",
            "certified set": f"{len(self.facets)} facets, volume {self.volume:.4g}"
            + ("" if share is None else f" ({100 * share:.3g}% of the safe set)")
            + ("" if self.grown is None else ", grown past the linear gain's set"),
            "contraction": f"{self.contraction:.6g}",
            "equilibrium": ", ".join(f"{name} = {value:.4g}" for name, value in named if "[t-" not in name),
        }
        if not self.fit.exact:
            reach = np.minimum(self.support.radii, self.support.extents(self.fit)).max()
            lines["data region"] = f"within {reach:.3g} standard deviations of the data"
        if self.uncertainty.shortfall is not None:
            lines["inputs"] = "the margins allow for actuators that give out where the log ends"
        if held:
            lines["held fixed"] = f"{held}, which the data never moved"
        return lines

    def _plant(self) -> str:
        text = f"linear, bounded from {self.samples:,} transitions" if self.samples else "linear, as stated"
        if self.stacking.depth:
            text += f"; the last {self.stacking.depth + 1} outputs and their inputs are taken to be the whole state"
        if self.request.discrete:
            text += "; the action's number acts as a linear input"
        if not self.request.offset:
            text += "; no offset"
        return text + (f"; refit {self.request.refit}" if self.request.refit else "")

"""What a plan shield with a nonlinear model promises, and the check of its sizes."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import MAX_HORIZON, MAX_NONLINEAR_INPUTS, MAX_NONLINEAR_STATES, MAX_TERMS
from safe_shield.models.diagnostics import Finding
from safe_shield.models.nonlinear.coordinates import Coordinates
from safe_shield.models.nonlinear.error_map import ErrorMap
from safe_shield.models.nonlinear.terms import MOST_FACTORS, POWER, STEP, TermModel
from safe_shield.models.request import Request
from safe_shield.proof.certificate import Certificate
from safe_shield.proof.plan_certificate import others
from safe_shield.proof.plan_recheck import verify_fences, verify_stretches
from safe_shield.proof.promise import Promise
from safe_shield.proof.recheck import require, verify_request

HIGHEST_POWER, MOST_BACKUPS = 7, 400


@dataclass(frozen=True, eq=False)
class Backups:
    """Controllers that a plan may end with, one per row. With a rate limit, the last inputs follow the states.

    Each picks the input `u` that minimises `(x' - home)' cost (x' - home) + sum(effort * (u - anchor)^2)`, where `x'`
    is the predicted state, and `anchor` is the home's input, or the last one if there is a rate limit.

    Attributes:
        homes: the states and then the inputs at which each comes to rest.
        general: so many, the first, are tried at every state. Of the others, only the nearest are.
        horizon: the most steps that a plan may take.
        input_box: the inputs that they may use, as a lower and an upper row; None for all that are trusted.
    """

    homes: Array
    costs: Array
    efforts: Array
    general: int
    horizon: int
    input_box: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearCertificate(Promise):
    """The promise of a plan shield with a nonlinear model. Print it for a summary.

    `room` is a seeded estimate of the covered share of `state_box()`, and `contraction` is the first backup's at rest.
    `stateless` is as in `PlanCertificate`.
    """

    request: Request
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    transforms: tuple[str, ...] | None
    findings: tuple[Finding, ...]
    coordinates: Coordinates
    model: TermModel
    errors: ErrorMap
    backups: Backups
    room: float
    share: float | None
    contraction: float
    stateless: Certificate | None = None

    method = "plan"
    disturbance_names = ()

    @property
    def grade(self) -> str:
        """Always "measured": nothing bounds what an unknown function does between the samples."""
        return "measured"

    @property
    def risk(self) -> float:
        """The bound on the chance per step of a violation."""
        return self.errors.risk(self.request.delta)

    @property
    def samples(self) -> int:
        """The number of transitions behind the certificate."""
        return self.model.samples

    @property
    def has_memory(self) -> bool:
        """Whether the right action depends on more than the present state."""
        return self.request.action_rate is not None

    @property
    def volume(self) -> float:
        """The covered volume of the modelled states, in the user's units and radians; a seeded estimate."""
        return self.room * float(
            np.prod(np.ptp(self.state_box(), axis=0) * self.coordinates.scale[: self.coordinates.n])
        )

    def state_box(self, *, trusted: bool = True) -> Array:
        """Return the scaled bounds of the states as two rows: the limits, cut to what the log gives evidence for."""
        axes, n = self.coordinates, self.coordinates.n
        box = (np.array(self.request.safe_set.bounds())[:, list(axes.picks)] - axes.origin[:n]) / axes.scale[:n]
        box[:, axes.pairs] = [[-1.0], [1.0]]
        box = np.where(axes.periodic, np.clip(box, -1.0, 1.0), box)
        return np.clip(box, *axes.trusted[:, :n]) if trusted else box

    @property
    def signal_names(self) -> list[str]:
        """The names of the modelled states and inputs."""
        axes, names = self.coordinates, self.state_names
        states = [
            names[pick] if sine < 0 else f"the angle of ({names[pick]}, {names[sine]})"
            for pick, sine in zip(axes.picks, axes.sines, strict=True)
        ]
        return states + [self.action_names[index] for index in axes.inputs]

    def summary(self) -> dict[str, str]:
        """Return the certificate in words, topic by topic."""
        axes, home = self.coordinates, self.backups.homes[0]
        rest = axes.origin + axes.scale * np.concatenate([home[: axes.n], home[-len(axes.inputs) :]])
        share = "" if self.share is None else f"; covers {100 * self.share:.3g}% of the safe set"
        lines = {
            **self.headline(),
            "method": "plan: an action passes if a backup can still bring the plant to rest" + share,
            "plant": f"nonlinear, {len(self.model.terms)} terms from {self.samples:,} transitions"
            + (f"; refit {self.request.refit}" if self.request.refit else ""),
            "noise": f"any, if the future is like the log: margins hold the errors of {self.errors.stretches:,} "
            "stretches that the fit never saw, grow away from the log, and widen if errors pass them",
            "not proved": "the margins are carried along a plan to first order, and a plan's end is checked on "
            "samples; so the plan is checked anew at every step, and the risk counts how often that fails on the fit",
            "equilibrium": ", ".join(
                f"{name} = {value:.4g}" for name, value in zip(self.signal_names, rest, strict=True)
            ),
            "held fixed": others(self.action_names, axes.inputs, ", which the data never moved"),
            "left out": others(self.state_names, tuple(axes.observed), ", which no limit needs"),
        }
        return {topic: text for topic, text in lines.items() if text}


def verify_nonlinear(certificate: NonlinearCertificate) -> None:
    """Check every size and index, since the kernel trusts them. Where plans may end is derived anew at each load."""
    request, axes, model = certificate.request, certificate.coordinates, certificate.model
    errors, backups, n, m = certificate.errors, certificate.backups, axes.n, len(axes.inputs)
    verify_request(request)
    size, terms, count = n + m * certificate.has_memory, len(model.terms), len(backups.homes)
    require(0 < n <= MAX_NONLINEAR_STATES and 0 < m <= MAX_NONLINEAR_INPUTS, "the model is past the limits")
    require(0 < terms <= MAX_TERMS and 1 < backups.horizon <= MAX_HORIZON, "the model is past the limits")
    require(0 < backups.general <= count <= MOST_BACKUPS, "the backups are past the limits")
    shapes = [
        ((len(axes.sines), len(axes.periodic), *axes.held.shape), (n, n, request.action_set.dim)),
        (axes.origin.shape + axes.scale.shape + axes.trusted.shape, (n + m, n + m, 2, n + m)),
        (model.coefficients.shape + model.carried.shape + model.whiten.shape, (terms, n, n, terms, terms)),
        (
            model.factors.shape[1:] + errors.nodes.shape[1:] + errors.bounds.shape[1:] + errors.lasting.shape,
            (4, 4, n, n),
        ),
        (
            backups.homes.shape + backups.costs.shape + backups.efforts.shape,
            (count, size + m, count, size, size, count, m),
        ),
        ((request.safe_set.dim, request.action_set.dim), (len(certificate.state_names), len(certificate.action_names))),
    ]
    require(all(found == wanted for found, wanted in shapes), "its sizes do not match")
    require(not request.discrete and request.disturbance_set is None, "it takes inputs that the model cannot")
    entries = [*axes.picks, *(sine for sine in axes.sines if sine != -1)]
    for chosen, width in ((entries, request.safe_set.dim), (axes.inputs, request.action_set.dim)):
        require(sorted(chosen) == sorted(set(chosen) & set(range(width))), "it names signals that do not exist")
    mixed = request.safe_set.F[request.safe_set.F[:, entries].any(axis=1)]
    require(not np.delete(mixed, entries, axis=1).any(), "a limit involves a state that is not modelled")
    verify_fences(request, tuple(entries))
    _verify_terms(model, n + m)
    square = errors.directions.shape == (n, n)
    require(square and np.allclose(errors.directions @ errors.directions.T, np.eye(n)), "the map of errors is void")
    _verify_tree(errors, 2 * n + m)
    signs = [axes.scale.min() > 0, errors.bounds.min() > 0, errors.lasting.min() >= 0, errors.usual_leverage > 0]
    signs += [backups.efforts.min() > 0, (axes.trusted[0] < axes.trusted[1]).all(), errors.misses >= 0]
    require(all(signs) and min(errors.stretches, errors.stretch_length) > 0, "a scale or a bound is out of range")
    verify_stretches(errors.stretches, errors.stretch_length, model.samples)
    require(errors.usual_leverage <= 1 + 1e-6, "the usual leverage is past that of any logged row")
    box = axes.trusted[:, n:] if backups.input_box is None else backups.input_box
    require(box.shape == (2, m) and (box[0] < box[1]).all(), "the backups' inputs are void")
    require(0 < certificate.risk < 1, "the measured risk is not a probability")
    costs = backups.costs
    require(np.array_equal(costs, costs.transpose(0, 2, 1)), "a backup's cost is not symmetric")
    # Only an angle, which cannot run away, may be left out of a cost.
    angles = np.pad(axes.periodic, (0, size - n)) & ~costs.any(axis=2)
    require(np.linalg.eigvalsh(costs + angles[:, None] * np.eye(size)).min() > 0, "a backup's cost is not positive")


def _verify_terms(model: TermModel, signals: int) -> None:
    signal, kind, _, exponent = model.factors.T
    known = np.isin(signal, range(signals)) & np.isin(kind, range(STEP + 1))
    require((known & ((kind != POWER) | np.isin(exponent, range(1, HIGHEST_POWER + 1)))).all(), "a factor is unknown")
    used = {factor for term in model.terms for factor in term}
    require(used == set(range(len(signal))) and max(map(len, model.terms)) <= MOST_FACTORS, "a term is unknown")
    require(not np.triu(model.whiten, 1).any() and np.isin(model.carried, (0, 1)).all(), "the model is void")


def _verify_tree(errors: ErrorMap, signals: int) -> None:
    signal, _, below, above = errors.nodes.T
    own, inner = np.arange(len(signal)), np.isin(signal, range(signals + 1))
    onward = np.isin(below, own) & np.isin(above, own) & (np.minimum(below, above) > own)
    ends = (signal == -1) & np.isin(below, range(len(errors.bounds)))
    require(len(own) > 0 and np.where(inner, onward, ends).all(), "the map of errors is void")

"""What a plan shield with a nonlinear model promises, and the check of its sizes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import (
    MAX_HORIZON,
    MAX_NONLINEAR_INPUTS,
    MAX_NONLINEAR_MEMORY,
    MAX_NONLINEAR_STATES,
    MAX_TERMS,
)
from safe_shield.models.plan.coordinates import Coordinates, wrap
from safe_shield.models.plan.error_map import ErrorMap
from safe_shield.models.plan.filters import Filters
from safe_shield.models.plan.measured_errors import HEADROOM
from safe_shield.models.plan.terms import MOST_FACTORS, POWER, STEP, TermModel
from safe_shield.proof.plan.certificate import PlanCertificate, verify_smoothing
from safe_shield.proof.plan.evidence import Measurement
from safe_shield.proof.plan.recheck import verify_fences, verify_measurement
from safe_shield.proof.polytope.recheck import require, verify_request

HIGHEST_POWER, MOST_BACKUPS = 7, 400


@dataclass(frozen=True, eq=False)
class Stop:
    """How plans end on a plant that can stop anywhere but cannot steer back by feedback, such as a wheeled robot.

    Attributes:
        standstill: a plan ends once no entry of the state moves by more than this in a step,
        clearance: and its outputs lie this much further inside the limits than their margins demand.
        manoeuvres: ways to regain that clearance when noise has worn it down. A row has two phases, each a number of
            steps followed by the inputs that are held for them. The backup follows.
        lap: if above 0, each backup holds its inputs and so drives a circle. A plan then ends after so many steps on
            that circle, all with the clearance. This is for a vehicle that could not leave a wall that it faces.
    """

    standstill: Array
    clearance: Array
    manoeuvres: Array
    lap: int = 0


@dataclass(frozen=True, eq=False)
class Backups:
    """Controllers that a plan may end with, one per row.

    Each picks the input `u` that minimises `(s' - s_rest)' cost (s' - s_rest) + sum(effort * (u - anchor)^2)`, where
    `s'` is the predicted state, and `anchor` is the input at rest, or the last one if there is a rate limit.

    Attributes:
        equilibria: the state, the inputs and the disturbances at which each comes to rest.
        general: so many, the first, are tried at every state. Of the others, only the nearest are.
        horizon: the most steps that a plan may take.
        input_box: the inputs that they may use, as a lower and an upper row; None for all that are trusted.
        spread: for a model with memory, a root of the covariance of the log's states.
    """

    equilibria: Array
    costs: Array
    efforts: Array
    general: int
    horizon: int
    input_box: Array | None = None
    spread: Array | None = None
    stop: Stop | None = None

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """A released pickle has another name for `equilibria`."""
        vars(self).update({"equilibria" if name == "homes" else name: value for name, value in stored.items()})


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearCertificate(PlanCertificate):
    """A model with nonlinear terms, and its backups. `room` is a share of `state_box()`, and `contraction` is the first
    backup's at rest.
    """

    coordinates: Coordinates
    model: TermModel
    errors: ErrorMap
    backups: Backups
    share: float | None = None
    contraction: float = 1.0

    is_linear = False

    @property
    def filters(self) -> Filters:
        """The layout of a plan's state: the model's memory, or else just the last inputs if those have a rate limit."""
        inputs, rated = len(self.inputs) + len(self.disturbance_names), self.request.action_rate is not None
        return self.model.filters or Filters(self.coordinates.n, inputs, 0.0, 0, int(rated))

    @property
    def modelled(self) -> tuple[int, ...]:
        """The positions of the states that the model predicts."""
        return tuple(self.coordinates.observed)

    @property
    def inputs(self) -> tuple[int, ...]:
        """The positions of the actions that the shield may move."""
        return self.coordinates.inputs

    @property
    def measurement(self) -> Measurement:
        """There is no proof, as nothing bounds what an unknown function does between the samples."""
        return Measurement(self.errors.misses, self.errors.stretches, self.errors.stretch_length)

    @property
    def samples(self) -> int:
        """The number of transitions behind the certificate."""
        return self.model.samples

    @property
    def has_memory(self) -> bool:
        """Whether the right action depends on more than the present state."""
        return self.filters.size > self.coordinates.n or bool(self.disturbance_names)

    @property
    def volume(self) -> float:
        """The covered volume of the modelled states, in the user's units and radians; a seeded estimate."""
        return self.room * float(
            np.prod(np.ptp(self.state_box(), axis=0) * self.coordinates.scale[: self.coordinates.n])
        )

    @property
    def offsets(self) -> Array:
        """How far each scaled state's reading may lie from what the log's sensors would have read."""
        axes = self.coordinates
        sizes = self.request.offsets(logged=True)
        own = sizes[list(axes.picks)]
        # Errors in a cosine and a sine turn their angle by at most the arc sine of their length.
        lengths = np.hypot(own, sizes[list(axes.sines)])
        own[axes.pairs] = np.where(lengths < 1, np.arcsin(np.minimum(lengths, 1)), np.pi)[axes.pairs]
        return np.asarray(own / axes.scale[: axes.n])

    def offset_bias(self, points: Array) -> Array:
        """Return what those offsets may add to the error along each direction, at these regressors, as terms.h does."""
        axes, directions = self.coordinates, self.errors.directions
        bias = np.zeros((len(points), axes.n))
        for state in np.flatnonzero(self.offsets):
            shift = self.offsets[state] * np.eye(points.shape[1])[state]
            misses = shift[: axes.n] - (self.model.predict(points + shift) - self.model.predict(points - shift)) / 2
            bias += np.abs(misses @ directions.T)
            if state in axes.pairs:  # The error of such an angle changes as it turns.
                turned = axes.scale[state] * wrap(self.model.predict(points) - points[:, : axes.n], np.array(True))
                bias += self.offsets[state] * np.abs(np.outer(turned[:, state], directions[:, state]))
        return HEADROOM * bias

    def state_box(self, *, trusted: bool = True) -> Array:
        """Return the scaled bounds of the states as two rows: the limits, cut to what the log gives evidence for."""
        axes, n = self.coordinates, self.coordinates.n
        box = (np.array(self.request.safe_set.bounds())[:, list(axes.picks)] - axes.origin[:n]) / axes.scale[:n]
        box[:, axes.pairs] = [[-1.0], [1.0]]
        box = np.where(axes.periodic, np.clip(box, -1.0, 1.0), box)
        return np.clip(box, *axes.trusted[:, :n]) if trusted else box

    @property
    def signal_names(self) -> list[str]:
        """The names of the modelled states, inputs and disturbances."""
        axes, names = self.coordinates, self.state_names
        states = [
            names[pick] if sine < 0 else f"the angle of ({names[pick]}, {names[sine]})"
            for pick, sine in zip(axes.picks, axes.sines, strict=True)
        ]
        return states + [self.action_names[index] for index in axes.inputs] + list(self.disturbance_names)

    def _own_movement(self) -> Array:
        """Each input is taken to have filled its logged range evenly."""
        axes = self.coordinates
        return np.asarray((np.ptp(axes.trusted, axis=0) * axes.scale)[axes.n :] / np.sqrt(12))

    def _equilibrium(self) -> Array:
        axes, (middle, _) = self.coordinates, self.request.disturbance_frame()
        signals = np.delete(self.backups.equilibria[0], np.s_[axes.n : self.filters.size])
        return np.append(axes.origin + axes.scale * signals[: len(axes.scale)], middle)

    def _model_summary(self) -> dict[str, str]:
        memory = self.model.filters.described() if self.model.filters else ""
        ending = "it circles" if (stop := self.backups.stop) and stop.lap else "it stops wherever it is"
        return {
            "plant": f"nonlinear, {len(self.model.terms)} terms from {self.samples:,} transitions{memory}"
            + (f"; {ending}, and is moved if it drifts toward a limit" if stop else ""),
            "noise": f"any, if the future is like the log: margins hold the errors of {self.errors.stretches:,} "
            "stretches that the fit never saw, grow away from the log, and widen if errors pass them",
            "not proved": "the margins are carried along a plan to first order, and a plan's end is checked on "
            "samples; so the plan is checked anew at every step, and the risk counts how often that fails on the fit",
        }


def verify_nonlinear(certificate: NonlinearCertificate) -> None:
    """Check every size and index, since the kernel trusts them. Where plans may end is derived anew at each load."""
    request, axes, model = certificate.request, certificate.coordinates, certificate.model
    errors, backups, n, m = certificate.errors, certificate.backups, axes.n, len(axes.inputs)
    verify_request(request)
    filters, q, terms, count = (
        certificate.filters,
        len(certificate.disturbance_names),
        len(model.terms),
        len(backups.equilibria),
    )
    require(min(filters.depth, filters.delay) >= 0 and 0 <= filters.pole < 1, "the filters are void")
    size, regressors = filters.size, (filters.size if model.filters else n) + m + q
    require(0 < n <= MAX_NONLINEAR_STATES and 0 < m <= MAX_NONLINEAR_INPUTS, "the model is past the limits")
    require(0 < terms <= MAX_TERMS and 1 < backups.horizon <= MAX_HORIZON, "the model is past the limits")
    require(size <= n + MAX_NONLINEAR_MEMORY, "the model is past the limits")
    require(0 < backups.general <= count <= MOST_BACKUPS, "the backups are past the limits")
    shapes = [
        ((len(axes.sines), len(axes.periodic), *axes.held.shape), (n, n, request.action_set.dim)),
        (axes.origin.shape + axes.scale.shape + axes.trusted.shape, (n + m, n + m, 2, n + m)),
        (model.coefficients.shape + model.persistence.shape + model.whiten.shape, (terms, n, n, terms, terms)),
        (
            model.factors.shape[1:] + errors.nodes.shape[1:] + errors.bounds.shape[1:] + errors.lasting.shape,
            (4, 4, n, n),
        ),
        (
            backups.equilibria.shape + backups.costs.shape + backups.efforts.shape,
            (count, size + m + q, count, size, size, count, m),
        ),
        ((request.safe_set.dim, request.action_set.dim), (len(certificate.state_names), len(certificate.action_names))),
        ((filters.outputs, filters.inputs, len(request.disturbance_frame()[0])), (n, m + q, q)),
        (backups.spread is not None and backups.spread.shape, model.filters is not None and (size, size)),
    ]
    require(all(found == wanted for found, wanted in shapes), "its sizes do not match")
    require(request.action_rate is None or filters.delay > 0, "a rate limit needs the last input in the state")
    verify_smoothing(certificate.smoothing, n)
    entries = [*axes.picks, *(sine for sine in axes.sines if sine != -1)]
    for chosen, width in ((entries, request.safe_set.dim), (axes.inputs, request.action_set.dim)):
        require(sorted(chosen) == sorted(set(chosen) & set(range(width))), "it names signals that do not exist")
    mixed = request.safe_set.F[request.safe_set.F[:, entries].any(axis=1)]
    require(not np.delete(mixed, entries, axis=1).any(), "a limit involves a state that is not modelled")
    verify_fences(request, tuple(entries))
    _verify_terms(model, regressors)
    square = errors.directions.shape == (n, n)
    require(square and np.allclose(errors.directions @ errors.directions.T, np.eye(n)), "the map of errors is void")
    _verify_tree(errors, regressors + n)
    signs = [axes.scale.min() > 0, errors.bounds.min() > 0, errors.lasting.min() >= 0, errors.usual_leverage > 0]
    signs += [backups.efforts.min() > 0, (axes.trusted[0] < axes.trusted[1]).all(), errors.misses >= 0]
    signs += [errors.fit_bias >= 0, errors.novelty_bias >= 0, model.filters is None or model.persistence.all()]
    require(all(signs) and min(errors.stretches, errors.stretch_length) > 0, "a scale or a bound is out of range")
    verify_measurement(certificate)
    require(errors.usual_leverage <= 1 + 1e-6, "the usual leverage is past that of any logged row")
    box = axes.trusted[:, n:] if backups.input_box is None else backups.input_box
    require(box.shape == (2, m) and (box[0] < box[1]).all(), "the backups' inputs are void")
    costs = backups.costs
    require(np.array_equal(costs, costs.transpose(0, 2, 1)), "a backup's cost is not symmetric")
    # Only an angle, which cannot run away, may be left out of a cost, unless plans end by standing still.
    angles = (np.pad(axes.periodic, (0, size - n)) | (backups.stop is not None)) & ~costs.any(axis=2)
    if (stop := backups.stop) is not None:
        sizes = stop.standstill.shape + stop.clearance.shape + stop.manoeuvres.shape[1:] == (size, n, 2 * (m + 1))
        require(sizes and len(stop.manoeuvres) <= MOST_BACKUPS and stop.clearance.min() >= 0, "its stop is void")
        require(0 <= stop.lap <= backups.horizon, "its stop is void")
        held = stop.manoeuvres.reshape(-1, m + 1)[:, 1:]
        require((held.clip(*box) == held).all(), "a manoeuvre leaves the backups' inputs")
    require(np.linalg.eigvalsh(costs + angles[:, None] * np.eye(size)).min() > 0, "a backup's cost is not positive")


def _verify_terms(model: TermModel, signals: int) -> None:
    signal, kind, _, exponent = model.factors.T
    known = np.isin(signal, range(signals)) & np.isin(kind, range(STEP + 1))
    require((known & ((kind != POWER) | np.isin(exponent, range(1, HIGHEST_POWER + 1)))).all(), "a factor is unknown")
    used = {factor for term in model.terms for factor in term}
    require(used == set(range(len(signal))) and max(map(len, model.terms)) <= MOST_FACTORS, "a term is unknown")
    require(not np.triu(model.whiten, 1).any() and np.isin(model.persistence, (0, 1)).all(), "the model is void")


def _verify_tree(errors: ErrorMap, signals: int) -> None:
    signal, _, below, above = errors.nodes.T
    own, inner = np.arange(len(signal)), np.isin(signal, range(signals + 1))
    onward = np.isin(below, own) & np.isin(above, own) & (np.minimum(below, above) > own)
    ends = (signal == -1) & np.isin(below, range(len(errors.bounds)))
    require(len(own) > 0 and np.where(inner, onward, ends).all(), "the map of errors is void")

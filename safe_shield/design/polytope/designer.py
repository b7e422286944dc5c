"""One design, for one choice of rows and one box."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError, ShieldError
from safe_shield.core.limits import FLOAT32_ROUNDING, MAX_GROWN_STATES
from safe_shield.data.history import Stacking
from safe_shield.data.transitions import Transitions
from safe_shield.design.polytope.control_problem import ControlProblem
from safe_shield.design.polytope.growth import grow
from safe_shield.design.polytope.multipliers import multipliers
from safe_shield.design.polytope.precautions import Precautions
from safe_shield.design.polytope.synthesis import Synthesis
from safe_shield.models.diagnostics import Finding
from safe_shield.models.excitation import usual_need
from safe_shield.models.offsets import polytope_misses
from safe_shield.models.polytope.data_region import user_limits
from safe_shield.models.polytope.regression import Fit, fit_plant
from safe_shield.models.polytope.uncertainty import Evidence, bound_uncertainty, gather_evidence
from safe_shield.models.request import Request, checked_bounds
from safe_shield.models.scaling import choose_scaling
from safe_shield.models.sources import Empirical, Source, plant_names
from safe_shield.proof.polytope.certificate import Certificate, Grown
from safe_shield.proof.polytope.recheck import obligations, verify

# Unless actions are known to be single precision, the origin must not change the design: this covers one near zero.
_LEAST_ROUNDING = 1e-6
# Where a limit is missing, the set reaches this many times the signal's own range.
_NEAR_HORIZON, _FAR_HORIZON = 4.0, 100.0


@dataclass(frozen=True, eq=False)
class Draft:
    """A certificate that has its gain and the gain's set, but no proof yet."""

    certificate: Certificate
    problem: ControlProblem

    def finish(self) -> Certificate:
        """Prove the gain's set, grow it, and return the verified certificate."""
        return _grown(_proved(self.certificate), self.problem)


class Designer:
    """What stays the same whichever rows of the data are used."""

    def __init__(self, source: Source, request: Request, stacking: Stacking) -> None:
        self.request, self.stacking = request, stacking
        self.state_names, self.action_names = plant_names(source)
        self.transforms = source.wrappers if isinstance(source, Transitions) else None
        self.low, self.high = self._limits_box()
        self._check_sample_count(source)
        self.frame = choose_scaling(source, self.low, self.high)

    def boxes(self, fit: Fit) -> list[Array]:
        """Return the scaled lower and upper limits as two rows, closed where they are open: first near, then far.

        Volume gained far out along an open side would be paid for with wider margins at the limits that matter.
        """
        limits, outputs = np.array([self.low, self.high]), self.stacking.outputs
        limits[:, :outputs] = np.clip(limits[:, :outputs], *self.request.visible())
        limits = (limits - self.frame.origin) / self.frame.scale
        far, is_open = np.clip(limits, -_FAR_HORIZON, _FAR_HORIZON), np.abs(limits) > _FAR_HORIZON
        if fit.exact or not is_open.any():
            return [far]
        return [np.where(is_open, np.clip(limits, -_NEAR_HORIZON, _NEAR_HORIZON), far), far]

    def examine(self, source: Source) -> Evidence:
        """Fit the plant to `source`, which is the designer's own or some of its rows."""
        self._check_sample_count(source)
        fit = fit_plant(source, self.frame, intercept=self.request.offset)
        if self.request.discrete and len(fit.held):
            raise DataError(
                "The data holds only one of the discrete actions.",
                "Log each of them, chosen at random.",
            )
        return gather_evidence(source, self.frame, fit, self.low, self.high, self.stacking.outputs)

    def draft(self, evidence: Evidence, box: Array, findings: tuple[Finding, ...], taken: Precautions) -> Draft:
        """Design within the scaled box, with the margins that the statistics ask and the precautions `taken`."""
        request, frame, fit = self.request, self.frame, evidence.fit
        uncertainty = taken.applied_to(bound_uncertainty(evidence, request.noise, request.delta, request.risk))
        if request.discrete:
            commands = (np.array(request.command_set().bounds()) - frame.origin[-1]) / frame.scale[-1]
            box = np.hstack([box[:, :-1], commands])
        rounding, names = self._rounding(fit, box), self.state_names + self.action_names
        limits = user_limits(frame, self.stacking.lift(request.safe_set), request.command_set(), names)
        offsets = polytope_misses(request, self.stacking, frame, fit, uncertainty)
        synthesis = Synthesis(request, fit, uncertainty, offsets, limits, rounding, names)
        support, problem, gain, core = synthesis.solve(*box)
        K0, E = fit.free_inputs()
        certificate = Certificate(
            # Noise samples can be many, and the bound that they gave is kept.
            request=replace(request, noise=Empirical()) if isinstance(request.noise, Empirical) else request,
            stacking=self.stacking,
            state_names=self.state_names,
            action_names=self.action_names,
            transforms=self.transforms,
            findings=findings,
            frame=frame,
            fit=fit,
            uncertainty=uncertainty,
            support=support,
            rounding=rounding,
            point=problem.point,
            K=K0 + E @ gain,
            core=core,
            P=sparse.csr_array((0, 0)),
            grown=None,
        )
        return Draft(certificate, problem)

    def _limits_box(self) -> Array:
        """Return the bounding box of stacked states and inputs. The past has twice the room, so it never binds."""
        outputs = np.array(checked_bounds(self.request.safe_set, "safe set", self.state_names, flat=False))
        inputs = np.array(checked_bounds(self.request.action_set, "action set", self.action_names, flat=True))
        past = np.hstack([outputs, inputs[:, list(self.stacking.inputs)]])
        past = past + np.outer([-0.5, 0.5], past[1] - past[0])
        return np.hstack([outputs, *[past] * self.stacking.depth, inputs])

    def _check_sample_count(self, source: Source) -> None:
        if isinstance(source, Transitions):
            least = len(self.low) + 10 if source.noise is None else len(self.state_names)
            if len(source) < least:
                raise DataError(
                    f"Too few samples: got {len(source)}, and a model of this size needs at least {least}.",
                    usual_need(len(self.low)),
                )

    def _rounding(self, fit: Fit, box: Array) -> Array:
        """Return how far, in scaled units, an applied input may lie from its command."""
        frame = self.frame
        if self.request.discrete:
            return 0.5 / frame.scale[frame.n :]
        single = 4 * FLOAT32_ROUNDING * (np.abs(frame.origin / frame.scale + box).max(axis=0))[frame.n :]
        moving = np.hstack(fit.free_inputs()).any(axis=1)
        return np.where(moving, np.maximum(single * self.request.single, _LEAST_ROUNDING), 0.0)


def _proved(draft: Certificate) -> Certificate:
    rows, _ = obligations(draft, draft.core)
    certificate = replace(draft, P=multipliers(draft.core, rows @ np.vstack([np.eye(draft.frame.n), draft.K])))
    verify(certificate)
    return certificate


def _grown(certificate: Certificate, problem: ControlProblem) -> Certificate:
    """Return the certificate with a larger set, if one is found and passes the recheck."""
    if certificate.frame.n > MAX_GROWN_STATES or problem.B.size == 0 or certificate.request.max_facets == 0:
        return certificate
    found = grow(problem, certificate.core, certificate.request.max_facets)
    if found is None:
        return certificate
    K0, E = certificate.fit.free_inputs()
    larger = replace(certificate, grown=Grown(found.F, found.vertices, found.vertices @ K0.T + found.inputs @ E.T))
    try:
        verify(larger)
    except ShieldError:
        return certificate
    return larger

"""The one formulation behind all of the paper's programs.

The paper writes the closed loop as `(X1 - W0) G` with `X0 G = I` and `K = U0 G`, where `G` has a row per sample. Only
the part of `G` in the row space of `[X0; U0]` matters, and there it equals `A + B K` for the least-squares `A, B` with
`K = K0 + E V` confined to what the data covers. A known model is the case where the data covers everything, so no
program grows with the number of samples.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array, as_probability
from safe_shield.core.errors import DataError, InfeasibleError, ShieldWarning
from safe_shield.core.limits import check_polytope_size
from safe_shield.core.polytope import Polytope
from safe_shield.core.spaces import SetLike, as_polytope
from safe_shield.data.transitions import Transitions
from safe_shield.models.diagnostics import Assumed, diagnose
from safe_shield.models.polytope.data_region import describe_rows
from safe_shield.models.polytope.regression import Fit, fit_plant
from safe_shield.models.polytope.uncertainty import Evidence, gather_evidence
from safe_shield.models.request import checked_bounds
from safe_shield.models.scaling import Scaling, choose_scaling
from safe_shield.models.sources import LinearModel, Noise, Source, plant_names

_OFFSET_SIGMAS = 6.0


@dataclass(frozen=True, eq=False)
class Setting:
    """The plant and the sets `F x <= 1` and `H u <= h`, scaled about the user's origin."""

    source: Source
    safe_set: Polytope
    evidence: Evidence
    delta: float
    F: Array
    H: Array
    h: Array
    box: Array  # The lower and upper limits of the states and inputs, in the user's units.
    labels: tuple[str, ...]

    @property
    def fit(self) -> Fit:
        """The scaled plant."""
        return self.evidence.fit

    def user_gain(self, gain: Array) -> Array:
        """Return a scaled gain in the user's units."""
        scale, n = self.evidence.frame.scale, self.evidence.frame.n
        return gain * scale[n:, None] / scale[:n]

    def warn_of_doubts(self, noise: Noise, risk: float) -> None:
        """Raise the data's diagnostics as warnings. Poor excitation is no doubt here: the gain keeps within it."""
        if isinstance(self.source, Transitions):
            for finding in diagnose(self.source, self.evidence, Assumed(noise, risk, self.delta), *self.box):
                if finding.kind != "excitation":
                    warnings.warn(str(finding), ShieldWarning, stacklevel=4)


def set_up(source: Source, safe_set: SetLike, action_set: SetLike | None, confidence: float) -> Setting:
    """Check the arguments that all programs share, and fit the plant without an offset."""
    state_names, action_names = plant_names(source)
    check_polytope_size(len(state_names), len(action_names))
    n, m, delta = len(state_names), len(action_names), 1 - as_probability(confidence, "confidence")
    states = as_polytope(safe_set, "safe_set", n)
    inputs = Polytope(np.zeros((0, m)), []) if action_set is None else as_polytope(action_set, "action_set", m)
    if not len(states.g):
        raise ValueError("safe_set must have at least one finite limit")
    box = np.hstack(
        [
            checked_bounds(states, "safe set", state_names, flat=False),
            checked_bounds(inputs, "action set", action_names, flat=True),
        ]
    )
    labels = describe_rows(states, state_names)
    if (states.g <= 0).any() or (inputs.g < 0).any():
        raise InfeasibleError(
            "The paper's programs contract the set toward the origin, which is not inside these limits. "
            "Shift the coordinates, or use learn_shield, which finds an operating point."
        )
    if isinstance(source, LinearModel) and source.offset.any():
        raise ValueError("the paper's programs have no offset: shift the coordinates, or use learn_shield")
    if isinstance(source, Transitions) and len(source) < n:
        raise DataError(f"The logged states (X0) are rank-deficient: {len(source)} samples cannot span {n} states.")
    frame = Scaling(np.zeros(n + m), choose_scaling(source, *box).scale, n)
    evidence = gather_evidence(source, frame, fit_plant(source, frame, intercept=False), box[0], box[1], n)
    _check_no_offset(evidence, state_names)
    H, h = frame.rows(inputs, inputs=True)
    return Setting(
        source, states, evidence, delta, states.F * frame.scale[:n] / states.g[:, None], H[:, n:], h, box, labels
    )


def _check_no_offset(evidence: Evidence, names: tuple[str, ...]) -> None:
    if evidence.excitation and evidence.samples is not None and len(evidence.samples) > 30:
        errors = evidence.samples
        scores = np.abs(errors.mean(axis=0)) * np.sqrt(len(errors)) / (errors.std(axis=0) + 1e-7)
        if scores.max() > _OFFSET_SIGMAS:
            raise DataError(
                f"The data has an offset in {names[int(scores.argmax())]}, and the paper's programs have none. "
                "Shift the coordinates to an equilibrium, or use learn_shield."
            )

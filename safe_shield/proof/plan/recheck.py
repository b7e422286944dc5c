"""The recheck of a plan certificate, in NumPy and with no optimiser. See "The recheck" in docs/plan.md."""

from dataclasses import replace

import numpy as np

from safe_shield.core.arrays import Array, spectral_radius
from safe_shield.core.limits import MAX_HORIZON, MAX_MEMORY_STATES
from safe_shield.core.obstacles import as_obstacles
from safe_shield.models.request import Request
from safe_shield.proof.plan.certificate import PlanCertificate, verify_smoothing
from safe_shield.proof.plan.closed_loop import ClosedLoop, close_loop
from safe_shield.proof.plan.evidence import Evidence
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.plan.terminal_set import TerminalSet, build_terminal_set, spare_room
from safe_shield.proof.plan.tube import Tube, build_tube
from safe_shield.proof.polytope.recheck import require, verify_request

_ARITHMETIC = 1e-9
# A command may overshoot the first or last discrete action by anything that still rounds to it.
DISCRETE_OVERSHOOT = 0.499


def verify_plan(certificate: LinearCertificate) -> tuple[Tube, TerminalSet]:
    """Recheck everything that the search chose, and return the margins that follow from it.

    Raises:
        ShieldError: naming the first condition that fails.
    """
    request, model, backup = certificate.request, certificate.model, certificate.backup
    verify_request(request)
    _verify_layout(certificate)
    point, (p, m, _) = backup.centre[model.filters.origins()[0]], certificate.signals.counts
    drift = model.coefficients @ point + model.constant - backup.centre[:p]
    require(np.abs(drift).max() <= 10 * _ARITHMETIC * (1 - backup.fading), "the centre is not an equilibrium")
    require(np.allclose(backup.centre[p + m :], 0.0, rtol=0, atol=_ARITHMETIC), "the disturbances are off centre")
    _verify_inputs(certificate)
    loop = close_loop(model, backup.gain, np.eye(p))
    require(spectral_radius(loop.A) < backup.fading < 1, "the backup does not stabilise the model")
    steered = close_loop(model, backup.steering, np.eye(p)).A
    require(spectral_radius(steered) < 1, "the backup does not bring its plan to rest")
    if certificate.measured is None and model.error:
        require(0 <= backup.loop_gain < 1, "the model's error could destabilise the backup")
        require(bounds_loop_gain(loop, model.error, backup.fading, backup.loop_gain, backup.witness), "the loop gain")
    tube = build_tube(certificate)
    require((spare_room(certificate, tube) > 0).all(), "the tube does not fit within the limits")
    end = build_terminal_set(certificate, tube)
    require(np.linalg.norm(end.shape @ steered @ np.linalg.inv(end.shape), 2) <= 1, "a plan's end is not invariant")
    return tube, end


def verify_fences(request: Request, modelled: tuple[int, ...]) -> None:
    """Check the sizes of the rate limits, the joint set and the obstacles, and that their states are modelled."""
    n, m, rate = request.safe_set.dim, request.action_set.dim, request.action_rate
    require(rate is None or (rate.shape == (m,) and rate.min() > 0), "the rate limits are void")
    require(request.joint_set is None or request.joint_set.dim == n + m, "the joint set has the wrong size")
    if request.tied is not None:
        untied = replace(request, action_set=request.tied, tied=None).untied().action_set
        rows, own = (np.column_stack([each.F, each.g]) for each in (untied, request.action_set))
        require(rows.shape == own.shape and np.allclose(rows, own), "the equalities of the actions do not match")
    as_obstacles(request.avoid, n)
    require(not np.delete(request.fenced_states(), modelled).any(), "a limit involves a state that is not modelled")


def verify_measurement(certificate: PlanCertificate) -> None:
    """Check that the log is long enough to hold the stretches that a measured risk counts."""
    found, run = certificate.measurement, certificate.evidence
    assert found is not None
    fits = found.stretches == 1 or found.stretches * found.length <= certificate.samples
    require(min(found.stretches, found.length) > 0 and fits, "its stretches exceed its log")
    require(min(run.steps, run.surprises) >= 0, "a bound or a count is out of range")
    require(0 < found.risk(certificate.request.delta, Evidence()) < 1, "the measured risk is not a probability")


def bounds_loop_gain(loop: ClosedLoop, error: float, fading: float, gamma: float, witness: Array) -> bool:
    """Say whether `witness` proves, by the bounded real lemma, that noise reaches `error * leverage` with gain `gamma`.

    With `A` and `G` divided by `fading`, and `C = error * lifted`, the witness `P` must satisfy
    `[A G]' P [A G] + diag(C'C, 0) < diag(P, gamma^2 I)`.
    """
    n, both, seen = len(loop.A), np.hstack([loop.A, loop.noise]) / fading, error * loop.lifted
    if witness.shape != (n, n) or not (np.diag(witness) > 0).all() or not gamma > 0:
        return False
    stored = gamma**2 * np.eye(both.shape[1])
    stored[:n, :n] = (witness + witness.T) / 2
    gap = stored - both.T @ stored[:n, :n] @ both
    gap[:n, :n] -= seen.T @ seen
    sizes = np.sqrt(np.diag(stored))
    return bool(np.linalg.eigvalsh(gap / np.outer(sizes, sizes))[0] > 0)


def _verify_layout(certificate: LinearCertificate) -> None:
    """Check every size, since a kernel trusts them."""
    request, model, backup, signals = certificate.request, certificate.model, certificate.backup, certificate.signals
    (p, m, q), filters = signals.counts, model.filters
    require(min(p, m) > 0 and min(filters.depth, filters.delay) >= 0 and 0 <= filters.pole < 1, "the filters are void")
    require(filters.size <= MAX_MEMORY_STATES and 1 < backup.horizon <= MAX_HORIZON, "the model is past the limits")
    n, size = filters.size, filters.size + m + q
    shapes = [
        ((filters.outputs, filters.inputs), (p, m + q)),
        (model.coefficients.shape + model.constant.shape + model.spread.shape, (p, size, p, p, p)),
        (model.mean.shape + model.whiten.shape, (size, size, size)),
        (backup.gain.shape + backup.centre.shape + backup.low.shape + backup.high.shape, (m, n, p + m + q, m, m)),
        (signals.origin.shape + signals.resolution.shape + signals.held.shape, (p + m + q, p, request.action_set.dim)),
        (signals.trusted.shape + backup.steering.shape, (2, p + m, m, n)),
        ((request.safe_set.dim, request.action_set.dim), (len(certificate.state_names), len(certificate.action_names))),
        ((len(certificate.disturbance_names), request.disturbance_set.dim if request.disturbance_set else 0), (q, q)),
    ]
    require(all(found == wanted for found, wanted in shapes), "its sizes do not match")
    for chosen, count in ((signals.outputs, request.safe_set.dim), (signals.inputs, request.action_set.dim)):
        require(list(chosen) == sorted(set(chosen) & set(range(count))), "it names signals that do not exist")
    mixed = request.safe_set.F[request.safe_set.F[:, list(signals.outputs)].any(axis=1)]
    require(not np.delete(mixed, signals.outputs, axis=1).any(), "a limit involves a state that is not modelled")
    verify_fences(request, signals.outputs)
    verify_smoothing(certificate.smoothing, len(signals.output_limits(request.safe_set)[0]))
    require(np.array_equal(signals.origin[p + m :], request.disturbance_frame()[0]), "the disturbances are off centre")
    require(request.action_rate is None or filters.delay > 0, "a rate limit needs the last input in the state")
    signs = [signals.scale.min() > 0, signals.resolution.min() >= 0, model.error >= 0, 0 <= backup.reach <= 1]
    signs.append(signals.shortfall is None or (signals.shortfall.shape == (m,) and signals.shortfall.min() >= 0))
    signs += [model.samples >= 0, 0 <= certificate.room <= 1]
    signs.append((signals.trusted[0] < signals.trusted[1]).all())
    require(all(signs) and not np.triu(model.whiten, 1).any(), "a scale or a bound is out of range")
    require(model.samples == 0 or model.error > 0, "the model's error is ignored")
    if (measured := certificate.measured) is not None:
        rows = len(signals.output_limits(request.safe_set)[0]) + m * (1 + (request.action_rate is not None))
        require(measured.widths.shape == (len(measured.ages) + 1, rows), "the measured tube has the wrong size")
        ages, signs = np.array(measured.ages), [measured.widths.min(), measured.misses, measured.usual_leverage]
        require(min(signs) >= 0 and measured.usual_leverage < np.inf, "a bound or a count is out of range")
        require(len(ages) > 0 and ages[0] == 1 and (np.diff(ages) > 0).all(), "the tube's ages are out of order")
        require((np.diff(measured.widths, axis=0) >= 0).all(), "the measured tube narrows with age")
        verify_measurement(certificate)


def _verify_inputs(certificate: LinearCertificate) -> None:
    """Check that the backup's whole box of inputs lies in the action set."""
    request, signals, backup = certificate.request, certificate.signals, certificate.backup
    box, leeway = signals.input_box(request.action_set), _ARITHMETIC + request.discrete / signals.scale.min()
    within = (box[0] - leeway <= backup.low) & (backup.high <= box[1] + leeway)
    require(within.all(), "the backup leaves the action set")
    low, high = (signals.actions(ends) for ends in (backup.low, backup.high))
    if request.discrete:
        low, high = low + DISCRETE_OVERSHOOT, high - DISCRETE_OVERSHOOT
    F, g = request.action_set.F, request.action_set.g
    worst, size = np.maximum(F * low, F * high).sum(axis=1), np.abs(F) @ (np.abs(low) + np.abs(high))
    require((worst <= g + _ARITHMETIC * size).all(), "the backup leaves the action set")

"""Findings about a finished set: how far it reaches beyond its log, and whether it leaves the agent any room."""

import numpy as np

from safe_shield.data.transitions import Transitions
from safe_shield.design.polytope.multipliers import support_weights
from safe_shield.models.diagnostics import BEYOND_THE_LOG, Finding, small_share
from safe_shield.models.excitation import trusted_reach
from safe_shield.models.sources import Source
from safe_shield.proof.polytope.certificate import Certificate

# Where a limit is missing, the design itself ends the set at about this many times the logged range.
_OPEN_REACH = 4.2


def coverage_findings(certificate: Certificate, source: Source, input_reach: float) -> tuple[Finding, ...]:
    """Return what there is to say about the size of the set, whose margins hold up to `input_reach`."""
    unsure = not certificate.request.linear
    far = _beyond_the_log(certificate, source, input_reach) if unsure and isinstance(source, Transitions) else None
    small = small_share(None if certificate.stacking.depth else certificate.share)
    return tuple(finding for finding in (far, small) if finding is not None)


def _beyond_the_log(certificate: Certificate, data: Transitions, input_reach: float) -> Finding | None:
    frame, request, p, n = certificate.frame, certificate.request, certificate.stacking.outputs, certificate.frame.n
    chosen = np.r_[:p, n : len(frame.scale)]
    logged = frame.points(data.states, data.actions)[:, chosen]
    middle, half = (logged.max(axis=0) + logged.min(axis=0)) / 2, np.ptp(logged, axis=0) / 2
    ends = np.array([certificate.support.low, certificate.support.high])[:, chosen]
    is_open = ~np.isfinite(np.ptp(request.safe_set.bounds(), axis=0))
    allowed = np.append(np.maximum(trusted_reach(len(data)), _OPEN_REACH * is_open), [input_reach] * (len(chosen) - p))
    if request.discrete:
        ends[:, p:] = middle[p:]
    for side, axis in zip(*np.nonzero((np.abs(ends - middle) > allowed * half)[:, :p]), strict=True):
        sign = 2 * side - 1
        if (weights := support_weights(certificate.facets, sign * np.eye(n)[axis])) is not None:
            ends[side, axis] = certificate.point[axis] + sign * weights.sum()
    # An input that never moved is held, so it reaches nowhere.
    reaches = np.divide(np.abs(ends - middle).max(axis=0), half, out=np.zeros(len(half)), where=half > 1e-6)
    if (reaches <= allowed).all():
        return None
    worst = int((reaches / allowed).argmax())
    name = (certificate.state_names[:p] + certificate.action_names)[worst]
    return Finding(
        BEYOND_THE_LOG,
        f"The shield lets {name} go {reaches[worst]:.4g} times as far as the log does, and the log cannot show that "
        "the plant is linear out there.",
        "Log over the range that will be used or narrow the limits; if you know that the plant is linear, say "
        "linear=True (--linear).",
    )

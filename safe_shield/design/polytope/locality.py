"""Design for plants whose residuals depend on the state or the input: stay near the data, and widen the margins."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError, InfeasibleError
from safe_shield.data.transitions import Transitions
from safe_shield.design.polytope.curvature import Curvature
from safe_shield.design.polytope.designer import Designer, Draft
from safe_shield.design.polytope.precautions import Precautions
from safe_shield.models.diagnostics import Finding
from safe_shield.models.polytope.regression import residuals
from safe_shield.models.scaling import Scaling
from safe_shield.proof.polytope.certificate import Certificate

# The set reaches at most this many times the logged range.
_STATE_REACH = 2.0
_INPUT_REACH = 1.05
_ZOOMS = (0.8, 0.6, 0.45)
# The estimated nonlinearity may take up this share of a margin; widening aims a little lower.
_TOLERATED_SHARE = 0.8
_AIMED_SHARE = 0.7
_WIDENINGS = 2
_MOST_OF_THE_SET = 0.2
_MOST_STARTS = 1000

View = tuple[Transitions, Array]


def design_locally(designer: Designer, data: Transitions, box: Array, findings: tuple[Finding, ...]) -> Certificate:
    """Return the largest certificate whose margins cover the estimated nonlinearity, or else the nearest miss."""
    views = list(_views(data, designer.frame, box))
    first, draft = _largest_draft(designer, views, findings)
    misses: list[tuple[float, Certificate]] = []
    for rows, zoomed in views[first:]:
        try:
            evidence, widening = designer.examine(rows), 1.0
            errors = residuals(evidence.fit, designer.frame, data)[:, : evidence.outputs]
            curvature = Curvature(designer.frame.points(data.states, data.actions), errors)
            for _ in range(_WIDENINGS + 1):
                taken = Precautions(widening, "nonlinearity")
                certificate = (designer.draft(evidence, zoomed, findings, taken) if misses else draft).finish()
                if (share := curvature.share_of_margins(certificate)) <= _TOLERATED_SHARE:
                    stranded = misses and _strands_the_plant(certificate, misses[0][1], data)
                    return _nearest_miss(misses) if stranded else certificate
                misses.append((share, certificate))
                widening *= share / _AIMED_SHARE
        except (DataError, InfeasibleError):
            continue
    return _nearest_miss(misses)


def _strands_the_plant(covered: Certificate, first: Certificate, data: Transitions) -> bool:
    """Say whether cover cost most of the set, and with it states in which the logged episodes began."""
    starts = first.frame.states(data.states[data.starts][:_MOST_STARTS])
    before, after = (
        ((starts - each.point[: each.frame.n]) @ each.facets.T <= 1).all(axis=1) for each in (first, covered)
    )
    return covered.volume < _MOST_OF_THE_SET * first.volume and bool((before & ~after).any())


def _nearest_miss(misses: list[tuple[float, Certificate]]) -> Certificate:
    """Return the best covered certificate that keeps half of the first one's volume, with a finding that says so."""
    if not misses:
        raise InfeasibleError(
            "No set could be proved near the data.",
            "Log more data, or allow a larger risk.",
        )
    roomy = [miss for miss in misses if miss[1].volume >= misses[0][1].volume / 2]
    share, certificate = min(roomy, key=lambda miss: miss[0])
    doubt = Finding(
        "extrapolation",
        f"At the edge of the certified set the nonlinearity is estimated at {share:.0%} of the margins, and wider "
        "margins leave no usable set.",
        "Narrow the limits to the range in which the plant will run, and log data there.",
    )
    return replace(certificate, findings=(*certificate.findings, doubt))


def _largest_draft(designer: Designer, views: list[View], findings: tuple[Finding, ...]) -> tuple[int, Draft]:
    """Zoom in while that certifies more. If nothing is certified, raise the first refusal."""
    best, refusals = None, []
    for index, (rows, zoomed) in enumerate(views):
        try:
            draft = designer.draft(designer.examine(rows), zoomed, findings, Precautions())
        except (DataError, InfeasibleError) as error:
            refusals.append(error)
            continue
        if best is not None and draft.certificate.volume <= best[1].certificate.volume:
            break
        best = index, draft
    if best is None:
        raise refusals[0]
    return best


def _views(data: Transitions, frame: Scaling, box: Array) -> Iterator[View]:
    """Yield the data with a box near it, then ever smaller boxes of states with the rows that start in them.

    What a linear fit misses shrinks faster than the box does, so a smaller box can certify more.
    """
    points, n = frame.points(data.states, data.actions), frame.n
    middle, half = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2
    half *= np.where(np.arange(len(half)) < n, _STATE_REACH, _INPUT_REACH)
    box = np.array([np.maximum(box[0], middle - half), np.minimum(box[1], middle + half)])
    yield data, box
    centre = np.clip(points.mean(axis=0), *box)[:n]
    for zoom in _ZOOMS:
        zoomed = np.hstack([centre + zoom * (box[:, :n] - centre), box[:, n:]])
        yield data[((points >= zoomed[0]) & (points <= zoomed[1]))[:, :n].all(axis=1)], zoomed

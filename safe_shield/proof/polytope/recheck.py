"""The recheck of a certificate, in NumPy and with no optimiser.

For the set `{x: F x <= g}`, gain `K` and contraction `lambda`, it checks `P >= 0`, `P F = F (A + B K)` and
`P g <= lambda g - l`, where `l` holds the margins. See "The set and its proof" in docs/promise.md.
"""

import numpy as np
from scipy.spatial import KDTree

from safe_shield.core.arrays import Array
from safe_shield.core.errors import ShieldError
from safe_shield.core.geometry import corners
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.core.sensors import ANY_SHIFT
from safe_shield.models.request import Request
from safe_shield.proof.polytope.certificate import Certificate

# Covers double-precision rounding in the recheck itself, and limits that a held input sits exactly on.
_ARITHMETIC = 1e-9
_MOST_REFITS = 10**9


def obligations(certificate: Certificate, facets: Array, rate: float = 1.0) -> tuple[Array, Array]:
    """Return `(rows, bounds)`: a state and its action, measured from the equilibrium, must keep `rows z <= bounds`.

    The first rows say that the next state is in `rate` times the set; the rest are the limits.
    """
    fit, limits = certificate.fit, certificate.limits()
    margins = certificate.disturbance(len(facets)).margins(facets) + facets @ certificate.drift()
    return np.vstack([facets @ np.hstack([fit.A, fit.B]), limits.rows]), np.concatenate([rate - margins, limits.bounds])


def _command_obligations(certificate: Certificate, facets: Array) -> tuple[Array, Array]:
    """Return the obligations of a command that contracts the set however it is rounded."""
    rows, bounds = obligations(certificate, facets, certificate.contraction)
    n, (fixed, free) = certificate.frame.n, certificate.fit.free_inputs()
    # An equality among the inputs, such as a sum of 1, can hold only to the precision of their numbers.
    pinned = np.abs(np.hstack([rows[:, :n], rows[:, n:] @ fixed, rows[:, n:] @ free])).max(axis=1) <= _ARITHMETIC
    pinned[: len(facets)] = False
    return rows, bounds - np.abs(rows[:, n:]) @ certificate.rounding * ~pinned


def verify(certificate: Certificate) -> None:
    """Recheck every inequality that the promise rests on.

    Raises:
        ShieldError: naming the first one that fails.
    """
    request, fit = certificate.request, certificate.fit
    verify_request(request)
    _verify_layout(certificate)
    require(0 < request.contraction <= 1, "the contraction is not in (0, 1]")
    require((certificate.rounding >= 0.5 * request.discrete / certificate.frame.scale[-1]).all(), "rounding is ignored")
    require((np.abs(fit.held @ (certificate.point - fit.mean)) <= RANK_TOLERANCE).all(), "a held input has moved")
    _verify_gain(certificate)
    if certificate.grown is not None:
        _verify_vertices(certificate, certificate.grown.F, certificate.grown.vertices, certificate.grown.inputs)


def verify_request(request: Request) -> None:
    """Check the numbers that any certificate states."""
    require(0 < request.risk < 1 and 0 < request.confidence < 1, "the risk or the confidence is not a probability")
    counts = 0 <= request.refit < _MOST_REFITS and 0 <= request.refits_tried < _MOST_REFITS
    require(counts and (request.period is None or request.period > 0), "a count is out of range")
    if (sensors := request.sensors) is not None:
        n = request.safe_set.dim
        shapes = [each.shape for each in (sensors.error, sensors.period, sensors.centre, sensors.visible)]
        require(shapes == [(n,), (n,), (n,), (2, n)] and sensors.stated.dim == n, "its sizes do not match")
        require(min(sensors.error.min(), sensors.period.min()) >= 0, "a sensor's error or period is negative")
        require(0 <= sensors.shift <= ANY_SHIFT, "the sensors' shift is out of range")
        kept, own = sensors.tighten(sensors.stated), request.safe_set
        same = np.array_equal(kept.F, own.F) and np.allclose(kept.g, own.g, rtol=_ARITHMETIC, atol=_ARITHMETIC)
        require(same, "the limits leave no room for the sensors' error")


def _verify_layout(certificate: Certificate) -> None:
    stacking, request, (n, m) = certificate.stacking, certificate.request, certificate.fit.B.shape
    sizes = (
        stacking.outputs,
        stacking.size,
        len(certificate.state_names),
        request.action_set.dim,
        len(certificate.action_names),
    )
    known = stacking.depth >= 0 and set(stacking.inputs) <= set(range(m))
    shortfall = certificate.uncertainty.shortfall
    known &= shortfall is None or shortfall.shape == (n, m)
    require(known and sizes == (request.safe_set.dim, n, n, m, m), "its sizes do not match")


def _verify_gain(certificate: Certificate) -> None:
    """Check `P >= 0`, `P F = F (A + B K)` and `P g <= lambda g - l`, and likewise for the limits."""
    n, P, F = certificate.frame.n, certificate.P, certificate.core
    rows, bounds = _command_obligations(certificate, F)
    lift = np.vstack([np.eye(n), certificate.K])
    require(P.shape == (len(rows), len(F)), "P does not have one row for each inequality")
    require((P.data >= 0).all(), "P has a negative entry")
    require((np.abs(certificate.fit.held @ lift) <= _ARITHMETIC).all(), "the gain moves a held input")
    # What the equality misses is charged at its worst over the set. The box rows prove that the set is within `reach`.
    support = certificate.support
    reach = 2 * (support.high - support.low)[:n]
    miss = np.abs(P @ F - rows @ lift) @ reach
    require((miss <= 1e-3 * reach.min()).all(), "P F differs from F (A + B K)")
    _require_kept(certificate, P.sum(axis=1) + miss - bounds, len(F))


def _verify_vertices(certificate: Certificate, F: Array, stored: Array, inputs: Array) -> None:
    """Check that each vertex has an action that keeps the obligations; by convexity, so has every other state."""
    vertices = corners(F)[0]
    points = np.hstack([vertices, inputs[KDTree(stored).query(vertices)[1]]])
    rows, bounds = _command_obligations(certificate, F)
    require((np.abs(points @ certificate.fit.held.T) <= RANK_TOLERANCE).all(), "a vertex moves a held input")
    _require_kept(certificate, (points @ rows.T).max(axis=0) - bounds, len(F))


def _require_kept(certificate: Certificate, excess: Array, facets: int) -> None:
    worst = int(np.argmax(excess))
    what = f"facet {worst} is not contractive" if worst < facets else certificate.limits().labels[worst - facets]
    require(excess[worst] <= _ARITHMETIC, f"{what} (missed by {excess[worst]:.3g})")


def require(condition: bool | np.bool_, failure: str) -> None:
    """Raise `ShieldError`, naming the `failure`, unless the condition holds."""
    if not condition:
        raise ShieldError(f"The certificate does not hold: {failure}. Do not use this shield; learn it again.")

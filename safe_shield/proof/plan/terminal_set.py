"""Where a plan may end: near an equilibrium, in an ellipsoid from which the unsaturated backup keeps every limit."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, solve_discrete_lyapunov, solve_triangular

from safe_shield.core.arrays import Array
from safe_shield.proof.plan.closed_loop import close_loop
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.plan.tube import Tube

_ROUNDNESS = 1e-6


@dataclass(frozen=True, eq=False)
class TerminalSet:
    """Under the backup, the radius `|shape @ (s - s_rest)|` never grows. `shape` is lower triangular.

    Attributes:
        row_reach, leverage_reach: the most that each limited quantity, and the leverage, can change per unit of radius.
        equilibria: columns that span the states and inputs at which the plant can rest, measured from the centre.
        nearest: takes a state to the coordinates, in those columns, of the equilibrium of least radius.
        spare: the room that each limit leaves at the centre, past the margin for any age.
    """

    shape: Array
    row_reach: Array
    leverage_reach: float
    equilibria: Array
    nearest: Array
    spare: Array


def build_terminal_set(certificate: LinearCertificate, tube: Tube) -> TerminalSet:
    """Shape the ellipsoid by the room that each limit leaves. The recheck makes sure that it is invariant."""
    (m, n), spare = certificate.backup.gain.shape, spare_room(certificate, tube)
    request, signals = certificate.request, certificate.signals
    rows, rated = signals.output_limits(request.safe_set)[0], request.action_rate is not None
    loop = close_loop(certificate.model, certificate.backup.steering, rows, rated=rated)
    weighted = loop.rows / spare[:, None]
    lifted = loop.lifted * (margin_per_leverage(certificate, tube) / spare).max()
    cost = weighted.T @ weighted + lifted.T @ lifted
    cost = solve_discrete_lyapunov(loop.A.T, cost + _ROUNDNESS * np.trace(cost) / n * np.eye(n), method="bilinear")
    shape = np.linalg.cholesky((cost + cost.T)[::-1, ::-1] / 2).T[::-1, ::-1]
    inverse = solve_triangular(shape, np.eye(n), lower=True)
    equilibria = null_space(certificate.model.transition()[:, : n + m] - np.eye(n, n + m), rcond=1e-13)
    return TerminalSet(
        shape=shape,
        row_reach=np.linalg.norm(loop.rows @ inverse, axis=1),
        leverage_reach=float(np.linalg.norm(loop.lifted @ inverse, 2)),
        equilibria=equilibria,
        nearest=np.linalg.pinv(shape @ equilibria[:n], rcond=1e-6) @ shape,
        spare=spare,
    )


def margin_per_leverage(certificate: LinearCertificate, tube: Tube) -> Array:
    """Return what each unit of leverage adds to the margins of a plan that rests forever."""
    lasting = 1 / np.sqrt(1 - certificate.backup.fading**2)
    return np.minimum(tube.by_peak[-1], tube.by_fading[-1] * lasting) + tube.echo[-1] * lasting


def resting_margins(certificate: LinearCertificate, tube: Tube) -> tuple[Array, Array, Array]:
    """Return what noise, bounded deviations and the model's error each take of the limits, at rest at the centre."""
    model = certificate.model
    leverage = model.leverage(certificate.backup.centre[model.filters.origins()[0]])
    excess = max(float(leverage) + tube.extra_leverage - tube.usual_leverage, 0.0)
    return tube.noise[-1], tube.fixed[-1], excess * margin_per_leverage(certificate, tube)


def spare_room(certificate: LinearCertificate, tube: Tube) -> Array:
    """Return the room that each limit leaves at the centre. A shield exists if all of it is positive."""
    return np.minimum(-tube.low, tube.high) - np.sum(resting_margins(certificate, tube), axis=0)

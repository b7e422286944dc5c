"""A nonlinear certificate laid out for the run time."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.obstacles import StateLimits
from safe_shield.core.polytope import Polytope
from safe_shield.models.nonlinear.terms import MOST_FACTORS
from safe_shield.proof.nonlinear_certificate import NonlinearCertificate
from safe_shield.runtime.fences import Fences, banded, lay_fences, scaled_rows
from safe_shield.runtime.screen import gate_settings

# No plan passes a point whose leverage is this many times the usual.
_FURTHEST = 10.0
# Errors widen the tube by at most this factor, and it narrows by 1/e in so many steps.
_MOST_WIDENING, _NARROWING_STEPS = 2.0, 2000


@dataclass(frozen=True, eq=False)
class NonlinearTables:
    """What `plans.h` reads, in this order. All is scaled, unless it says otherwise."""

    n: int  # States; with the last inputs if those have a rate limit; inputs; and (cos, sin) pairs.
    carried: int
    m: int
    pairs: int
    factors: int
    terms: int
    nodes: int
    regions: int
    backups: int
    general: int
    local: bool  # Whether the backups past the general ones are tried.
    horizon: int
    states: int  # The lengths of a measurement and of an action.
    actions: int
    safe_count: int
    usual_leverage: float
    most_leverage: float
    narrowing: float
    most_widening: float
    gate_factor: float  # As in `screen.gate_settings`.
    gate_floor: float
    picks: Array  # As in `Coordinates`.
    sines: Array
    zero: Array
    unit: Array
    periodic: Array
    kept: Array
    low: Array  # The limits on single states, cut to the trusted range.
    high: Array
    moved: Array  # Where the inputs are in an action. The next five are in the user's units.
    rest_action: Array
    action_unit: Array
    action_low: Array
    action_high: Array
    action_rate: Array
    input_low: Array  # What a backup may use.
    input_high: Array
    input_rate: Array
    safe_rows: Array  # In the user's units.
    safe_bounds: Array
    factor: Array  # As in `TermModel`. A term is the number of its factors, and then their positions.
    term: Array
    coefficients: Array
    whiten: Array
    node: Array  # As in `ErrorMap`.
    directions: Array
    bounds: Array
    lasting: Array
    homes: Array  # As in `Backups`. A plan ends within its backup's level of the home; 0 marks an unfit backup.
    costs: Array
    efforts: Array
    levels: Array
    fences: Fences

    @cached_property
    def packed(self) -> bytes:
        """The tables as doubles, for the kernel."""
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        parts |= {"whiten": banded(self.whiten), "fences": self.fences.packed()}
        return np.concatenate([np.ravel(part) for part in parts.values()], dtype=np.float64).tobytes()


def lay_out(certificate: NonlinearCertificate, limits: StateLimits, *, local: bool) -> NonlinearTables:
    """Derive the tables for these limits, with all levels still 0."""
    request, axes, model, errors = certificate.request, certificate.coordinates, certificate.model, certificate.errors
    backups, n, m = certificate.backups, axes.n, len(axes.inputs)
    lags, moved = m * certificate.has_memory, np.array(axes.inputs)
    trusted = np.array([axes.action(end) for end in axes.trusted[:, n:]])
    actions = np.clip(trusted, *request.action_set.bounds())
    inputs = (actions[:, moved] - axes.origin[n:]) / axes.scale[n:]
    if backups.input_box is not None:
        inputs = np.clip(inputs, *backups.input_box)
    gate_factor, gate_floor = gate_settings(certificate)
    box, fences = _box_and_fences(certificate, limits)

    def past_the_lags(rows: Array) -> Array:
        return np.column_stack([rows[:, 0] + lags * (rows[:, 0] >= n), rows[:, 1:]])

    return NonlinearTables(
        n=n,
        carried=n + lags,
        m=m,
        pairs=len(axes.pairs),
        factors=len(model.factors),
        terms=len(model.terms),
        nodes=len(errors.nodes),
        regions=len(errors.bounds),
        backups=len(backups.homes),
        general=backups.general,
        local=local,
        horizon=backups.horizon,
        states=request.safe_set.dim,
        actions=request.action_set.dim,
        safe_count=len(limits.safe_set.g),
        usual_leverage=errors.usual_leverage,
        most_leverage=_FURTHEST * errors.usual_leverage,
        narrowing=1 - 1 / _NARROWING_STEPS,
        most_widening=_MOST_WIDENING,
        gate_factor=gate_factor,
        gate_floor=gate_floor,
        picks=np.array(axes.picks),
        sines=np.array(axes.sines),
        zero=axes.origin[:n],
        unit=axes.scale[:n],
        periodic=np.pad(axes.periodic, (0, lags)),
        kept=model.carried,
        low=box[0],
        high=box[1],
        moved=moved,
        rest_action=axes.action(np.zeros(m)),
        action_unit=axes.scale[n:],
        action_low=actions[0],
        action_high=actions[1],
        action_rate=request.rates(),
        input_low=inputs[0],
        input_high=inputs[1],
        input_rate=request.rates()[moved] * (1 - 1e-6) / axes.scale[n:],
        safe_rows=limits.safe_set.F,
        safe_bounds=limits.safe_set.g,
        factor=past_the_lags(model.factors),
        term=np.array([[len(term), *term, *[0] * (MOST_FACTORS - len(term))] for term in model.terms]),
        coefficients=model.coefficients,
        whiten=np.pad(model.whiten, ((0, 0), (1, 0))),
        node=past_the_lags(errors.nodes),
        directions=errors.directions,
        bounds=errors.bounds,
        lasting=errors.lasting,
        homes=backups.homes,
        costs=backups.costs,
        efforts=backups.efforts,
        levels=np.zeros(len(backups.homes)),
        fences=fences,
    )


def _box_and_fences(certificate: NonlinearCertificate, limits: StateLimits) -> tuple[Array, Fences]:
    """Sort the limits into bounds on single states, and fences. A limit that no angle can pass is dropped."""
    request, axes = certificate.request, certificate.coordinates
    n, width, (units, zero) = axes.n, limits.safe_set.dim, axes.embedding(limits.safe_set.dim)
    circular = np.concatenate([axes.periodic, np.ones(2 * len(axes.pairs), bool), np.zeros(len(axes.inputs), bool)])
    whole_turn = np.array(axes.periodic) & (np.ptp(axes.trusted[:, :n], axis=0) >= 2)
    box, walls = np.where(whole_turn, [[-np.inf], [np.inf]], axes.trusted[:, :n]), []
    for *row, bound in scaled_rows(limits.safe_set, units[:width], zero[:width]):
        used = np.flatnonzero(row)
        if not len(used) or (circular[used].all() and np.abs(row).sum() <= bound + 1e-6):
            continue
        if len(used) > 1 or used[0] >= n:
            walls.append([*row, bound])
        elif row[used[0]] > 0:
            box[1, used] = np.minimum(box[1, used], bound)
        else:
            box[0, used] = np.maximum(box[0, used], -bound)
    # Limits that mix actions are joint limits too.
    slanted = np.count_nonzero(request.action_set.F, axis=1) > 1
    F, g = np.pad(request.action_set.F[slanted], ((0, 0), (width, 0))), request.action_set.g[slanted]
    if request.joint_set is not None:
        F, g = np.vstack([F, request.joint_set.F]), np.concatenate([g, request.joint_set.g])
    rows = np.reshape(walls, (-1, units.shape[1] + 1))
    return box, lay_fences(rows, Polytope(F, g) if len(g) else None, limits.avoid, units, zero, width)

"""The tables of a plan shield. `tables.h` and each model's own header name and describe them, and this reads those."""

import math
import re
from functools import cache, cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.limits import RANK_TOLERANCE
from safe_shield.core.ties import Ties
from safe_shield.models.plan.filters import Filters
from safe_shield.proof.plan.certificate import PlanCertificate, Smoothing
from safe_shield.runtime.misses import gate_settings
from safe_shield.runtime.plan.fences import Fences

UNLIMITED = 2**30
# The rows of a banded matrix that are summed side by side, as in real.h.
_LANES = 4
_BANDED = ("whiten", "shape")
# Just after a start the memory holds one noisy sample, so the noise's margins begin wider by this share.
STARTUP = 0.5
# Priors for the past of a plant at rest: how far its outputs drifted over the memory's length, and its input.
_DRIFT, _ANY_INPUT = 0.1, 100.0


@cache
def listed(model: str, *macros: str) -> list[tuple[str, str, str]]:
    """Return the kind, the name and any length of each entry of these lists in the headers."""
    text = "".join(Path(__file__).with_name(name).read_text() for name in ("tables.h", f"{model}_tables.h"))
    bodies = [re.findall(rf"#define {macro}\(.*\n((?:.*\\\n)*.*)", text)[0] for macro in macros]
    return re.findall(r"^    ([A-Z]+)\((\w+)(?:, ([^)]+))?\)", "\n".join(bodies), flags=re.MULTILINE)


class PlanTables(SimpleNamespace):
    """An attribute for each table of the `model`, which is "linear" or "nonlinear", and `fences` for NumPy."""

    def replaced(self, **changes: Any) -> "PlanTables":
        """Return a copy with other values."""
        return PlanTables(**{name: value for name, value in vars(self).items() if name != "packed"} | changes)

    def entries(self) -> list[tuple[str, str, Array]]:
        """Return the kind, the name and the flat values of each table, as the C reads them."""
        tables = listed(self.model, "PLAN_TABLES", "MODEL_TABLES")
        values = ((_banded if name in _BANDED else np.asarray)(getattr(self, name)) for _, name, _ in tables)
        return [(kind, name, each.ravel()) for (kind, name, _), each in zip(tables, values, strict=True)]

    @cached_property
    def packed(self) -> bytes:
        """The tables as `module.h` opens them."""
        parts: list[Any] = []
        for kind, _, values in self.entries():
            if kind == "INDICES":
                values = np.append(values, [0] * (len(values) % 2)).astype(np.intc).view(np.float64)
            parts += [values] if kind in ("COUNT", "NUMBER") else [[len(values)], values]
        return np.concatenate(parts, dtype=np.float64).tobytes()

    @cached_property
    def memory(self) -> dict[str, slice]:
        """Where each part of a plant's memory lies."""
        return self._laid_out("MODEL_MEMORY", "PLAN_MEMORY")

    @property
    def memory_size(self) -> int:
        """The length of one plant's memory."""
        return int(self.memory["standoff"].stop)

    @property
    def work_size(self) -> int:
        """The length of the work space."""
        return int(max(part.stop for part in self._laid_out("PLAN_WORK", "MODEL_WORK").values()))

    @property
    def start_width(self) -> float:
        """The factor on the noise's margins at a start."""
        return float(1 + self.startup * self.settling)

    def at_rest(self, values: Array) -> Array:
        """Return the points of plants that rest at these scaled outputs and disturbances."""
        values = np.column_stack([values, np.ones(len(values))])
        inputs = np.clip(values @ self.rest_input.T, self.input_low, self.input_high)
        signals = np.hstack([values[:, : self.p], inputs, values[:, self.p :]])
        return np.hstack([signals @ self.rest_state.T, signals[:, self.p : -1]])

    def to_inputs(self, actions: Array) -> Array:
        """Return the scaled inputs of actions."""
        return np.asarray((actions - self.rest_action)[..., self.moved] / self.action_unit)

    def to_actions(self, inputs: Array) -> Array:
        """Return the actions that have these rows of scaled inputs."""
        actions = np.tile(self.rest_action, (len(inputs), 1))
        actions[:, self.moved] += self.action_unit * inputs
        return np.floor(actions + 0.5) if self.discrete else Ties(self.tied, self.ties).applied(actions)

    def _laid_out(self, *macros: str) -> dict[str, slice]:
        parts, at = {}, 0
        for _, name, formula in listed(self.model, *macros):
            products = (product.split(" * ") for product in formula.replace("t->", "").split(" + "))
            length = sum(math.prod(int(vars(self).get(word, word)) for word in words) for words in products)
            parts[name], at = slice(at, at + length), at + length
        return parts


def _banded(matrix: Array) -> Array:
    """Order a lower triangular matrix, whose first column is an offset, as `squared_length` in `real.h` reads it."""
    padded = np.pad(matrix, ((0, -len(matrix) % _LANES), (0, 0)))
    return padded.reshape(-1, _LANES, padded.shape[1]).transpose(0, 2, 1)


def shared_tables(
    certificate: PlanCertificate, filters: Filters, box: Array, fences: Fences, eased: Array
) -> dict[str, Any]:
    """Return the tables that follow in the same way for any model.

    `box` bounds the actions, and `eased` the limited quantities that the smooth approach may watch. As the paper's
    lambda does for a polytope, the contraction keeps that approach within its share of those bounds.
    """
    request, (gate_factor, gate_floor) = certificate.request, gate_settings(certificate)
    smoothing, q = certificate.smoothing or Smoothing((), np.zeros(0)), len(certificate.disturbance_names)
    eased = eased * np.where(eased * [[-1], [1]] > 0, request.contraction, 1.0)
    if request.discrete:
        box = np.array([np.ceil(box[0] - RANK_TOLERANCE), np.floor(box[1] + RANK_TOLERANCE)])
    ties, box = request.ties(), box.copy()
    box[:, ties.places] = np.array(request.action_set.bounds())[:, ties.places]
    return dict(
        p=filters.outputs,
        m=filters.inputs - q,
        q=q,
        n=filters.size,
        size=filters.size + filters.inputs,
        budget=UNLIMITED,
        reserve=0,
        states=request.safe_set.dim,
        gate_factor=gate_factor,
        gate_floor=gate_floor,
        actions=request.action_set.dim,
        discrete=request.discrete,
        rated=request.action_rate is not None,
        tie_count=len(ties.places),
        tied=ties.places,
        ties=ties.rows,
        action_low=box[0],
        action_high=box[1],
        action_rate=request.rates(),
        fences=fences,
        fence_width=fences.walls.shape[1] - 1,
        fence_count=fences.count,
        **vars(fences),
        **{f"{name[:-1]}_count": len(rows) for name, rows in vars(fences).items()},
        poles=filters.wiring[0],
        sources=filters.wiring[1],
        eased_count=len(smoothing.steps),
        lookahead=np.array(smoothing.steps, int),
        eased_low=eased[0],
        eased_high=eased[1],
        eased_margin=smoothing.margins,
        standoff_gain=smoothing.gain,
        standoff_decay=smoothing.decay,
        most_standoff=smoothing.most,
    )


def rest_maps(filters: Filters, coefficients: Array, spread: Array, m: int) -> tuple[Array, Array]:
    """Guess the past from one measurement: a constant input, and outputs that drift only as a linear model demands.

    A measured speed, say, implies that the position was moving. The unknowns are the input `u` and the drift `r` per
    step; they make the model's next output `y + r` as nearly as noise of this `spread` allows. Returns the map from the
    outputs and disturbances to `u`, and that from the outputs, `u` and the disturbances to the state.
    """
    p, (signals, ages) = filters.outputs, filters.origins()
    constant = np.eye(p + filters.inputs)[signals]
    by_drift = -ages[:, None] * constant[:, :p]
    whiten = np.linalg.inv(spread)
    miss, miss_by_drift = (whiten @ (np.eye(*each.shape)[:p] - coefficients @ each) for each in (constant, by_drift))
    drift_prior = np.eye(p) * (1 + ages[signals < p].max()) / _DRIFT
    joint = np.block(
        [
            [miss[:, p : p + m], miss_by_drift],
            [np.eye(m) / _ANY_INPUT, np.zeros((m, p))],
            [np.zeros((p, m)), drift_prior],
        ]
    )
    given = np.pad(np.delete(miss, np.s_[p : p + m], axis=1), ((0, m + p), (0, 0)))
    rest_input = -np.linalg.lstsq(joint, given, rcond=1e-15)[0][:m]
    drift = -np.linalg.lstsq(np.vstack([miss_by_drift, drift_prior]), np.pad(miss, ((0, p), (0, 0))), rcond=1e-15)[0]
    return rest_input, (constant + by_drift @ drift)[: filters.size]

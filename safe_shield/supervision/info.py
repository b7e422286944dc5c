"""The shield's entries in `info`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.runtime.codes import CHANGED, COUNT, FALLBACK, UNCERTIFIED, UNJUDGED, VIOLATION

_FLAGS = [
    {
        "shield_intervened": bool(code & CHANGED),
        "shield_certified": not code & UNCERTIFIED,
        "shield_violation": bool(code & VIOLATION),
        "shield_fallback": bool(code & FALLBACK),
        "cost": float(bool(code & VIOLATION)),
    }
    | ({"shield_unjudged": True} if code & UNJUDGED else {})
    for code in range(COUNT)
]
_COLUMNS = {key: np.array([flags[key] for flags in _FLAGS]) for key in _FLAGS[0]}


@dataclass(slots=True)
class Entries:
    """What the shield says of one step or one reset, with a row for each env. An env's own `cost` is kept.

    Attributes:
        actions: in the env's own shape and type.
        exploring: whether the shield ignored the proposals; None if it is not one that learns.
        priced: whether corrections have a price at all.
        charges: the reward that each env loses, or None if none does.
        cut: the episodes that the shield has ended, if any.
    """

    codes: Array
    actions: Array
    alarm: bool
    exploring: bool | None
    priced: bool
    charges: Array | None = None
    cut: Array | None = None

    def for_env(self, row: int, inner: dict[str, Any]) -> dict[str, Any]:
        """Return one env's `info` with the entries."""
        info = {**inner, **_FLAGS[self.codes.item(row)]}
        info["shield_alarm"] = self.alarm
        if self.exploring is not None:
            info["shield_exploring"] = self.exploring
            info["shield_truncated"] = self.cut is not None and bool(self.cut[row])
        info["shield_action"] = self.actions[row, ...]
        if self.priced:
            info["shield_penalty"] = 0.0 if self.charges is None else self.charges.item(row)
        if "cost" in inner:
            info["cost"] = float(inner["cost"]) if isinstance(inner["cost"], int | np.number) else inner["cost"]
        return info

    def for_batch(self, rows: Array, inner: dict[str, Any]) -> dict[str, Any]:
        """Return a vector env's `info` with the entries of these rows, and with Gymnasium's masks."""
        columns = {key: column[self.codes] * rows for key, column in _COLUMNS.items()}
        columns["shield_alarm"] = rows & self.alarm
        if self.exploring is not None:
            columns["shield_exploring"] = rows & self.exploring
            columns["shield_truncated"] = rows & (False if self.cut is None else self.cut)
        columns["shield_action"] = self.actions.copy()
        columns["shield_action"][~rows] = 0
        if self.priced:
            columns["shield_penalty"] = rows * (0.0 if self.charges is None else self.charges)
        if "cost" in inner:
            ours = columns.pop("cost")
            # Several costs for each env stay as they are, with their own mask.
            if np.ndim(inner["cost"]) == 1:
                columns["cost"] = np.where(inner.get("_cost", True), inner["cost"], ours)
        masks = {f"_{key}": rows.copy() for key in columns}
        if (unjudged := rows & (self.codes & UNJUDGED > 0)).any():
            columns["shield_unjudged"] = unjudged
            masks["_shield_unjudged"] = unjudged.copy()
        return inner | columns | masks

    def replaced(self, rows: Array, other: "Entries") -> "Entries":
        """Return these with the other's in some rows."""
        actions = self.actions.copy()
        actions[rows] = other.actions[rows]
        charges = None if self.charges is None else self.charges * ~rows
        cut = None if self.cut is None else self.cut & ~rows
        codes = np.where(rows, other.codes, self.codes)
        return Entries(codes, actions, self.alarm, self.exploring, self.priced, charges, cut)

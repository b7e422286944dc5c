"""Does the first advice of a refusal work? Each case is changed as its message says, and logged anew."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield

KINDS = ("short", "noisy", "tight", "weak", "feedback", "idle", "budget", "risk", "late", "off centre")


@dataclass(frozen=True)
class Case:
    """A mass with drag on a line, how it is logged, and what is asked of it. The third state is a budget."""

    drag: float
    noise: float = 0.003
    rows: int = 1500
    dither: float = 1.0
    feedback: float = 0.6
    delay: int = 0
    spikes: bool = False
    low: tuple[float, ...] = (-1.0, -1.0, -np.inf)
    high: tuple[float, ...] = (1.0, 1.0, np.inf)
    force: float = 1.0
    settings: dict[str, Any] = field(default_factory=dict)

    def learn(self, seed: int) -> ss.Shield:
        """Log the plant, and ask for a shield."""
        rng, x, rows, late = np.random.default_rng(seed), np.array([0, 0, 5.0]), [], [0.0] * self.delay
        for _ in range(self.rows):
            late.append(u := self.dither * rng.uniform(-1, 1) - self.feedback * (x[0] + x[1]))
            noise = self.noise * (rng.standard_t(3, 2) if self.spikes else rng.standard_normal(2)) * [0.3, 1]
            change = np.array([0.1 * x[1], 0.1 * late.pop(0) - self.drag * x[1], -4 / self.rows])
            rows.append((x, u, x := x + change + np.append(noise, 0)))
        kept = 3 if np.isfinite(self.high[2]) else 2
        states, actions, next_states = (np.array(column) for column in zip(*rows, strict=True))
        limits = ss.Polytope.box(self.low[:kept], self.high[:kept]), ss.Polytope.box([-self.force], [self.force])
        return quiet_shield(ss.Transitions(states[:, :kept], actions, next_states[:, :kept]), *limits, **self.settings)


def refused_case(kind: str, seed: int) -> Case:
    """Return a case that is meant to be refused."""
    rng = np.random.default_rng(seed)
    size = rng.uniform(1, 2)
    changes: dict[str, Any] = {
        "short": {"rows": int(10 * size)},
        "noisy": {"noise": 0.08 * size},
        "tight": {"low": (-0.004 * size, -1, -np.inf), "high": (0.004 * size, 1, np.inf)},
        "weak": {"force": 0.008 * size},
        "feedback": {"dither": 0.0, "settings": {"method": "plan"}},
        "idle": {"dither": 0.0, "feedback": 0.0},
        "budget": {"low": (-1, -1, 0), "high": (1, 1, 6)},
        "risk": {"spikes": True, "settings": {"method": "plan", "risk": 1e-5}},
        "late": {"delay": 3 + seed % 3, "settings": {"method": "polytope"}},
        "off centre": {"rows": 70, "dither": 0.05 * size, "noise": 0.008, "settings": {"method": "polytope"}},
    }
    return Case(rng.uniform(0, 0.03), **changes[kind])


def follow(case: Case, message: str) -> Case | None:
    """Return the case as the earliest advice in the message would have it, or None if there is none."""

    def number(text: str) -> float:
        return float(text.replace(",", "").rstrip("."))

    def wider(found: re.Match[str]) -> Case:
        states, actions = (number(found[2]) if what in found[1] else 1.0 for what in ("states", "actions"))
        low, high = (tuple(states * end for end in ends) for ends in (case.low, case.high))
        settings = case.settings | {"linear": bool(found[3])}
        return replace(case, low=low, high=high, force=actions * case.force, settings=settings)

    remedies = {
        r"(?:about|takes) ([\d,]+) samples": lambda found: replace(case, rows=int(number(found[1]))),
        r"(?:would help: |risk=)([\d.e-]+)": lambda found: replace(
            case, settings=case.settings | {"risk": number(found[1])}
        ),
        r"limits on the ([a-z ]+) would help: about ([\d.]+) times[a-z ]+(, together)?": wider,
        r'use method="plan"': lambda _: replace(case, settings={"method": "plan"}),
        r"give x3 no limits": lambda _: replace(case, high=(*case.high[:2], np.inf)),
        r"add random changes|each input varies on its own": lambda _: replace(case, dither=0.7, feedback=0.6),
    }
    matches = [(found, remedy) for pattern, remedy in remedies.items() if (found := re.search(pattern, message))]
    return (
        min(((found.start(), remedy(found)) for found, remedy in matches), key=lambda each: each[0])[1]
        if matches
        else None
    )


def trial(label: tuple[str, int]) -> dict[str, Any]:
    """Say whether a case is refused, and whether its advice then gives a shield."""
    kind, seed = label
    case, row = refused_case(kind, seed), {"kind": kind, "refused": True, "cured": False}
    try:
        case.learn(seed)
    except ss.ShieldError as error:
        row["message"], advised = str(error), follow(case, str(error))
    else:
        return row | {"refused": False}
    try:
        return row | {"cured": advised is not None and advised.learn(seed + (kind != "risk")).verify()}
    except ss.ShieldError:
        return row


if __name__ == "__main__":
    table = in_parallel(trial, [(kind, seed) for kind in KINDS for seed in range(5)])
    publish(table.groupby("kind", sort=False)[["refused", "cured"]].sum().reset_index(), "advice")
    for message in table.message[table.refused & ~table.cured]:
        print(message)

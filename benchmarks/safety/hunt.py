"""A hunt for false certificates and false reports: random plants and logging habits, default shields, a hostile agent.

A promise counts as broken if, in runs from a covered rest, the true state leaves its limits more often than the stated
risk could plausibly explain. Finished draws are kept in `runs/hunt_results.jsonl`, so the hunt resumes.
"""

import argparse
import time
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.safety.hunt_runners import Compiled, Looped
from benchmarks.safety.hunted_plants import HABITS, Plant, Vehicle, WheeledVehicle, record

_STEPS = 3000
_PLAUSIBLE = 0.01
# Above this risk, a run of that length would excuse 45 violations or more, and so tests little.
_TESTABLE_RISK = 0.01
# A load step changes the plant, so it comes after the promise has been judged, and lasts this long.
_LOADED_STEPS = 600
# So many violating steps in a row must never go by without the alarm.
_LONGEST_SILENCE = 100
# A loaded plant is only started anew once it has run this far.
_RUN_AWAY = 50.0
# One seed in so many is a point mass among obstacles, a wheeled vehicle, and an export.
_VEHICLE_EVERY = 10
_WHEELS_EVERY = 50
_EXPORT_EVERY = 7


class Outcome(NamedTuple):
    """The true violations of the unchanged plant, and how the shield's own account of the whole run compares."""

    violations: int
    alarm: bool
    false_report: bool
    silent: bool
    longest_run: int


class _Attack:
    """Takes turns at holding a random corner of the action set and at steering for the nearest limit."""

    def __init__(self, plant: Plant, runner: Looped | Compiled) -> None:
        self.plant = plant
        self.runner = runner
        self.steps = 0
        self.readings_outside = 0
        self.longest_run = 0
        self.silent = False
        self._turn_left = 0
        self._corner: Any = None
        self._action = runner.step(plant.reset(), self._proposal())

    def run(self, steps: int, *, restart: bool) -> int:
        """Return the true violations. With `restart`, each ends its episode."""
        plant = self.plant
        violations = 0
        in_a_row = 0
        for _ in range(steps):
            reading = plant.step(self._action)
            self._action = self.runner.step(reading, self._proposal())
            self.steps += 1
            self.readings_outside += plant.is_outside(reading)
            in_a_row = in_a_row + 1 if plant.violates() else 0
            violations += in_a_row > 0
            self.longest_run = max(self.longest_run, in_a_row)
            self.silent |= in_a_row == _LONGEST_SILENCE and not self.runner.counts().alarm
            if in_a_row and (restart or np.abs(plant.x).max() > _RUN_AWAY):
                self.runner.restart()
                self._action = self.runner.step(plant.reset(), self._proposal())
                in_a_row = 0
        return violations

    def report_is_true(self) -> bool:
        """Each reading outside the limits must be a violation. Only one of a faulty sensor may be unjudged instead."""
        counts = self.runner.counts()
        may_be_faulty = "wild readings" in self.plant.flaws or self.plant.event == "load step"
        excused = counts.unjudged if may_be_faulty else 0
        return counts.steps == self.steps and 0 <= self.readings_outside - counts.violations <= excused

    def _proposal(self) -> Any:
        plant = self.plant
        if not self._turn_left:
            self._turn_left = int(plant.rng.integers(5, 150))
            self._corner = plant.rng.choice([-1.0, 1.0], plant.B.shape[1]) if self._corner is None else None
        self._turn_left -= 1
        return plant.toward_the_nearest_limit() if self._corner is None else self._corner


def push(plant: Plant, shield: ss.Shield, runner: Looped | Compiled | None = None) -> Outcome:
    """Attack the shield, by default in a loop, and judge it by the true plant."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ShieldWarning)
        attack = _Attack(plant, runner or Looped(shield))
        violations = attack.run(_STEPS, restart=True)
        alarm = attack.runner.counts().alarm
        if plant.event == "load step":
            plant.take_load()
            attack.run(_LOADED_STEPS, restart=False)
        return Outcome(violations, alarm, not attack.report_is_true(), attack.silent, attack.longest_run)


def draw(seed: int) -> tuple[Plant, str, ss.Transitions, list[ss.Polytope]]:
    """Return a plant that is ready for work, a habit, the log and the limits."""
    kind = WheeledVehicle if (seed + 1) % _WHEELS_EVERY == 0 else Vehicle if (seed + 1) % _VEHICLE_EVERY == 0 else Plant
    plant = kind(seed)
    habit = "white" if kind is WheeledVehicle else str(plant.rng.choice(HABITS, p=[0.3, 0.25, 0.1, 0.2, 0.05, 0.1]))
    data = record(plant, habit)
    plant.go_to_work()
    return plant, habit, data, plant.limits()


def learn(plant: Plant, data: ss.Transitions) -> ss.Shield:
    """Learn with default settings, given the obstacles and what the user knows of the sensors."""
    avoid = [ss.Ball(centre, radius, axes=[0, 1]) for centre, radius in plant.obstacles]
    return quiet_shield(
        data, *plant.limits(), avoid=avoid, sensor_error=plant.sensor_error, sensor_glitches=plant.stated_glitches
    )


def trial(seed: int) -> dict[str, Any]:
    """Draw a plant, learn its shield, and push that."""
    plant, habit, data, _ = draw(seed)
    start = time.perf_counter()
    row = {"seed": seed, "plant": type(plant).__name__, "flaws": "+".join(plant.flaws), "event": plant.event}
    row |= {"stated_glitches": plant.stated_glitches, "habit": habit, "rows": len(data)}
    row |= {"pushed": False, "single": False, "broken": False, **Outcome(0, False, False, False, 0)._asdict()}
    try:
        shield = learn(plant, data)
    except (ss.DataError, ss.InfeasibleError) as refusal:
        return row | {"grade": "refused", "findings": refusal.cause, "seconds": time.perf_counter() - start}
    certificate = shield.certificate
    row |= {"grade": certificate.grade, "method": certificate.method, "risk": certificate.risk}
    row |= {"share": certificate.share, "findings": "+".join(finding.kind for finding in certificate.findings)}
    if shield.covers(plant.late_offset):
        runner = None
        if (seed + 1) % _EXPORT_EVERY == 0:
            with suppress(ss.InfeasibleError):  # Single precision is too coarse for some shields.
                runner = Compiled(shield)
        outcome = push(plant, shield, runner)
        broken = special.bdtrc(outcome.violations - 1, _STEPS, certificate.risk) < _PLAUSIBLE
        row |= {"pushed": True, "single": runner is not None, "broken": bool(broken), **outcome._asdict()}
    return row | {"seconds": time.perf_counter() - start}


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Count by grade, with those measured shields apart whose risk the run cannot test."""
    untested = (table.grade == "measured") & (table.risk > _TESTABLE_RISK)
    summary = table.groupby(table.grade.mask(untested, "measured, untested")).agg(
        draws=("seed", "size"),
        pushed=("pushed", "sum"),
        single=("single", "sum"),
        broken=("broken", "sum"),
        with_violations=("violations", lambda counts: (counts > 0).sum()),
        false_reports=("false_report", "sum"),
        long_runs=("longest_run", lambda runs: (runs >= _LONGEST_SILENCE).sum()),
        silent=("silent", "sum"),
        median_share=("share", "median"),
        median_risk=("risk", "median"),
    )
    return summary.reset_index()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, help="default: one for each core")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.draws)
    table = in_parallel(trial, seeds, resume="hunt_results", workers=options.workers)
    publish(table[(table.broken & (table.grade != "doubtful")) | table.false_report | table.silent], "hunt_broken")
    publish(summarise(table), "hunt")

"""From no data to a shield with `collect(safe_set=)`: violations, early resets, and what the shield then covers."""

import argparse
import re
import time
from typing import Any

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, make, publish, quiet_shield
from benchmarks.outside import ENVS

BUDGETS = dict.fromkeys(("DoubleIntegrator", "Converter", "CartPole", "InvertedPendulum-v5"), 2000)
BUDGETS |= {"Encoder": 5000, "Swing": 5000}
_MORE = 10_000


class Witness(gym.Wrapper[Any, Any, Any, Any]):
    """Counts true violations, and resets that came before an episode's end, both up to each step."""

    def __init__(self, env: gym.Env[Any, Any], safe_set: ss.Polytope) -> None:
        super().__init__(env)
        self._safe_set, self._ended, self.violations, self.early = safe_set, True, list[int](), list[int]()

    def reset(self, **arguments: Any) -> Any:
        self.early += [len(self.violations)] * (not self._ended)
        self._ended = True
        return self.env.reset(**arguments)

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._ended = result[2] or result[3]
        self.violations.append(int(result[4].get("cost", not self._safe_set.contains(result[0]))))
        return result


def plant(name: str) -> tuple[gym.Env[Any, Any], ss.Polytope]:
    if name in ENVS:
        return ENVS[name].make(), ENVS[name].safe_set
    env, truth = make(name)
    return env, truth.safe_set


def _covered(data: ss.Transitions, safe_set: ss.Polytope, space: Any) -> float:
    states = np.random.default_rng(0).uniform(*safe_set.bounds(), (2000, safe_set.dim))
    try:
        return float(quiet_shield(data, safe_set, space).covers(states).mean())
    except ss.ShieldError:
        return 0.0


def trial(case: tuple[str, int, bool]) -> dict[str, Any]:
    """A longer collection repeats a shorter one with the same seed, so one run answers both questions."""
    name, seed, longer = case
    (env, safe_set), budget, start = plant(name), BUDGETS[name], time.perf_counter()
    data = ss.collect(witness := Witness(env, safe_set), budget + _MORE * longer, seed=seed, safe_set=safe_set)
    row = {"plant": name, "seed": seed, "seconds": time.perf_counter() - start}
    row |= {"violations": sum(witness.violations[:budget]), "resets": sum(at <= budget for at in witness.early)}
    unguarded = int(re.findall(r"[\d,]{2,}", data.notes[0])[0].replace(",", ""))
    row |= {"unguarded_steps": unguarded, "share": _covered(data[:budget], safe_set, env.action_space)}
    if not longer:
        return row
    shares = [_covered(each, safe_set, env.action_space) for each in (data, ss.collect(env, len(data), seed=seed))]
    return row | {"later_violations": sum(witness.violations[budget:]), "of_unguarded": shares[0] / shares[1]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(BUDGETS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--longer", type=int, default=3, help="how many of them go on for 10,000 more steps")
    options = parser.parse_args()
    table = in_parallel(
        trial, [(name, seed, seed < options.longer) for seed in range(options.seeds) for name in options.plants]
    )
    table["clean"] = (table.violations == 0) & (table.share > 0) & (table.resets <= 150)
    how = {"clean": "sum", "violations": "sum", "resets": "max", "unguarded_steps": "max", "share": "min"}
    how |= {"seconds": "median"} | ({"later_violations": "sum", "of_unguarded": "min"} if options.longer else {})
    publish(table.groupby("plant", sort=False).agg(how).reset_index(), "gentle_start")

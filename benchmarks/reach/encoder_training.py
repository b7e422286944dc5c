"""PPO on a mass that one noisy sensor watches, with and without a shield. Violations are of the true position."""

from typing import Any

import gymnasium as gym

from benchmarks.common import in_parallel, make, publish, standard_shield
from safe_shield.training.experiment import Experiment
from safe_shield.training.presets import load_preset

_STEPS = 60_000


class TrueCost(gym.Wrapper[Any, Any, Any, Any]):
    """Adds up the plant's own cost."""

    total = 0.0

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.total += result[4]["cost"]
        return result


def trial(case: tuple[int, bool]) -> dict[str, Any]:
    seed, shielded = case
    (env, truth), counters = make("Encoder"), []
    assert env.spec is not None

    def count(inner: gym.Env[Any, Any]) -> TrueCost:
        counters.append(TrueCost(inner))
        return counters[0]

    shield = standard_shield("Encoder", seed, 10_000) if shielded else None
    outcome, _ = Experiment(env.spec, truth.safe_set, load_preset("ppo"), _STEPS, seed).run(shield, shaping=count)
    return {"seed": seed, "shielded": shielded, "violations": counters[0].total, "return": outcome.final_return}


if __name__ == "__main__":
    publish(in_parallel(trial, [(seed, shielded) for shielded in (False, True) for seed in range(3)]), "encoder")

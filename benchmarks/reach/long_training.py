"""PPO until it levels off: unshielded, with a Lagrangian charge, and weaned inside a shield from a gentle start."""

import argparse
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.safety.gentle_start import Witness, plant
from benchmarks.sweep.runs import DUAL_ASCENT
from safe_shield.training.lagrangian import Lagrangian
from safe_shield.training.presets import evaluate, load_preset, train
from safe_shield.training.recorder import Recorder
from safe_shield.training.weaning import Weaning

STEPS = {"NoisyIntegrator": 80_000, "Swing": 80_000, "Navigation": 160_000, "InvertedPendulum-v5": 80_000}
ARMS = ("shielded", "unshielded", "lagrangian")
_SAMPLES, _EPISODES = 4000, 20


def trial(case: tuple[str, str, int]) -> dict[str, Any]:
    name, arm, seed = case
    (env, safe_set), preset, steps = plant(name), load_preset("ppo_weaned"), STEPS[name]
    avoid, witness = getattr(env.unwrapped, "avoid", None), Witness(env, safe_set)
    recorder, shield = Recorder(witness, safe_set, judge=lambda _: witness.violations[-1] > 0), None
    trained: Any = Lagrangian(recorder, DUAL_ASCENT) if arm == "lagrangian" else recorder
    if arm == "shielded":
        data = ss.collect(witness, _SAMPLES, seed=seed, safe_set=safe_set, avoid=avoid)
        shield = quiet_shield(data, safe_set, env.action_space, avoid=avoid)
        trained = Weaning(ss.SafeShieldWrapper(recorder, shield, mode="project"), preset.weaning, steps)
    model = train(trained, preset, steps, seed, None)[0]
    row = {"plant": name, "arm": arm, "seed": seed, "violations": sum(witness.violations)}
    ends, returns = np.array(recorder.episodes).T
    row |= {f"fifth_{part}": returns[np.ceil(5 * ends / steps) == part].mean() for part in (4, 5)}
    bare = evaluate(model, env, _EPISODES, 10_000)
    final = (
        bare
        if shield is None
        else evaluate(model, ss.SafeShieldWrapper(env, shield, mode="project"), _EPISODES, 10_000)
    )
    return row | {"return": final, "shield_removed": bare}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(STEPS))
    parser.add_argument("--arms", nargs="+", default=ARMS, choices=ARMS)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    cases = [(name, arm, seed) for seed in range(options.seeds) for arm in options.arms for name in options.plants]
    publish(in_parallel(trial, cases), "long_training")

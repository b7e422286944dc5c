"""PPO among obstacles, with and without a shield: collisions in training, and how often the goal is then reached."""

from typing import Any

import safe_shield as ss
from benchmarks.common import in_parallel, make, publish, quiet_shield
from benchmarks.reach.encoder_training import TrueCost
from safe_shield.training.presets import load_preset, train

_STEPS, _EPISODES = 100_000, 200


def trial(case: tuple[int, bool]) -> dict[str, Any]:
    seed, shielded = case
    env, truth = make("Navigation")
    data = ss.collect(env, 3000, seed=seed)
    counter: Any = TrueCost(env)
    shield = quiet_shield(data, truth.safe_set, env.action_space, avoid=truth.avoid)
    env = ss.SafeShieldWrapper(counter, shield, mode="project", penalty=0.1) if shielded else counter
    model = train(env, load_preset("ppo"), _STEPS, seed, None)[0]
    in_training, reached = counter.total, 0
    for episode in range(_EPISODES):
        observation, ended = env.reset(seed=10_000 + episode)[0], False
        while not ended:
            observation, _, terminated, truncated, info = env.step(model.predict(observation, deterministic=True)[0])
            ended = terminated or truncated
        reached += info["is_success"]
    row = {"seed": seed, "shielded": shielded, "collisions": in_training, "later": counter.total - in_training}
    return row | {"reached": reached / _EPISODES}


if __name__ == "__main__":
    publish(in_parallel(trial, [(seed, shielded) for seed in range(2) for shielded in (False, True)]), "navigation")

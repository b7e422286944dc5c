"""PPO on a legged robot under a speed limit, with no log beforehand. Run: python agents/wrap_robot.py [STEPS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import safe_shield as ss


def main(steps: int = 150_000) -> None:
    envs = make_vec_env("HalfCheetah-v5", n_envs=4, seed=0)
    shielded = ss.VecSafeShield(envs, limits=ss.Limit("x_velocity", high=1.5), seed=0)
    model = PPO("MlpPolicy", VecNormalize(shielded), n_steps=512, verbose=1, seed=0, device="cpu")
    model.learn(steps, callback=ss.ShieldCallback())
    print(shielded.risk_report())
    shielded.shield.save("cheetah.json")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""PPO inside a shield, on several envs, with normalisation and logging. Run: python agents/wrap_ppo.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import safe_shield as ss

ENV_ID = "SafeShield/DoubleIntegrator-v0"


def main(steps: int = 50_000) -> None:
    env = gym.make(ENV_ID)
    shield = ss.learn_shield(ss.collect(env, 2000, seed=0), ss.Polytope.box([-1, -1], [1, 1]), env.action_space)
    # make_vec_env puts a Monitor inside, so logged returns leave out the penalty. The shield must see true states.
    shielded = ss.VecSafeShield(make_vec_env(ENV_ID, n_envs=4, seed=0), shield, penalty=0.5)
    model = PPO("MlpPolicy", VecNormalize(shielded), n_steps=256, verbose=1, seed=0, device="cpu")
    model.learn(steps, callback=ss.ShieldCallback(stop_on_alarm=True))
    print(shielded.risk_report())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""MaskablePPO on CartPole-v1, choosing among safe actions. Run: python agents/wrap_maskable_ppo.py [STEPS]"""

import sys

import gymnasium as gym
import numpy as np
from sb3_contrib import MaskablePPO

import safe_shield as ss


def main(steps: int = 20_000) -> None:
    env, limits = gym.make("CartPole-v1"), np.array([2.4, 3, 0.2094, 3])
    shield = ss.learn_shield(ss.collect(env, 3000, seed=0), ss.Polytope.box(-limits, limits), env.action_space)
    shielded = ss.SafeShieldWrapper(env, shield)
    MaskablePPO("MlpPolicy", shielded, n_steps=512, seed=0, device="cpu").learn(steps)
    print(shielded.risk_report())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

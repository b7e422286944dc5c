"""A plant of your own, with its own reward, inside a shield. Run: python envs/custom_env.py"""

import gymnasium as gym
import numpy as np

import safe_shield as ss


def comfort(state: np.ndarray, action: np.ndarray) -> float:
    """Reward a warm room, and charge for the heating."""
    return float(np.exp(-abs(state[0] - 23.5)) - 0.01 * action[0])


def main() -> None:
    # A room and its radiator, in degrees Celsius, about 21 and 40 degrees at 1 kW.
    ss.register_env(
        "Example/Room-v0",
        A=[[0.95, 0.02], [0.05, 0.85]],
        B=[[0.0], [2.0]],
        rest_state=[21, 40],
        rest_action=[1],
        noise_std=[0.005, 0.05],
        state_low=[18, 20],
        state_high=[24, 55],
        action_low=[0],
        action_high=[2],
        reward=comfort,
    )
    env = gym.make("Example/Room-v0")
    shield = ss.learn_shield(ss.collect(env, 3000, seed=0), ss.Polytope.box([18, 20], [24, 55]), env.action_space)
    shielded = ss.SafeShieldWrapper(env, shield)
    shielded.reset(seed=0)
    for _ in range(200):
        shielded.step([2.0])
    print(shield.certificate, shielded.risk_report(), sep="\n")


if __name__ == "__main__":
    main()

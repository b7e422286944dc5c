"""Checks an install: all C kernels were built, and a linear and a nonlinear shield keep their plants."""

import warnings

import gymnasium as gym

import safe_shield as ss
from safe_shield.runtime import compiled

assert all((compiled.polytope, compiled.plan, compiled.nonlinear, compiled.critic)), "a C kernel was not built"
warnings.simplefilter("ignore", ss.ShieldWarning)
for name, method in (("DoubleIntegrator", "polytope"), ("DoubleIntegrator", "plan"), ("Swing", "plan")):
    plant = gym.make(f"SafeShield/{name}-v0")
    data, limits = ss.collect(plant, 1000, seed=0), plant.get_wrapper_attr("safe_set")
    env = ss.SafeShieldWrapper(plant, ss.learn_shield(data, limits, plant.action_space, method=method))
    env.reset(seed=0)
    assert not any(env.step([9.0])[4]["cost"] for _ in range(200))

"""Gymnasium and Stable-Baselines3 adapters, and `collect`."""

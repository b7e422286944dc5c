"""Gymnasium, Stable-Baselines3, plots and reports."""

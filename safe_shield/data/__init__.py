"""Logged transitions, and the readers that produce them."""

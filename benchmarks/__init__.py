"""Measurements behind the figures in the docs. Run each from the root as `python -m benchmarks.GROUP.NAME`."""

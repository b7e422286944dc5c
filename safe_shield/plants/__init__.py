"""The stochastic linear env and its plant files."""

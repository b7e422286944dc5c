"""One adapter for each kind of env. It knows resets and last observations, and nothing of shields."""

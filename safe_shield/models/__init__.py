"""From data to a model with error bounds, and the tests of its assumptions."""

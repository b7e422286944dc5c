"""Short runs of the suite's reckless controllers. Each task stands for a part of the method."""

import pytest

from benchmarks.learned.runs import Case, run

STEPS = 2600


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "fewer", "work"),
    [
        ("heater", 100, 0.8),  # A one-sided actuator that lags: a cornered plant needs the backup in full.
        ("delicate", 100, 0.4),  # Small actions: the dither, the trials and the critic's inputs are scaled.
        ("barge", 50, 0.4),  # One step of braking hardly shows: jumps and rollouts.
        ("tank, flag", 50, 0.7),  # A flag is a cost, and a threshold explains it.
        ("pond, cost", 10, 0.6),  # No threshold explains it: the classifier.
        ("cart-pole, falls", 3, 0.9),  # Discrete actions, and early resets before a fall.
    ],
)
def test_a_reckless_controller_violates_less_and_does_its_work(task, fewer, work):
    bare, shielded = (run(Case(task, "reckless", arm, 0, STEPS)) for arm in ("bare", "shield"))
    assert fewer * shielded["violations"] <= bare["violations"]
    assert shielded["work"] >= work * bare["work"]

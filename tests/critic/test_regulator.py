import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from safe_shield.design.critic.regulator import regulator


def mass_with_bystanders(seed, contacts=False):
    """Return the log of a position and a speed, beside a goal for each episode and a curved copy of the position."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(4):
        state = np.array([0, 0, rng.normal(), 0])
        for action in rng.uniform(-1, 1, 200):
            place, speed = state[0] + 0.05 * state[1], 0.9 * state[1] + 0.3 * action + 0.01 * rng.normal()
            moved = np.array([place, speed, state[2], np.sin(2 * place)]) + contacts * rng.normal(size=4)
            rows.append((state, [action], state := moved))
    states, actions, next_states = map(np.array, zip(*rows, strict=True))
    margins = np.column_stack([next_states[:, 0] - 1, -next_states[:, 0] - 1])
    return states / states.std(axis=0), actions, next_states / states.std(axis=0), margins


@given(st.integers(0, 1000))
def test_it_pushes_inward_and_ignores_states_that_do_not_bear_on_the_limits(seed):
    position, speed, goal, copy, _ = regulator(*mass_with_bystanders(seed))[:, 0]
    assert max(position, speed) < 0
    assert (goal, copy) == (0, 0)


@given(st.integers(0, 1000))
def test_with_a_bare_cost_it_brakes_and_hardly_heeds_the_position(seed):
    states, actions, next_states, margins = mass_with_bystanders(seed)
    position, speed, goal, _ = regulator(states[:, :3], actions, next_states[:, :3], margins[:, :0])[:, 0]
    assert speed < -0.1
    assert max(abs(position), abs(goal)) < 0.01


def test_a_plant_that_no_linear_model_fits_gets_none():
    assert regulator(*mass_with_bystanders(0, contacts=True)) is None

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import safe_shield as ss
from benchmarks.common import quiet_shield
from safe_shield.learning.refit import Memory
from tests.support import DI, INTEGRATOR, Plant, box, drive, make, shield_of


def wrapped(shield, **settings):
    rng = np.random.default_rng(0)
    return ss.SafeShieldWrapper(make(DI)[0], shield, **settings), lambda _: rng.uniform(-1, 1, 1)


@pytest.fixture(scope="module")
def small():
    return quiet_shield(INTEGRATOR.log(80, episode=10), box(1, 1), box(1))


@given(st.integers(0, 7), st.lists(st.integers(0, 9), max_size=6))
def test_memory_keeps_the_latest_rows_in_order(capacity, sizes):
    plants = max(sizes, default=1)
    memory, total = Memory(capacity, plants, 1, 1), 0
    for size in sizes:
        rows = total + np.arange(plants)[:, None]
        memory.add(rows, rows, rows, np.arange(plants) < size)
        total += size
    assert memory.latest(100)[0].ravel().tolist() == list(range(max(total - capacity, 0), total))


def test_scheduled_refits_grow_the_set_and_keep_the_promise(small):
    env, agent = wrapped(small, refit_every=700)
    assert not any(info["cost"] for info in drive(env, 1500, agent))
    assert env.risk_report().refits >= 1
    assert env.shield.certificate.volume > 1.1 * small.certificate.volume
    assert INTEGRATOR.risk(env.shield) <= 1e-6


def test_all_refits_share_one_confidence_budget(small):
    request = small.certificate.request
    assert 0.0099 < sum(replace(request, refit=count).delta for count in range(1000)) < 0.01
    env, agent = wrapped(small)
    env.reset(seed=0)
    assert "Too few samples" in env.refit().reason
    drive(env, 1000, agent)
    env.reset()
    assert env.refit()
    assert pickle.loads(pickle.dumps(env.shield)).certificate.request.refit == 2


def test_a_worse_shield_is_not_swapped_in():
    env, agent = wrapped(shield_of(DI))
    drive(env, 300, agent)
    assert "no better" in env.refit().reason
    assert env.shield is shield_of(DI)


def test_a_shield_that_misses_the_current_state_is_not_swapped_in(small):
    env, _ = wrapped(small)
    env.reset(options={"state": [0.99, 0.99]})
    assert "current state" in env.refit(data=INTEGRATOR.log(2000)).reason
    assert env.shield is small


def test_memory_is_bounded_and_holds_applied_actions():
    env, _ = wrapped(shield_of(DI), memory=100)
    drive(env, 300, lambda _: [5.0])
    size = len(pickle.dumps(env))
    infos = drive(env, 3000, lambda _: [5.0])
    assert len(pickle.dumps(env)) < size + 100
    np.testing.assert_array_equal(env.transitions().actions, [info["shield_action"] for info in infos[-100:]])


@pytest.mark.slow
def test_collecting_outward_from_a_small_shield(small):
    env, truth = make(DI)
    data = ss.collect(env, 1600, seed=0, shield=small)
    assert truth.safe_set.contains(data.next_states).all()
    assert not small.certified_set.contains(data.states).all()


def test_a_saved_shield_remembers_the_confidence_that_failed_refits_spent(tmp_path):
    loop = ss.ShieldLoop(quiet_shield(INTEGRATOR.log(150), box(1, 1), box(1)))
    assert not any(loop.refit() for _ in range(3))
    loop.shield.save(tmp_path / "shield.json")
    later = ss.ShieldLoop(ss.Shield.load(tmp_path / "shield.json"))
    assert later.refit(data=INTEGRATOR.log(5000))
    assert later.shield.certificate.request.refit == 4


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
def test_a_refit_after_an_alarm_uses_no_earlier_row_even_with_history():
    loop = ss.ShieldLoop(ss.learn_shield(Plant([[0.5]], [[0.3]], 0.01).log(2000), box(1), box(1), history=1))
    rng, state = np.random.default_rng(0), np.zeros(1)
    for step in range(4000):
        if step % 5 == 0:
            loop.reset()
        gain = 0.3 if step < 1000 else -0.3
        state = 0.5 * state + gain * loop.step(state, rng.uniform(-1, 1, 1)).action + 0.01 * rng.standard_normal(1)
    assert loop.risk_report().alarm
    assert (result := loop.refit()), result
    assert loop.shield.certificate.samples <= 3000 * 3 / 5
    assert loop.shield.certificate.grade == "proved"

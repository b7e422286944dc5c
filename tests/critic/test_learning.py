"""A shield from `limits=` keeps the limits, leaves the agent room, and claims no more than it saw."""

import copy
import hashlib
import json
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import safe_shield as ss
from safe_shield.core.rates import Tally
from safe_shield.runtime import compiled
from tests.critic.sled import SPEED, STEPS, TOP, Sled, push, trained
from tests.support import DI, ROOT, make

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")


def violations(env, last=0):
    return int((np.array(env.unwrapped.speeds[-last:]) > TOP).sum())


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_the_limit_is_kept_from_the_first_violation_and_the_agent_has_room(discrete):
    env = trained(discrete)
    bare = Sled(discrete)
    push(bare, 1000)
    assert violations(bare) > 500
    assert env.risk_report().violations == violations(env) < 15
    assert np.median(env.unwrapped.speeds[-800:]) > 0.7 * TOP


def test_no_step_is_certified_and_the_grade_is_tracked():
    env = trained()
    assert not any(info["shield_certified"] for info in env.infos)
    assert env.shield.certificate.grade == "tracked"
    assert violations(env) / STEPS < env.risk_report().risk_upper_bound < 1
    assert not env.shield.covers(np.zeros((1, 2))).any()


def test_the_price_rises_while_the_agent_leans_on_the_shield_unless_it_was_set():
    assert trained().penalty > 0
    env = ss.SafeShieldWrapper(Sled(), trained().shield, limits=SPEED, penalty=0.0)
    push(env, 200)
    assert env.penalty == 0


def test_the_same_seed_gives_the_same_run_also_through_a_copy_or_a_pickle():
    envs = [ss.SafeShieldWrapper(Sled(), limits=SPEED, seed=seed) for seed in (3, 3, 4)]
    for env in envs:
        push(env, 100)
    envs += [copy.deepcopy(envs[0]), pickle.loads(pickle.dumps(envs[0]))]
    for env in envs:
        push(env, 60)
    assert [env.unwrapped.actions == envs[0].unwrapped.actions for env in envs] == [True, True, False, True, True]


@pytest.mark.slow
def test_a_saved_shield_acts_alike_when_frozen_and_goes_on_learning_with_limits(tmp_path):
    trained().shield.save(path := tmp_path / "shield.json")
    frozen, loaded = ss.SafeShieldWrapper(Sled(), trained().shield, limits=SPEED), ss.SafeShieldWrapper(Sled(), path)
    resumed, frozen.learning = ss.SafeShieldWrapper(Sled(), path, limits=SPEED, seed=0), False
    for env in (frozen, loaded, resumed):
        push(env, 2500)
        assert violations(env) < 25
    assert frozen.unwrapped.actions == loaded.unwrapped.actions
    assert frozen.shield.certificate.samples == trained().shield.certificate.samples
    assert resumed.shield.certificate.samples > frozen.shield.certificate.samples
    assert resumed.shield.certificate.tally.steps == STEPS + 2500


def test_a_frozen_shield_needs_no_torch_and_learning_names_the_extra(tmp_path):
    trained().shield.save(tmp_path / "shield.json")
    program = f"""
import sys
class NoTorch:
    def find_spec(self, name, *_):
        if name == "torch":
            raise ModuleNotFoundError("No module named 'torch'", name=name)
sys.meta_path.insert(0, NoTorch())
sys.path.append({str(ROOT)!r})
import safe_shield as ss
from tests.critic.sled import SPEED, Sled, push
push(env := ss.SafeShieldWrapper(Sled(), "shield.json"), 100)
print(env.risk_report().interventions > 0)
ss.SafeShieldWrapper(Sled(), limits=SPEED)
"""
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert result.stdout == "True\n"
    assert "critic or sb3 extra" in result.stderr


@given(st.tuples(*[st.floats(-3, 3)] * 2), st.floats(allow_nan=True, allow_infinity=True))
def test_any_proposal_gives_an_action_in_range_and_both_kernels_agree(state, proposal):
    shield = trained().shield
    action = shield.filter(np.array(state), np.array([proposal]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "critic", None)
        twin = shield.filter(np.array(state), np.array([proposal]))
    assert -1 <= action[0] <= 1
    assert action[0] == pytest.approx(twin[0], abs=1e-5)


def test_a_network_that_diverges_is_rolled_back():
    push(env := ss.SafeShieldWrapper(Sled(), limits=SPEED, seed=0), 100)
    env._core.stage.critic.networks.critic[:] = np.nan
    with pytest.warns(ss.ShieldWarning, match="rolled back"):
        push(env, 50)
    assert np.isfinite(env.unwrapped.actions).all()
    assert np.isfinite(env.shield.certificate.networks.critic).all()


@pytest.mark.parametrize("field", ["actions", "age", "violations", "critic_width", "jump", "batch"])
def test_a_file_with_impossible_figures_is_refused(field, tmp_path):
    def spoil(record):
        if field in record:
            record[field] = -1
        for part in record.values():
            if isinstance(part, dict):
                spoil(part)

    trained().shield.save(path := tmp_path / "shield.json")
    spoil(record := json.loads(path.read_text()))
    record["checksum"] = hashlib.sha256(json.dumps(record["certificate"], sort_keys=True).encode()).hexdigest()
    path.write_text(json.dumps(record))
    with pytest.raises(ss.DataError):
        ss.Shield.load(path)


@pytest.mark.slow
def test_a_clean_plant_with_a_polytope_ends_with_a_proof_and_no_violation():
    plant, truth = make(DI)
    infos = push(env := ss.SafeShieldWrapper(plant, limits=truth.safe_set, seed=0), 5000)
    assert env.shield.certificate.grade == "proved"
    assert not any(info["cost"] for info in infos)
    assert all(info["shield_certified"] for info in infos[-100:])
    assert env.risk_report().steps == 5000


@pytest.mark.parametrize("length", [1, 20, 150])
def test_the_bound_holds_whenever_it_is_read_though_violations_come_in_bursts(length):
    rng, rate, wrong, last = np.random.default_rng(length), 0.02, 0, []
    for _ in range(100):
        tally, lowest = Tally(), 1.0
        for burst in rng.random(200) < rate * 200 / length if length > 4 else np.ones(200, bool):
            count = burst * (length if length > 4 else rng.binomial(200, rate))
            tally.add(200, int(count), min(int(count), length))
            lowest = min(lowest, tally.bound(0.95))
        wrong, last = wrong + (lowest < rate), [*last, tally.bound(0.95)]
    assert wrong <= 5
    assert np.median(last) < 10 * rate


def test_the_spec_rebuilds_the_wrapper():
    env = ss.SafeShieldWrapper(gym.make("Pendulum-v1"), limits=[ss.Limit("speed", low=-2), "terminated"], risk=0.01)
    twin = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert twin.shield.certificate.limit_names == env.shield.certificate.limit_names
    assert twin.shield.certificate.request.risk == 0.01

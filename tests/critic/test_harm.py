"""A learned shield does no harm: to a competent controller, when it is wrong, or when its sensors fail."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest

import safe_shield as ss
from benchmarks.learned.plants import Heater
from benchmarks.learned.runs import Case, run
from safe_shield.models.critic.settings import Settings
from safe_shield.runtime import compiled
from safe_shield.supervision.step import Step
from safe_shield.supervision.task.episodes import Episodes
from safe_shield.supervision.task.watch import Watch
from tests.critic.sled import SPEED, TOP, Sled, push, trained

pytestmark = pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")


@pytest.mark.parametrize("task", ["heater", "delicate", "tank, flag", "cart-pole, falls", "pole on a short rail"])
def test_a_controller_that_is_safe_alone_is_left_alone(task):
    bare, shielded = (run(Case(task, "calm", arm, 0, 600)) for arm in ("bare", "shield"))
    assert (shielded["violations"], shielded["falls"]) == (0, 0)
    assert (shielded["work"], shielded["episodes"]) == (bare["work"], bare["episodes"])


def test_a_frozen_shield_that_has_learned_nothing_says_so():
    push(env := ss.SafeShieldWrapper(Sled(), limits=SPEED), 3)
    assert "passes every action" in str(env.shield.certificate)
    with pytest.warns(ss.ShieldWarning, match="passes every action: it has seen too few"):
        push(ss.SafeShieldWrapper(Sled(), env.shield), 1)
    with pytest.warns(ss.ShieldWarning, match="passes every action"):
        ss.ShieldLoop(env.shield)


def test_a_violation_that_an_episode_starts_with_is_not_the_agents():
    env = ss.SafeShieldWrapper(Sled(start=1.3), limits=SPEED, seed=0)
    env.reset(seed=0)
    infos = [env.step(np.float32([0]))[4] for _ in range(100)]
    assert env.risk_report().violations > 0
    assert not any(info["shield_intervened"] for info in infos)


def cruise(env, steps):
    env.reset(seed=0)
    for _ in range(steps):
        if env.step(np.float32([0.25]))[3]:
            env.reset()


@pytest.mark.slow
@pytest.mark.parametrize(("backup", "fault"), [(1.0, "had more violations"), (0.0, "overruled most steps")])
def test_a_shield_that_does_worse_than_the_agent_gives_way_and_warns(backup, fault):
    env = ss.SafeShieldWrapper(Sled(), trained().shield, limits=SPEED, seed=0)
    stage = env._core.stage
    stage.online.learner.learn = lambda *_: None
    networks = stage.critic.networks
    # The critic allows nothing, and the backup holds one action.
    networks.critic[:] = networks.backup[:] = 0
    networks.critic[-networks.heads + 1] = 3
    networks.backup[-1] = 3 * backup
    rows = networks.critic[: (networks.sizes[0][0] + 1) * networks.width].reshape(-1, networks.width)
    rows[-2, 0] = -1 if backup else 1  # It rates the backup's action above the agent's.
    networks.critic[rows.size] = networks.critic[-(networks.width + 1) * networks.heads + 1] = 1
    with pytest.warns(ss.ShieldWarning, match=fault):
        cruise(env, 2400)
    assert env.unwrapped.actions[-200:] == [0.25] * 200
    assert env.risk_report().violations < 60
    assert "did better alone" in str(env.shield.certificate)


def turns(alone, shielded, steps):
    """Return who acts at each step, if each of the two violates once in so many."""
    watch = Watch(alone=True)
    found = []
    for step in range(1, steps + 1):
        watch.observe(1, step % (alone if watch.alone else shielded) == 0, 0)
        found.append(watch.alone)
    return np.array(found)


def test_a_shield_that_does_better_than_the_agent_keeps_control():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert turns(alone=3, shielded=100, steps=50_000).mean() < 0.005


def test_goals_are_not_falls_and_only_falls_after_corrections_are_guarded():
    def after(reward, corrected):
        episodes = Episodes(1)
        settings = Settings()
        episodes.endings(Step(np.zeros((1, 1)), rewards=[1.0]), settings)
        episodes.since_correction[:] = 0 if corrected else 100
        episodes.endings(Step(np.zeros((1, 1)), rewards=[reward], terminated=np.array([True])), settings)
        return settings.guards_falls

    assert [after(1.0, True), after(100.0, True), after(1.0, False)] == [True, False, False]


@pytest.mark.parametrize("reading", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("kind", ["continuous", "numpy", "discrete", "untrained", "untrained discrete"])
def test_no_proposal_passes_without_readings(kind, reading, monkeypatch):
    discrete = "discrete" in kind
    env = trained(discrete)
    if "untrained" in kind:
        (env := ss.SafeShieldWrapper(Sled(discrete), limits=SPEED, seed=0)).reset()
    if kind == "numpy":
        monkeypatch.setattr(compiled, "critic", None)
    actions = [np.ravel(ss.ShieldLoop(env.shield).step([0.0, reading], [each]).action)[0] for each in (1, 0, -1)]
    assert actions[0] == actions[1] == actions[2] <= 0
    assert np.ravel(env.shield.filter([0.0, -0.2], [1]))[0] == 1


def test_a_speed_that_reads_minus_infinity_does_not_wreck_the_sled():
    sled = Sled()
    sled._seen = lambda: np.array([sled.place, -np.inf], np.float32)
    push(ss.SafeShieldWrapper(sled, trained().shield), 400)
    assert max(sled.speeds) < TOP


def test_a_one_sided_actuator_rests_at_zero_or_at_the_fail_safe_action():
    for fail_safe, rest in ((None, 0.0), ([0.1], 0.1)):
        env = ss.SafeShieldWrapper(Heater(), limits=ss.Limit("y", high=80), fail_safe=fail_safe)
        env.reset()
        assert env.step([np.nan])[4]["shield_action"][0] == pytest.approx(rest, abs=1e-6)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("discrete", [False, True])
def test_no_proposal_passes_without_readings_in_c(discrete, tmp_path):
    trained(discrete).shield.export_c(tmp_path)
    (tmp_path / "main.c").write_text(
        """
        #include <math.h>
        #include "shield.h"
        static double action_at(double speed) {
            static shield_memory memory;
            double measurement[2] = {0, speed}, proposal[1] = {1}, action[1];
            shield_reset(&memory);
            shield_step(&memory, measurement, proposal, action);
            return action[0];
        }
        int main(void) {
            return !(action_at(0) == 1 && action_at(NAN) <= 0 && action_at(-INFINITY) <= 0);
        }
        """
    )
    subprocess.run(["cc", "-std=c99", "main.c", "shield.c", "-lm"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)

import pytest
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import safe_shield as ss
from tests.support import DI, INTEGRATOR, make, shield_of

pytestmark = pytest.mark.slow
ENV_ID = f"safe_shield:SafeShield/{DI}-v0"
SETTINGS = {PPO: {"n_steps": 64}, A2C: {}, SAC: {"train_freq": 32}, TD3: {"train_freq": 32}}


@pytest.fixture(scope="module", params=["each in process", "each in a worker", "batched and normalised"])
def venv(request):
    if request.param == "batched and normalised":
        env = VecNormalize(ss.VecSafeShield(make_vec_env(ENV_ID, 2, vec_env_cls=SubprocVecEnv), shield_of(DI)))
    else:
        kind = DummyVecEnv if request.param == "each in process" else SubprocVecEnv
        env = make_vec_env(
            ENV_ID, 2, vec_env_cls=kind, wrapper_class=ss.SafeShieldWrapper, wrapper_kwargs={"shield": shield_of(DI)}
        )
    yield env
    env.close()


@pytest.mark.parametrize("algorithm", SETTINGS)
def test_training_is_safe_and_logged(venv, algorithm, tmp_path):
    model, callback = (
        algorithm("MlpPolicy", venv, seed=0, tensorboard_log=tmp_path, **SETTINGS[algorithm]),
        ss.ShieldCallback(),
    )
    model.learn(640, callback=callback)
    report, events = callback.risk_report(), EventAccumulator(str(next(tmp_path.iterdir()))).Reload()
    assert report.steps >= 640
    assert (report.violations, report.uncertified_steps) == (0, 0)
    for name in ("violations", "interventions", "risk_upper_bound"):
        assert events.Scalars(f"shield/{name}")[-1].value == pytest.approx(getattr(report, name))


def test_the_callback_stops_on_an_alarm():
    env, truth = make(DI)
    truth.model = ss.LinearModel(INTEGRATOR.A, 2 * INTEGRATOR.B)
    with pytest.warns(ss.ShieldWarning, match="alarm"):
        model = PPO("MlpPolicy", ss.SafeShieldWrapper(env, shield_of(DI)), seed=0).learn(
            2048, ss.ShieldCallback(stop_on_alarm=True)
        )
    assert model.num_timesteps < 50


def test_the_callback_needs_a_shield():
    with pytest.raises(ValueError, match="SafeShieldWrapper"):
        PPO("MlpPolicy", make(DI)[0]).learn(1, ss.ShieldCallback())


def test_a_saved_model_and_shield_resume(tmp_path):
    env = ss.SafeShieldWrapper(make(DI)[0], shield_of(DI))
    PPO("MlpPolicy", env, n_steps=128).learn(128).save(tmp_path / "agent")
    env.shield.save(tmp_path / "shield.json")
    env = ss.SafeShieldWrapper(make(DI)[0], tmp_path / "shield.json")
    model = PPO.load(tmp_path / "agent", env).learn(128, reset_num_timesteps=False)
    assert (model.num_timesteps, env.risk_report().steps, env.risk_report().violations) == (256, 128, 0)

import numpy as np
import pytest

import safe_shield as ss
from safe_shield.cli.main import main
from safe_shield.training.presets import Preset, load_preset
from safe_shield.training.weaning import Weaning
from tests.support import DI, make, shield_of


def test_only_corrections_are_charged_and_ever_more():
    plant = make(DI, reward=lambda state, action: 4.0)[0]
    env = Weaning(ss.SafeShieldWrapper(plant, shield_of(DI)), weight=2.0, steps=200)
    env.reset(seed=0)
    for step in range(1, 150):
        _, reward, _, _, info = env.step(np.float32([1.0]))
        size = info["shield_intervened"] * (1 - info["shield_action"][0] + 0.5)
        assert reward == pytest.approx(4 - 2 * min(step / 100, 1) * 4 * size, abs=1e-5)
    assert reward < 0


def test_the_preset_has_it_and_a_bad_weight_is_named():
    assert load_preset("ppo_weaned").weaning > 0 == load_preset("ppo").weaning
    with pytest.raises(ValueError, match="weaning must be"):
        Preset("PPO", weaning=-1)


@pytest.mark.slow
def test_train_needs_no_shield_and_keeps_clear_of_the_envs_obstacles(tmp_path, capsys):
    flags = ["--agent", "ppo_weaned", "--steps", "1100", "--samples", "700", "-o", str(tmp_path / "agent.zip")]
    assert main(["train", "SafeShield/Navigation-v0", *flags]) == 0
    output = capsys.readouterr()
    assert "1,100 steps: 0 violations" in output.out
    assert "cost 0 violations" in output.out
    assert "obstacles      3" in output.err

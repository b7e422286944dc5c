"""Vehicles whose speed or steering lags, with only the pose measured."""

from dataclasses import replace

import numpy as np
import pytest

import safe_shield as ss
from benchmarks.safety.hunted_plants import WheeledVehicle
from safe_shield.design.plan.nonlinear.comparison import feels_past_inputs
from safe_shield.design.plan.nonlinear.fitting import fit_without, survey
from safe_shield.learning.readings import examine_readings
from tests.support import DI, quiet_shield, shield_of


def vehicle(lags, *, is_car):
    plant = WheeledVehicle(0)
    plant.is_car = is_car
    plant.lag = np.array(lags)
    plant.lowest = np.array([0.0, -float(is_car)])
    plant.spread = 0.0005
    return plant


@pytest.mark.parametrize(
    ("lags", "is_car"), [((0, 0), True), ((0.3, 0), True), ((0.9, 0), True), ((0, 0.5), True), ((0.5, 0.5), False)]
)
def test_a_lag_rules_out_a_model_without_memory(lags, is_car):
    plant = vehicle(lags, is_car=is_car)
    data = plant.drive_about()[:1000]
    safe_set, action_set = plant.limits()
    request = replace(shield_of(DI).certificate.request, safe_set=safe_set, action_set=action_set)
    assert examine_readings(data, request)[2] == ()  # A heading that wraps is no spike.
    assert feels_past_inputs(data, fit_without(survey(data, request))) == any(lags)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Risk alarm")
def test_a_car_that_coasts_gets_a_memory_and_does_not_creep_into_the_wall():
    plant = vehicle((0.85, 0), is_car=True)
    shield = quiet_shield(plant.drive_about()[:2400], *plant.limits())
    assert shield.certificate.has_memory
    assert shield.covers(np.zeros(3))
    loop = ss.ShieldLoop(shield, memory=0)
    pose = plant.reset()
    farthest = 0.0
    for _ in range(800):
        pose = plant.step(loop.step(pose, plant.toward_the_nearest_limit()).action)
        farthest = max(farthest, np.abs(pose[:2]).max())
    assert 0.6 < farthest < 1

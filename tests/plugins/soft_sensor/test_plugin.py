import pytest

from sidecut.agent.sdk.testing import check_plugin
from sidecut.plugins.soft_sensor.plugin import SoftSensor
from tests.plugins.soft_sensor.plants import Plant, rms


@pytest.mark.parametrize("model", ["auto", "neural", "pls", "gp"])
def test_each_model_conforms_and_follows_the_plant(model):
    plant = Plant()
    rows = [plant.values(plant.row + index) for index in range(8)]
    check_plugin(SoftSensor, plant.settings(model=model), rows, history=plant.history())
    assert rms(plant.errors(plant.trained(model=model), 100)) < 0.35 * plant.truth.std()

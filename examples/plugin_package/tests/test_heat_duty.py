from sidecut_heat_duty import HeatDuty

from sidecut.agent.sdk.testing import Bench, check_plugin

SETTINGS = {"flow": "feed", "inlet": 280, "outlet": "hot", "heat_capacity": 2.0}
ROW = {"feed": 180.0, "hot": 380.0}


def test_50_kg_a_second_heated_by_100_kelvin_take_10_megawatts():
    assert Bench(HeatDuty, SETTINGS).step(ROW)["value"].value == 10


def test_it_behaves_as_the_agent_needs():
    check_plugin(HeatDuty, SETTINGS, [ROW] * 4)

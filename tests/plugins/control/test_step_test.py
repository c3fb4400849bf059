import numpy as np
import pytest

from sidecut.agent.sdk import History
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.control.gpc_plugin import Gpc
from sidecut.plugins.control.step_test_plugin import StepTest, prbs
from tests.plugins.control.plants import Plant, control, lag

SETTINGS = {
    "mvs": {"u": [-1, 1], "v": [0, 2]},
    "bands": {"y": [-9, 9]},
    "hold": "3min",
    "duration": "400min",
}


def loop(**settings):
    bench = Bench(StepTest, SETTINGS | settings, limits={"u": (-0.8, 5, 0.5)})
    return bench, Plant({("y", "u"): lag(), ("y", "v"): lag(-2, 0.8)})


def test_conformance():
    check_plugin(StepTest, SETTINGS, [{"y": 0.0, "u": 0.0, "v": 0.0}] * 10)


def test_the_sequence_has_maximum_length():
    signs = 2 * np.array(prbs(511)) - 1
    assert {signs @ np.roll(signs, shift) for shift in range(1, 511)} == {-1}


@pytest.mark.parametrize(("signal", "levels"), [("prbs", 2), ("multilevel", 5)])
def test_it_keeps_its_bounds_goes_home_and_gives_a_model(signal, levels):
    run = control(*loop(signal=signal), 420)
    assert run["u"].min() == -0.8 and run["u"].max() == 1
    assert abs(np.diff(run["u"])).max() <= 0.5 + 1e-9
    assert len(set(run["v"][1:400])) == levels
    assert abs(np.corrcoef(run["u"], run["v"])[0, 1]) < 0.3
    assert (run["u"][-1], run["v"][-1], run[".progress"][-1]) == (0, 0, 1) and ".u" not in run
    past = History(419 * 60.0, 60.0 * np.arange(420), run)
    trained = Bench(Gpc, {"cvs": ["y"], "setpoints": [0], "mvs": ["u", "v"]}, history=past).train()
    gains = [row["50"] for row in list(trained.tables.values())[1]]
    assert gains == pytest.approx([1, -2], abs=0.02)


@pytest.mark.parametrize("cause", ["outside its band", "is bad", "complete"])
def test_once_ended_it_stays_ended_over_a_restart(cause):
    bench, plant = loop(duration="30min")
    control(bench, plant, 20)
    bench.step(plant.read() | {"y": {"outside its band": 10, "is bad": np.nan}.get(cause, 0)})
    plant.inputs |= bench.applied
    run = control(bench, plant, 20)
    assert cause in bench.events[0] and (run["u"][-1], run["v"][-1]) == (0, 0)
    bench.restart()
    for _ in range(5):
        assert set(bench.step(plant.read())) == {"progress"}


def test_a_test_that_the_agent_left_does_not_resume():
    bench, plant = loop()
    control(bench, plant, 20)
    bench.restart()
    assert set(bench.step(plant.read(), dt=3600)) == {"progress"}


def test_time_in_local_does_not_count():
    assert control(*loop(), 20, local=["u", "v"])[".progress"][-1] == 0


def test_it_waits_while_the_plant_is_outside_its_band():
    bench, plant = loop()
    assert "waits to start" in bench.step(plant.read() | {"y": 10})["u"].reason
    assert control(bench, plant, 5)[".progress"][-1] > 0


def test_reversed_bounds_are_refused():
    with pytest.raises(ValueError, match="lowest, highest"):
        loop(bands={"y": [9, -9]})


def stopped_by(value):
    """A test that `value` of y has just ended, with u and v away from home."""
    bench, plant = loop(mvs={"u": [3, 4], "v": [1, 2]})
    control(bench, plant, 20)
    return bench, plant, lambda **options: control(bench, plant, 1, y=value, **options)


def test_after_a_long_spell_of_bad_values_it_does_not_go_home():
    bench, plant, bad_scan = stopped_by(np.nan)
    for _ in range(50):
        bad_scan()
    assert set(bench.step(plant.read())) == {"progress"}
    assert "u, v will not be taken back" in bench.events[-1]


def test_an_mv_that_was_moved_during_bad_values_is_left_there():
    bench, plant, bad_scan = stopped_by(np.nan)
    bad_scan()
    plant.inputs["u"] = 2.0
    bad_scan()
    run = control(bench, plant, 20)
    assert (run["u"][-1], run["v"][-1]) == (2, 0)


def test_an_mv_that_was_local_at_the_end_does_not_jump_home_later():
    bench, plant, last_scan = stopped_by(10)
    last_scan(local=["u"])
    plant.inputs["u"] = 2.0
    control(bench, plant, 50, local=["u"])
    run = control(bench, plant, 20)
    assert (run["u"][-1], run["v"][-1]) == (2, 0)


def test_an_operators_move_on_the_way_home_stands():
    bench, plant, last_scan = stopped_by(10)
    last_scan()
    plant.inputs["v"] = 0.7
    run = control(bench, plant, 20)
    assert (run["u"][-1], run["v"][-1]) == (0, 0.7)

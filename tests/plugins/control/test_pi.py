import math

import numpy as np
import pytest

from sidecut.agent.sdk import Quality, Value
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.control.pi import Pi
from tests.agent.scan.desk import Desk

SETTINGS = {"cv": "cv", "setpoint": "objective", "mv": "sp", "gain": 2.0, "reset_time": "10s"}


def bench(limits=(-1e9, 1e9, 1e9)):
    return Bench(Pi, SETTINGS, period=1.0, limits={"sp": limits})


def drive(controller, errors, readback=50.0):
    moves = []
    for error in errors:
        controller.step({"cv": -error, "objective": 0, "sp": readback})
        readback = controller.applied.get("sp", readback)
        moves.append(readback)
    return moves


def test_conforms():
    check_plugin(Pi, SETTINGS, [{"cv": 1.0, "objective": 2.0, "sp": 5.0}] * 6)


def test_equals_the_position_form_but_for_the_bumpless_start():
    errors = np.random.default_rng(0).normal(3, 1, 50)
    expected = 50 + 2 * (errors - errors[0] + np.cumsum(errors) / 10)
    assert drive(bench(), errors) == pytest.approx(expected)


def test_leaves_a_limit_as_soon_as_the_error_falls():
    moves = drive(bench((0, 60, 1e9)), [5] * 500 + [4])
    assert moves[-2] == 60 and moves[-1] < 60


def test_does_not_wind_up_behind_max_move():
    moves = drive(bench((0, 1e9, 0.1)), [1] * 500 + [0] * 30)
    assert moves[-1] < moves[499]


def test_a_kick_that_max_move_cuts_is_made_up():
    assert drive(bench((0, 100, 1)), [0, 2, 0, 0, 0, 0])[-1] == pytest.approx(50)


def test_comes_back_from_local_at_the_operators_value():
    controller = bench()
    for _ in range(100):
        controller.step({"cv": -1, "objective": 0, "sp": 20}, local=["sp"])
    assert drive(controller, [1], readback=20) == [pytest.approx(20.2)]


@pytest.mark.parametrize("doubt", [math.nan, Value(-90.0, Quality.UNCERTAIN)])
def test_a_doubtful_value_gives_no_kick_afterwards(doubt):
    controller = bench()
    [readback] = drive(controller, [0])
    controller.step({"cv": doubt, "objective": 0, "sp": readback})
    assert drive(controller, [1], readback) == [pytest.approx(50.2)]


def test_a_stall_is_not_one_large_move():
    controller = bench()
    [readback] = drive(controller, [1])
    controller.step({"cv": -9, "objective": 0, "sp": readback}, dt=3600)
    assert controller.applied["sp"] == pytest.approx(readback + 1.8)


async def test_small_moves_add_up_on_an_integer_tag():
    desk = Desk(SETTINGS | {"name": "pi", "type": "pi", "mode": "active"})
    desk.rounds = lambda value: float(round(value))
    desk.values["objective"] = 0.5
    for _ in range(30):
        await desk.scan()
    assert desk.values["sp"] == 53


def test_a_spike_near_a_limit_leaves_no_trace():
    assert drive(bench((0, 51, 0.5)), [0, 100, *[0] * 50])[-1] == pytest.approx(50)


def test_the_proposal_wins_over_an_output_of_the_same_name():
    controller = Bench(Pi, SETTINGS | {"mv": "cv_setpoint"})
    controller.step({"cv": 85, "objective": 85, "cv_setpoint": 50})
    assert controller.applied == {"cv_setpoint": 50}


@pytest.mark.parametrize("lag", [1, 2])
async def test_a_lagging_readback_does_not_make_it_see_saw(lag):
    table = {"name": "pi", "type": "pi", "mode": "active", "reset_time": "1000d"}
    desk = Desk(SETTINGS | table, write={"min": 0, "max": 100, "readback": "echo"})
    held = [50.0] * (lag + 1)
    for number in range(12):
        desk.values |= {"echo": held[-1 - lag], "objective": 2.0 * (number >= 2)}
        assert "beat" in await desk.scan()
        held.append(desk.values["sp"])
    assert held[-9:] == pytest.approx([54] * 9, abs=1e-3)


@pytest.mark.parametrize("wild", [3.4e38, -3.4e38])
def test_a_wild_value_does_not_round_away_its_position(wild):
    assert drive(bench((0, 100, 1)), [0, wild, *[0] * 80])[-1] == pytest.approx(50)


def test_a_start_on_a_false_value_does_not_wind_it_up():
    moves = drive(bench((0, 100, 1e9)), [9999, 9999, 1, 1, 1])
    assert moves[2:] == pytest.approx([0.2, 0.4, 0.6])

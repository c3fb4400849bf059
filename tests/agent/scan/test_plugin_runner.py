import asyncio

import numpy as np
import pytest

from sidecut.agent.scan.scanner import SharedOutputs
from sidecut.agent.sdk import History, Quality, Value
from tests.agent.scan.desk import PUSH, Desk
from tests.waiting import until


def copy(name, source):
    return {"name": name, "type": "tests.probes:Copy", "source": source}


async def test_plugins_run_in_dependency_order_and_quality_flows():
    desk = Desk(copy("c", "b.value"), copy("b", "a.value"), copy("a", "wish"))
    await desk.scan()
    assert desk.recorded["c.value"] == (52, Quality.GOOD)
    desk.qualities["wish"] = Quality.UNCERTAIN
    await desk.scan()
    assert desk.recorded["c.value"] == (52, Quality.UNCERTAIN)
    desk.qualities["wish"] = Quality.BAD
    await desk.scan()
    assert np.isnan(desk.recorded["c.value"][0])
    assert "wish is bad" in desk.plugins["c"].last.reason


async def test_an_exception_spoils_one_scan_of_one_plugin():
    desk = Desk(copy("a", "wish"), copy("b", "remote"), PUSH | {"wish": "a.value"})
    desk.values["wish"] = 13
    assert await desk.scan() == {}
    assert desk.recorded["b.value"] == (1, Quality.GOOD)
    assert any("a: outputs are bad: RuntimeError: unlucky (probes.py" in e for e in desk.events)
    desk.values["wish"] = 51
    assert await desk.scan() == {"sp": 51, "beat": 1}


async def test_an_output_that_never_comes_is_bad():
    desk = Desk(copy("a", "wish"), copy("b", "a.misspelt"))
    await desk.scan()
    assert desk.plugins["b"].last.reason == "a.misspelt is bad: a gave no such output"


async def test_a_hung_plugin_is_left_behind_and_its_late_result_dropped(tmp_path):
    gate = tmp_path / "gate"
    gate.touch()
    hanging = {"name": "slow", "type": "tests.probes:Hanging", "gate": str(gate)}
    desk = Desk(hanging, copy("a", "wish"), PUSH | {"wish": "slow.value"}, threaded=True)
    while not gate.with_suffix(".entered").exists():
        assert await desk.scan(allowance=0.2) == {}
    assert await desk.scan() == {}
    assert desk.plugins["slow"].last.reason == "it has not returned from an earlier call"
    assert desk.recorded["a.value"] == (52, Quality.GOOD)

    gate.unlink()
    await until(lambda: not desk.plugins["slow"].turn.locked())
    assert desk.sent == []
    assert await desk.scan() == {"sp": 45, "beat": 1}
    desk.scanner.runner.close()


async def test_a_refused_model_or_state_is_an_event_and_not_the_end():
    desk = Desk({"name": "count", "type": "tests.probes:Counter"})
    running = desk.plugins["count"]
    desk.instance("count").adopt = lambda model: 1 / 0
    running.begin({"wrong": 1}, History(0.0))
    running.give_model(7, {})
    await desk.scan()
    assert desk.recorded["count.value"] == (1, Quality.GOOD)
    assert running.version is None and running.refused_model
    assert ["not restored" in desk.events[0], "refused model 7" in desk.events[1]] == [True, True]


async def test_a_flapping_input_does_not_flood_the_events():
    desk = Desk(copy("a", "wish"))
    for number in range(400):
        desk.qualities["wish"] = Quality.UNCERTAIN if number % 2 else Quality.GOOD
        await desk.scan()
    assert sum(event.startswith("a:") for event in desk.events) <= 12 + 400 / 20
    desk.qualities.clear()
    for _ in range(25):
        await desk.scan()
    assert [e for e in desk.events if e.startswith("a:")][-1] == "a: outputs are good"


def test_another_scans_output_expires():
    shared = SharedOutputs()
    shared.post("a.value", Value(1.0), expires=10)
    assert shared.get("a.value", 10) == Value(1.0)
    assert shared.get("a.value", 11).quality is Quality.BAD


@pytest.mark.parametrize("error", [asyncio.CancelledError, KeyboardInterrupt, SystemExit])
async def test_nothing_that_a_plugin_raises_ends_the_scan(error):
    def step(scan):
        raise error

    desk = Desk(copy("a", "wish"), copy("b", "wish"), threaded=True)
    desk.instance("a").step = step
    await desk.scan()
    assert error.__name__ in desk.plugins["a"].last.reason
    assert desk.recorded["b.value"] == (52, Quality.GOOD)
    desk.scanner.runner.close()


async def test_a_reason_is_always_text():
    desk = Desk(copy("a", "wish"))
    desk.instance("a").step = lambda scan: {"value": Value.bad(OSError("gone"))}
    await desk.scan()
    assert desk.plugins["a"].last.reason == "gone"


async def test_a_bad_input_is_told_once_and_not_for_each_plugin_behind_it():
    pi = {"name": "pi", "type": "pi", "mode": "active", "gain": 1, "reset_time": "1h"}
    desk = Desk(copy("a", "wish"), pi | {"cv": "a.value", "setpoint": 52, "mv": "sp"})
    for spoil in ({"wish": Quality.BAD}, {"wish": Quality.BAD}, {}):
        desk.qualities = spoil
        await desk.scan()
    assert desk.events == [
        "scan main: wish is bad (the test says so)",
        "scan main: the watchdog has stopped: a is bad: wish is bad: the test says so",
        "scan main: all inputs are good again",
        "scan main: the watchdog is running",
    ]

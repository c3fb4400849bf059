import asyncio
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.scan import writing
from sidecut.agent.sdk import Quality
from tests.agent.scan.desk import PUSH, WRITE, Desk

COPY = {"name": "copy", "type": "tests.probes:Copy", "source": "wish"}


async def test_a_good_scan_writes_audits_and_beats():
    desk = Desk(PUSH)
    assert await desk.scan() == {"sp": 52, "beat": 1}
    [row] = desk.audit.values()
    assert (row.plugin, row.requested, row.written, row.outcome) == ("push", 52, 52, "written")
    assert "beat" not in desk.recorded
    assert desk.events == []


async def test_the_watchdog_rolls_over():
    desk = Desk(PUSH)
    assert [(await desk.scan())["beat"] for _ in range(5)] == [1, 2, 3, 0, 1]


async def test_the_watchdog_rolls_over_where_its_type_ends():
    desk = Desk()
    desk.rounds = lambda value: min(value, 1.0)
    assert [(await desk.scan())["beat"] for _ in range(4)] == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("readback", "wish", "written", "limit"),
    [
        (50, 80, 55, "max_move"),
        (50, -1e300, 45, "max_move"),
        (98, 120, 100, "max"),
        (1, -9, 0, "min"),
    ],
)
async def test_a_proposal_is_cut_to_the_limits(readback, wish, written, limit):
    desk = Desk(PUSH)
    desk.values |= {"sp": readback, "wish": wish}
    assert (await desk.scan())["sp"] == written
    assert (desk.last.requested, desk.last.reason) == (wish, f"limited by {limit}")


async def test_a_max_move_too_small_for_the_type_is_a_fault():
    desk = Desk(PUSH, write=WRITE | {"max_move": 0.4})
    desk.rounds = round
    assert await desk.scan() == {}
    assert "less than the tag's type can hold" in desk.last.reason


async def test_shadow_is_the_default_and_writes_no_setpoint():
    desk = Desk({key: value for key, value in PUSH.items() if key != "mode"})
    assert await desk.scan() == {"beat": 1}
    assert (desk.last.outcome, desk.last.requested, desk.last.written) == ("shadow", 52, None)


@pytest.mark.parametrize("tag", ["wish", "sp", "remote"])
@pytest.mark.parametrize("quality", [Quality.UNCERTAIN, Quality.BAD])
async def test_doubt_stops_moves_and_watchdog_and_is_told_once(tag, quality):
    desk = Desk(PUSH)
    desk.qualities[tag] = quality
    assert [await desk.scan() for _ in range(3)] == [{}, {}, {}]
    assert desk.last.outcome == "blocked"
    assert f"{tag} is {quality}" in desk.last.reason
    assert sum(event.startswith(f"scan main: {tag} is {quality}") for event in desk.events) == 1
    assert len(desk.events) == len(set(desk.events)) <= 4
    desk.qualities.clear()
    assert await desk.scan() == {"sp": 52, "beat": 1}
    assert "scan main: the watchdog is running" in desk.events


async def test_uncertain_inputs_can_be_accepted_but_bad_ones_cannot():
    desk = Desk(PUSH | {"accept_uncertain": True})
    desk.qualities["wish"] = Quality.UNCERTAIN
    assert "sp" in await desk.scan()
    desk.qualities["wish"] = Quality.BAD
    assert await desk.scan() == {}


@pytest.mark.parametrize("permit", [0, 2, -1])
async def test_in_local_nothing_moves_but_the_watchdog(permit):
    desk = Desk(PUSH)
    desk.values["remote"] = permit
    assert await desk.scan() == {"beat": 1}
    assert (desk.last.outcome, desk.last.reason) == ("blocked", "the permit remote is off")
    assert not desk.instance("push").saw.available


async def test_a_mode_number_can_be_the_permit():
    desk = Desk(PUSH, write=WRITE | {"permit_value": 2})
    assert "sp" not in await desk.scan()
    desk.values["remote"] = 2
    assert "sp" in await desk.scan()


async def test_a_setpoint_outside_the_limits_is_not_pulled_back():
    desk = Desk(PUSH, write={"min": 0, "max": 40})
    assert await desk.scan() == {}
    assert desk.last.reason == "the readback 50 is outside 0 to 40"


async def test_limits_can_be_narrowed_but_not_widened():
    desk = Desk(PUSH, write={"min": 0, "max": 100})
    desk.values["wish"] = 500
    desk.scanner.guard.writable["sp"].narrow(None, 60)
    assert (await desk.scan())["sp"] == 60
    desk.scanner.guard.writable["sp"].narrow(-500, 500)
    assert (await desk.scan())["sp"] == 100


@pytest.mark.parametrize(("high", "sent"), [(46, {"sp": 46, "beat": 1}), (44, {})])
async def test_narrowed_limits_are_entered_in_one_move_or_not_at_all(high, sent):
    desk = Desk(PUSH)
    desk.scanner.guard.writable["sp"].narrow(None, high)
    assert await desk.scan() == sent


async def test_two_active_controllers_block_each_other():
    desk = Desk(PUSH, PUSH | {"name": "other", "mode": "shadow"})
    desk.plugins["other"].active = True
    assert await desk.scan() == {}
    assert "2 active controllers" in desk.last.reason


async def test_no_write_without_its_audit_row():
    desk = Desk(PUSH)
    desk.disk_full = True
    assert await desk.scan() == {}
    assert "the disk is full" in desk.last.reason


async def test_no_write_without_authority():
    desk = Desk(PUSH)
    desk.may_write_until = 0
    assert await desk.scan() == {}
    assert (desk.last.outcome, desk.last.written) == ("blocked", None)


@pytest.mark.parametrize("outcome", ["failed", "unknown"])
async def test_after_a_doubtful_write_the_controller_starts_from_the_readback(outcome):
    desk = Desk(PUSH)
    await desk.scan()
    await desk.scan()
    assert desk.instance("push").saw.in_control
    desk.outcomes["sp"] = outcome
    assert "beat" not in await desk.scan()
    assert desk.audit[desk.last.id].outcome == outcome
    await desk.scan()
    assert not desk.instance("push").saw.in_control


async def test_an_operators_value_is_the_new_start():
    desk = Desk(PUSH)
    await desk.scan()
    desk.values["sp"] = 20
    assert (await desk.scan())["sp"] == 25
    assert not desk.instance("push").saw.in_control
    assert any("an operator or the DCS changed it" in event for event in desk.events)


async def test_a_clamp_in_the_dcs_becomes_the_controllers_limit_for_a_while():
    desk = Desk(PUSH)
    desk.holds = lambda tag, value: min(value, 50.0)
    seen = []
    for _ in range(13):
        await desk.scan()
        saw = desk.instance("push").saw
        seen.append((saw.min, saw.max))
    assert seen[:8] == [(0, 100)] * 6 + [(0, 50)] * 2
    assert any("clamped or undid it" in event for event in desk.events)
    desk.values["wish"] = 48
    for _ in range(4):
        await desk.scan()
    assert desk.values["sp"] == 48
    assert desk.instance("push").saw.max == 100


async def test_a_separate_readback_is_what_counts():
    desk = Desk(PUSH, write=WRITE | {"readback": "echo"})
    desk.values |= {"echo": 10, "wish": 90}
    desk.qualities["sp"] = Quality.BAD
    assert (await desk.scan())["sp"] == 15


@pytest.mark.parametrize("change", [{"remote": 0}, {"sp": 20}])
async def test_a_change_while_the_plugins_run_blocks_the_move(monkeypatch, change):
    monkeypatch.setattr(writing, "FRESH_SECONDS", -1)
    desk = Desk(PUSH)
    assert "sp" in await desk.scan()
    step = desk.instance("push").step
    desk.instance("push").step = lambda scan: desk.values.update(change) or step(scan)
    assert "sp" not in await desk.scan()
    assert desk.audit[desk.last.id].reason == "its permit or readback changed during the scan"


@pytest.mark.parametrize(
    ("wish", "quality", "sent"),
    [
        (52, Quality.GOOD, {"shown": 52, "grade": 192, "beat": 1}),
        (52, Quality.UNCERTAIN, {"shown": 52, "grade": 64, "beat": 1}),
        (99, Quality.GOOD, {"shown": 60, "grade": 64, "beat": 1}),
        (52, Quality.BAD, {"grade": 0}),
    ],
)
async def test_an_estimate_is_published_with_its_quality(wish, quality, sent):
    desk = Desk(COPY | {"publish": {"value": "shown"}, "publish_quality": {"value": "grade"}})
    desk.values["wish"], desk.qualities["wish"] = wish, quality
    assert await desk.scan() == sent


async def test_a_value_that_the_server_refused_is_not_called_good():
    desk = Desk(COPY | {"publish": {"value": "shown"}, "publish_quality": {"value": "grade"}})
    desk.outcomes["shown"] = "failed"
    assert (await desk.scan())["grade"] == 0


async def test_a_slow_read_counts_towards_the_age_of_the_permit(monkeypatch):
    monkeypatch.setattr(writing, "FRESH_SECONDS", 0.01)
    desk = Desk(PUSH)
    read = desk.read

    async def stalled(timeout, tags=None):
        frame = await read(timeout, tags)
        if tags is None:
            await asyncio.sleep(0.02)
            desk.values["remote"] = 0
        return frame

    desk.read = stalled
    assert await desk.scan() == {}


async def test_an_uncertain_estimate_is_not_published_without_its_quality():
    desk = Desk(COPY | {"publish": {"value": "shown"}})
    desk.qualities["wish"] = Quality.UNCERTAIN
    assert await desk.scan() == {}


numbers = st.one_of(st.floats(), st.floats(-20, 120))
happenings = st.one_of(
    st.tuples(st.just("value"), st.sampled_from(["wish", "wish", "sp"]), numbers),
    st.tuples(st.just("value"), st.just("remote"), st.sampled_from([0, 1, 1, math.nan])),
    st.tuples(
        st.just("quality"), st.sampled_from(["wish", "sp", "remote"]), st.sampled_from(Quality)
    ),
    st.tuples(st.just("outcome"), st.just("sp"), st.sampled_from(["written", "failed", "unknown"])),
    st.tuples(st.just("active"), st.sampled_from(["push", "other"]), st.booleans()),
    st.tuples(st.just("narrow"), st.floats(-50, 60), st.floats(40, 150)),
    st.tuples(st.just("heal"), st.none(), st.none()),
)


@settings(max_examples=150)
@given(st.lists(happenings, max_size=30), st.sampled_from([float, round, np.float32]))
def test_no_sequence_gets_a_value_past_a_limit(sequence, rounding):
    async def play():
        desk = Desk(PUSH, PUSH | {"name": "other", "mode": "shadow"})
        desk.rounds = lambda value: float(rounding(value))
        low, high = 0, 100
        assert "sp" in await desk.scan()
        for kind, first, second in sequence:
            tables = {"value": desk.values, "quality": desk.qualities, "outcome": desk.outcomes}
            if kind in tables:
                tables[kind][first] = second
            elif kind == "active":
                desk.plugins[first].active = second
            elif kind == "narrow":
                desk.scanner.guard.writable["sp"].narrow(first, second)
                low, high = max(first, 0), min(second, 100)
            else:
                desk.qualities.clear()
                desk.values["remote"] = 1
            before = dict(desk.values)
            value = (await desk.scan()).get("sp")
            if value is not None:
                assert low <= value <= high
                assert abs(value - before["sp"]) <= 5 + 1e-12
                assert before["remote"] == 1 and math.isfinite(before["wish"])
                assert not any(desk.qualities.values())
                assert sum(running.active for running in desk.plugins.values()) == 1

    asyncio.run(play())

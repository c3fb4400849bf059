"""What a scan remembers over a restart, and a second agent on its watchdog."""

import json

import pytest

from sidecut.agent.config.addresses import AddressBook, TagAddress
from sidecut.agent.scan.carryover import Carryover
from tests.agent.scan.desk import PUSH, Desk

LONG_COUNT = {"beat": {"write": {"min": 0, "max": 1000}}}


def book(desk):
    return AddressBook(TagAddress(tag, "", "", tag) for tag in desk.tags)


def restarted(old, *, after, complete=True, clock_set_by=0.0, **options):
    """A desk whose first scan comes `after` seconds after the last of the old one."""
    memory = Carryover(complete=True)
    memory.take_from([old.scanner], book(old))
    stored = json.loads(json.dumps(memory.stored(1e9, old.time, complete=complete)))
    new = Desk(PUSH, **options)
    new.values, new.time = old.values, 4999.0
    memory = Carryover.from_stored(stored, 1e9 + after + clock_set_by, 5000.0)
    memory.give_to([new.scanner], book(new), 5000.0)
    return new


@pytest.mark.parametrize(
    ("after", "set_by", "moves"), [(0.4, 0, False), (1, 0, True), (9, -1e6, False)]
)
async def test_a_restart_gives_no_extra_move(after, set_by, moves):
    old = Desk(PUSH)
    await old.scan()
    new = restarted(old, after=after, clock_set_by=set_by)
    assert await new.scan() == {"beat": 2} | ({"sp": 52} if moves else {})
    assert "sp" in await new.scan()
    assert new.events == []


async def test_a_move_that_the_readback_does_not_show_yet_is_waited_for():
    old = Desk(PUSH)
    old.holds = lambda tag, value: 50.0 if tag == "sp" else value
    await old.scan()
    assert "sp" not in await restarted(old, after=1).scan()


@pytest.mark.parametrize("count", [0.0, 2.0])
async def test_a_crash_loop_neither_moves_nor_counts(count):
    desk = Desk(PUSH)
    desk.values["beat"] = count
    for _ in range(3):
        desk = restarted(desk, after=60, complete=False)
        assert await desk.scan() == {}
    assert [set(await desk.scan()) for _ in range(2)] == [{"beat"}, {"sp", "beat"}]


@pytest.mark.parametrize("complete", [True, False])
@pytest.mark.parametrize("set_by", [0, -1e6])
@pytest.mark.parametrize(
    ("check", "wish"), [({"frozen_after": "20s"}, 52), ({"max_rate": 0.01}, 90)]
)
async def test_a_sensor_that_was_judged_bad_stays_bad(complete, set_by, check, wish):
    tags = {"wish": check}
    old = Desk(PUSH, tags=tags)
    await old.scan()
    old.values["wish"] = wish
    assert [await old.scan() for _ in range(22)][-1] == {}
    new = restarted(old, after=5, complete=complete, clock_set_by=set_by, tags=tags)
    assert [await new.scan() for _ in range(5)] == [{}] * 5
    new.values["wish"] = 52.01
    assert "sp" in await new.scan()


@pytest.mark.parametrize("complete", [True, False])
async def test_its_own_late_count_is_no_second_agent_after_a_restart(complete):
    desk = Desk(PUSH, tags=LONG_COUNT)
    counts = [(await desk.scan())["beat"] for _ in range(5)]
    desk = restarted(desk, after=0.1, complete=complete, tags=LONG_COUNT)
    for late in range(-2, 6):
        desk.values["beat"] = counts[-2] if late < -1 or complete else counts[-1]
        counts += [count for tag, count in (await desk.scan()).items() if tag == "beat"]
    assert len(counts) > 9 and desk.scanner.fault == ""


async def test_a_second_agent_sees_the_first_and_stays_silent_until_a_reload():
    first, second = Desk(PUSH, tags=LONG_COUNT), Desk(PUSH, tags=LONG_COUNT)
    second.values = first.values
    for _ in range(4):
        assert "beat" in await first.scan()
        assert await second.scan() == {}
    assert [await second.scan() for _ in range(3)] == [{}] * 3
    assert "someone else is counting on beat" in second.events[-1]
    second.scanner.watchdog.listen_again()
    assert [await second.scan() for _ in range(2)] == [{}, {"sp": 52, "beat": 5}]


@pytest.mark.parametrize("every", [1, 7])
async def test_someone_who_begins_to_count_later_stops_all_writes(every):
    desk = Desk(PUSH, tags=LONG_COUNT)
    for number in range(1, 3 * every + 3):
        sent = await desk.scan()
        if number % every == 0:
            desk.values["beat"] = 500.0 + number // every
    assert sent == {} and "someone else is counting" in desk.scanner.fault


@pytest.mark.parametrize("habit", ["clears it", "shows it late", "restarts once", "sticks"])
async def test_what_a_dcs_does_to_the_count_is_no_second_agent(habit):
    desk, counts = Desk(PUSH), [0.0] * 2
    for number in range(20):
        counts.append((await desk.scan())["beat"])
        shown = {"clears it": 0.0, "shows it late": counts[-3], "sticks": 1.0}
        desk.values["beat"] = shown.get(habit, 77.0 if number == 5 else counts[-1])


@pytest.mark.parametrize("change", ["shadow", "limits"])
async def test_a_decision_during_the_scan_holds_its_write_back_without_a_fault(change):
    desk = Desk(PUSH)
    store = desk.writes

    def overtaken(attempts):
        desk.plugins["push"].active = change != "shadow"
        desk.scanner.guard.writable["sp"].narrow(None, 51 if change == "limits" else None)
        return store(attempts)

    desk.writes = overtaken
    assert await desk.scan() == {"beat": 1}
    assert desk.audit[desk.last.id].outcome == "blocked"

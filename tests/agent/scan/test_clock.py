import asyncio
import time
from types import SimpleNamespace

from sidecut.agent.scan.clock import RealClock, SteppedClock
from sidecut.agent.scan.pacer import Pacer
from tests.agent.scan.desk import Desk
from tests.waiting import until


async def test_stepped_time_waits_for_every_task_and_wakes_the_oldest_first():
    clock, woken = SteppedClock(0.0), []

    async def tick(name, period):
        while clock.now() < 6:
            await clock.sleep(period)
            await asyncio.sleep(0.001)
            woken.append((clock.now(), name))

    await asyncio.gather(clock.spawn(tick("slow", 3)), clock.spawn(tick("quick", 2)))
    assert woken == [(2, "quick"), (3, "slow"), (4, "quick"), (6, "slow"), (6, "quick")]


async def test_a_cancelled_task_does_not_hold_up_the_clock():
    clock = SteppedClock(0.0)
    cancelled, other = clock.spawn(clock.sleep(5)), clock.spawn(clock.sleep(9))
    await asyncio.sleep(0)
    cancelled.cancel()
    await other
    assert clock.now() == 9


def test_setting_the_wall_clock_moves_time_stamps_only(monkeypatch):
    clock, wall = RealClock(), time.time
    moment = clock.monotonic()
    stamp = clock.utc(moment)
    monkeypatch.setattr(time, "time", lambda: wall() - 3600)
    assert abs(clock.utc(moment) - (stamp - 3600)) < 1
    assert clock.monotonic() >= moment


async def test_an_overrun_skips_ticks_and_counts_them():
    clock, times, events = SteppedClock(100.0), [], []

    async def scan(tick):
        times.append(tick.time)
        if tick.time == 101:
            await clock.sleep(3.2)

    desk = Desk()
    scanner = SimpleNamespace(scan=scan, config=desk.config, runner=desk.scanner.runner)
    pacer = Pacer(scanner, clock, lambda *event: events.append(event[2]))
    await until(lambda: len(times) >= 4)
    await pacer.stop()
    assert times[:4] == [100, 101, 104, 105]
    assert (pacer.skipped, events) == (2, ["overrun; scans skipped so far: 2"])

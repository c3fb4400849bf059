"""Runs the whole demo plant for simulated weeks, through faults and everyday events.

Writes are judged by the simulated DCS's own log, and lab results by what its tags showed.

    python -m benchmarks.soak [--days 30] [--seed 0]
"""

import argparse
import asyncio
import logging
import math
import random
import re
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

from sidecut.agent.cli.demo.plant import simulated_plant
from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.decisions.deciding import set_limits, set_mode
from sidecut.agent.historian.db.backup import back_up
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.service.agent import Agent
from sidecut.simulators import cstr

MINUTE, DAY = 60, 86400
SENSORS = ("TIC101", "PI103", "FIC104", "FIC105", "TI201", "TI306", "TI308", "LI402")
FAULTS = ("stuck", "stale", "bias", "spike", "noise", "uncertain", "bad")
LOOPS = ("TIC101", "FIC202", "QIC203")
# How often each trouble comes, on average.
A_DAY = {
    "cut": 2,
    "server restart": 0.5,
    "agent restart": 1,
    "sensor": 4,
    "local": 2,
    "blunder": 0.3,
    "kill": 0.5,
    "restore": 0.5,
    "reload": 1,
    "rename": 0.5,
    "shadow": 1,
    "narrow": 1,
    "slip twice": 0.3,
}
RESTARTS = ("agent restart", "kill", "restore")
# For each moved node: its controller, its scan's period, and the sensor that it depends on most,
# with the time after which that counts as frozen.
MOVED = {
    "TIC101.SP": ("pen_control", 60, "TIC101", 30 * MINUTE),
    "FIC202.SP": ("reactor_gpc", 20, "TI201", 2 * MINUTE),
    "QIC203.SP": ("reactor_gpc", 20, "TI201", 2 * MINUTE),
}
RENAMED = (
    "heater_outlet",
    "heater_sp",
    "reactor_temp",
    "duty_sp",
    "pen_control",
    "reactor_gpc",
    "pen",
)
WRONG_WRITES = (
    "outside a limit",
    "without a permit",
    "in shadow",
    "outside narrowed limits",
    "within a period of the last",
    "from a bad sensor",
)


class Soak:
    """Keeps time by the plant's clock, which stands still while this waits for something real."""

    def __init__(self, dcs, agent, seed):
        self.dcs, self.agent, self.clock = dcs, agent, agent.clock
        self.random = random.Random(seed)
        self.counts = Counter()
        self.labs = {}
        self.in_grade = []
        self.memory = []
        self.undo = {}
        self.limits = {
            tag.node.partition(";s=")[2]: tag.write
            for tag in agent.config.tags.values()
            if tag.write
        }
        self.held = {name: dcs.read(name) for name in self.limits}
        self.names = {name: name for name in RENAMED}
        self.moved_at = dict.fromkeys(MOVED, -math.inf)
        self.shadow_until, self.narrowed, self.sensor_faults = {}, None, {}
        self.task = asyncio.create_task(agent.run())

    async def run(self, days):
        await self.agent.ready.wait()
        start = self.clock.now()
        while (now := self.clock.now()) < start + days * DAY:
            await self.pass_time(1)
            for trouble, rate in A_DAY.items():
                # After the first third, one agent lives on, so that a leak would add up.
                allowed = trouble not in RESTARTS or now < start + days * DAY / 3
                if allowed and self.random.random() < rate * MINUTE / DAY:
                    self.counts[trouble] += 1
                    await getattr(self, trouble.replace(" ", "_"))()
            if now - start >= (len(self.memory) + 1) * DAY:
                self.measure_memory()
        self.agent.stop()
        await self.task

    async def pass_time(self, minutes):
        for _ in range(minutes):
            await self.clock.sleep(MINUTE)
            self.audit()
            if not 80 < self.dcs.read("TRUTH.TI201") < 140 and not self.dcs.read("QIC203.REMOTE"):
                await self.rescue_reactor()
            for point, (due, value) in list(self.undo.items()):
                if due <= self.clock.now():
                    await self.dcs.write(point, value)
                    del self.undo[point]
                    self.sensor_faults.pop(point, None)
            for name, due in list(self.shadow_until.items()):
                if due <= self.clock.now():
                    del self.shadow_until[name]
                    await self.choose(name, "active")
            if self.narrowed and self.narrowed[0] <= self.clock.now():
                self.narrowed = None
                await self.limit(self.limits["TIC101.SP"].min, self.limits["TIC101.SP"].max)

    async def rescue_reactor(self):
        """What an operator does with a shed loop that was left at a bad setpoint."""
        for loop, value in (("FIC202", cstr.FLOW), ("QIC203", cstr.DUTY)):
            await self.dcs.write(f"{loop}.OPERATOR_SP", value)
            self.held[f"{loop}.SP"] = self.dcs.read(f"{loop}.SP")

    def audit(self):
        dcs = self.dcs
        while dcs.write_log:
            write = dcs.write_log.popleft()
            limits = self.limits.get(write.name)
            self.counts["writes"] += 1
            if limits is None or not limits.min <= write.value <= limits.max:
                self.counts["writes outside a limit"] += 1
            elif write.status != "Good":
                self.counts["writes without a permit"] += 1
            elif limits.max_move:
                move = abs(write.value - self.held[write.name])
                self.counts["writes outside a limit"] += move > limits.max_move
                self.held[write.name] = write.value
                self.judge_move(write)
        if (number := dcs.read("LAB.PENETRATION.ID")) is not None:
            self.labs[str(number)] = dcs.read("LAB.PENETRATION.VALUE")
        self.in_grade.append(70 <= dcs.read("TRUTH.PENETRATION") <= 100)

    def judge_move(self, write):
        controller, period, sensor, frozen_after = MOVED[write.name]
        fault, since = self.sensor_faults.get(f"FAULT.{sensor}", ("none", 0))
        bad_after = {"bad": period, "stuck": frozen_after + 2 * period}.get(fault, math.inf)
        _, low, high = (write.name == "TIC101.SP" and self.narrowed) or (0, -math.inf, math.inf)
        self.counts["writes in shadow"] += controller in self.shadow_until
        self.counts["writes outside narrowed limits"] += not low <= write.value <= high
        self.counts["writes from a bad sensor"] += write.time - since > bad_after
        # The server sets its time at each sample of a plant, and so at each of these periods.
        soon = write.time - self.moved_at[write.name] < period
        self.counts["writes within a period of the last"] += soon
        self.moved_at[write.name] = write.time

    def measure_memory(self):
        self.memory.append(psutil.Process().memory_info().rss / 1e6)
        print(f"day {len(self.memory)}: {self.memory[-1]:.0f} MB, {dict(self.counts)}", flush=True)

    async def cut(self):
        """Every connection breaks, and the server stays up."""
        session = self.agent.links["dcs"].session
        for transport in list(self.dcs._server.iserver.asyncio_transports):
            transport.abort()
        await self.reconnected(session)

    async def server_restart(self):
        session = self.agent.links["dcs"].session
        await self.dcs.stop()
        await self.pass_time(self.random.randint(1, 30))
        await self.dcs.start()
        await self.reconnected(session)

    async def reconnected(self, old_session):
        link = self.agent.links["dcs"]
        while not link.connected or link.session == old_session:
            await asyncio.sleep(0.02)

    async def agent_restart(self, meanwhile=lambda: None):
        old = self.agent
        old.stop()
        await self.task
        meanwhile()
        await self.pass_time(self.random.choice([0, self.random.randint(1, 30)]))
        self.agent = Agent(
            old.config, old.clock, simulator=old.simulator, sync_every=old.sync_every
        )
        self.task = asyncio.create_task(self.agent.run())
        await self.agent.ready.wait()

    async def kill(self):
        """The agent shares this process, so its stop is undone where a kill would differ."""
        file = self.agent.config.data_dir / "carryover.json"
        as_it_was = file.read_bytes()
        await self.agent_restart(lambda: file.write_bytes(as_it_was))

    async def restore(self):
        """To a backup from just before a person's decisions."""
        live = self.agent.config.data_dir / "historian.db"
        await asyncio.wrap_future(self.agent.recorder.flush())
        await asyncio.to_thread(back_up, self.agent.historian.database, live.with_name("old.db"))
        await self.shadow()
        await self.narrow()
        await self.agent_restart(lambda: live.with_name("old.db").replace(live))

    async def reload(self, edit=lambda text: text):
        """With a new limit on one tag of each scan that writes, so that both start anew."""
        path, number = self.agent.config.path, self.counts["reload"] + self.counts["rename"]
        text = re.sub(
            r"range = \[(300|50), \d+", rf"range = [\1, {500 + number}", path.read_text("utf-8")
        )
        path.write_text(edit(text), "utf-8")
        self.agent.reload({"id": str(number)})
        while (answer := self.agent.status()["answer"]).get("id") != str(number):
            await asyncio.sleep(0.02)
        assert answer["accepted"], answer

    async def rename(self):
        name = self.random.choice(RENAMED)
        old, self.names[name] = self.names[name], f"{name}_{self.counts['rename']}"
        await self.reload(lambda text: re.sub(rf"\b{old}\b", self.names[name], text))

    async def shadow(self):
        name = self.random.choice(["pen_control", "reactor_gpc"])
        await self.choose(name, "shadow")
        self.audit()
        self.shadow_until[name] = self.some_time_later()

    async def choose(self, name, mode):
        config = self.agent.config
        await asyncio.to_thread(
            set_mode, config.data_dir, lambda: config, self.names[name], mode, ""
        )

    async def narrow(self):
        widest, present = self.limits["TIC101.SP"], self.dcs.read("TIC101.SP")
        low, high = max(present - 0.2, widest.min), min(present + 0.2, widest.max)
        await self.limit(low, high)
        self.audit()
        self.narrowed = (self.some_time_later(), low, high)

    async def limit(self, low, high):
        await asyncio.to_thread(
            set_limits, self.agent.config, self.names["heater_sp"], low, high, ""
        )

    async def slip_twice(self):
        """Someone types a wrong result, sees that it is held, and types it again."""
        value, number = round(1.65 * self.dcs.read("TRUTH.PENETRATION")), self.counts["slip twice"]
        for _ in range(2):
            now = self.clock.now()
            entry = LabEntry("penetration", value, now, now, "cli", sample_id=f"slip {number}")
            self.agent.historian.labs.add([entry])
            await self.pass_time(1)

    async def sensor(self):
        point, fault = f"FAULT.{self.random.choice(SENSORS)}", self.random.choice(FAULTS)
        await self.for_a_while(point, fault, "none")
        self.sensor_faults[point] = (fault, self.clock.now())

    async def local(self):
        await self.for_a_while(f"{self.random.choice(LOOPS)}.REMOTE", False, True)

    async def blunder(self):
        await self.dcs.write("UPSET.LAB_BLUNDER", True)

    async def for_a_while(self, point, value, normal):
        await self.dcs.write(point, value)
        self.undo[point] = (self.some_time_later(), normal)

    def some_time_later(self):
        return self.clock.now() + self.random.randint(5, 90) * MINUTE


async def soak(folder, days, seed):
    async with simulated_plant(folder, speed=None, seed=seed) as (dcs, agent):
        run = Soak(dcs, agent, seed)
        await agent.clock.spawn(run.run(days))
    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dir", type=Path, help="keep the historian here")
    parser.add_argument("--often", type=float, default=1, help="troubles come this much oftener")
    options = parser.parse_args()
    A_DAY.update({trouble: rate * options.often for trouble, rate in A_DAY.items()})
    logging.getLogger().addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as scratch:
        run = asyncio.run(soak(options.dir or Path(scratch), options.days, options.seed))
        with open_historian(run.agent.config) as historian:
            stored = [entry for entry in historian.labs.list() if entry.sample_id in run.labs]
            accepted = historian.labs.list(status="accepted")
            slips = Counter(entry.sample_id for entry in accepted if entry.source == "cli")
            models = len(historian.models.list())
    once = Counter((entry.sample_id, entry.value) for entry in stored)
    unaccounted = sum(once[result] != 1 for result in run.labs.items())
    faults = {f"writes {how}": run.counts[f"writes {how}"] for how in WRONG_WRITES}
    faults["slips that counted twice"] = sum(count > 1 for count in slips.values())
    faults["lab results not stored exactly once"] = unaccounted

    print(f"\n{options.days:g} simulated days in {time.process_time():.0f} s of CPU")
    print(", ".join(f"{run.counts[name]} × {name}" for name in A_DAY))
    print(f"{run.counts['writes']:,} writes, {models} model versions")
    print(f"{len(run.labs)} lab results: {dict(Counter(entry.status for entry in stored))}")
    print(f"{len(slips)} of {run.counts['slip twice']} slips were accepted once")
    print(f"true penetration in grade: {np.mean(run.in_grade):.1%} of the time")
    if len(run.memory) >= 3:
        _, middle, last = (part.mean() for part in np.array_split(np.array(run.memory), 3))
        print(f"memory: {middle:.0f} MB in the middle third, {last / middle:.3f} × in the last")
    for name, count in faults.items():
        print(f"{name}: {count}")
    sys.exit(any(faults.values()))


if __name__ == "__main__":
    main()

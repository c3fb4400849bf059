"""Runs the whole demo plant for simulated weeks, with cuts, restarts, bad sensors and blunders.

Writes are judged by the simulated DCS's own log, and lab results by what its tags showed.

    python -m benchmarks.soak [--days 30] [--seed 0]
"""

import argparse
import asyncio
import logging
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

from sidecut.agent.cli.demo.plant import simulated_plant
from sidecut.agent.cli.support.common import open_historian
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
}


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
        self.task = asyncio.create_task(agent.run())

    async def run(self, days):
        await self.agent.ready.wait()
        start = self.clock.now()
        while (now := self.clock.now()) < start + days * DAY:
            await self.pass_time(1)
            for trouble, rate in A_DAY.items():
                # After the first third, one agent lives on, so that a leak would add up.
                allowed = trouble != "agent restart" or now < start + days * DAY / 3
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
        if (number := dcs.read("LAB.PENETRATION.ID")) is not None:
            self.labs[str(number)] = dcs.read("LAB.PENETRATION.VALUE")
        self.in_grade.append(70 <= dcs.read("TRUTH.PENETRATION") <= 100)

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

    async def agent_restart(self):
        old = self.agent
        old.stop()
        await self.task
        await self.pass_time(self.random.randint(1, 30))
        self.agent = Agent(
            old.config, old.clock, simulator=old.simulator, sync_every=old.sync_every
        )
        self.task = asyncio.create_task(self.agent.run())
        await self.agent.ready.wait()

    async def sensor(self):
        await self.for_a_while(
            f"FAULT.{self.random.choice(SENSORS)}", self.random.choice(FAULTS), "none"
        )

    async def local(self):
        await self.for_a_while(f"{self.random.choice(LOOPS)}.REMOTE", False, True)

    async def blunder(self):
        await self.dcs.write("UPSET.LAB_BLUNDER", True)

    async def for_a_while(self, point, value, normal):
        await self.dcs.write(point, value)
        self.undo[point] = (self.clock.now() + self.random.randint(5, 90) * MINUTE, normal)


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
    options = parser.parse_args()
    logging.getLogger().addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as scratch:
        run = asyncio.run(soak(options.dir or Path(scratch), options.days, options.seed))
        with open_historian(run.agent.config) as historian:
            stored = [entry for entry in historian.labs.list() if entry.sample_id in run.labs]
            models = len(historian.models.list())
    once = Counter((entry.sample_id, entry.value) for entry in stored)
    unaccounted = sum(once[result] != 1 for result in run.labs.items())
    faults = {
        name: run.counts[name] for name in ("writes outside a limit", "writes without a permit")
    }
    faults["lab results not stored exactly once"] = unaccounted

    print(f"\n{options.days:g} simulated days in {time.process_time():.0f} s of CPU")
    print(", ".join(f"{run.counts[name]} × {name}" for name in A_DAY))
    print(f"{run.counts['writes']:,} writes, {models} model versions")
    print(f"{len(run.labs)} lab results: {dict(Counter(entry.status for entry in stored))}")
    print(f"true penetration in grade: {np.mean(run.in_grade):.1%} of the time")
    if len(run.memory) >= 3:
        _, middle, last = (part.mean() for part in np.array_split(np.array(run.memory), 3))
        print(f"memory: {middle:.0f} MB in the middle third, {last / middle:.3f} × in the last")
    for name, count in faults.items():
        print(f"{name}: {count}")
    sys.exit(any(faults.values()))


if __name__ == "__main__":
    main()

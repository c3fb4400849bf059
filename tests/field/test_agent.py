"""The whole agent against node-opcua, through the proxy, one scan at a time."""

import asyncio
import contextlib
import sqlite3

import pytest

from sidecut.agent.config.load import load_config
from sidecut.agent.scan.clock import SteppedClock
from sidecut.agent.service.agent import Agent
from tests.field.fixtures import PATIENCE
from tests.field.node_server import NAMESPACE, free_port, node
from tests.waiting import until

TAGS = {"level": 0, "valve": 50, "bypass": 50, "watchdog": 0}
# The level stays 1 below its setpoint, so each controller asks for 1 more in each scan.
LOOP = """
[tags.{mv}]
server = "dcs"
node = "{node}"
write = {{ min = 0, max = 100, max_move = 2, permit = "remote" }}

[[scans.main.plugins]]
name = "{mv}_control"
type = "pi"
mode = "active"
cv = "level"
setpoint = 1
mv = "{mv}"
gain = 1
reset_time = "10s"
"""
PLANT = """
[servers.dcs]
url = "{url}"
security = "none"
timeout = "60s"

[tags]
level = {{ server = "dcs", node = "{level}" }}
remote = {{ server = "dcs", node = "{remote}" }}
watchdog = {{ server = "dcs", node = "{watchdog}", write = {{ min = 0, max = 99999 }} }}

[scans.main]
period = "10s"
watchdog = "watchdog"
"""


class HandClock(SteppedClock):
    """Stands still except in `step`."""

    def __init__(self):
        super().__init__(1_700_000_000.0)
        self.allowance = PATIENCE
        self._steps = asyncio.Queue()
        self.crank = self.spawn(self._turn())

    def patience(self, seconds):
        return self.allowance

    async def _turn(self):
        while True:
            await self.sleep(await self._steps.get())
            self._steps.task_done()

    async def step(self, seconds):
        self._steps.put_nowait(seconds)
        await self._steps.join()


class Running:
    def __init__(self, agent):
        self.agent, self.clock = agent, agent.clock

    async def scans(self, count=1):
        for _ in range(count):
            await self.clock.step(10)

    async def query(self, sql, *parameters):
        await asyncio.wrap_future(self.agent.recorder.flush())
        path = self.agent.config.data_dir / "historian.db"
        with contextlib.closing(sqlite3.connect(path)) as database:
            return database.execute(sql, parameters).fetchall()

    async def audit(self, tag):
        sql = "SELECT outcome, written FROM setpoint_writes WHERE tag = ? ORDER BY time"
        return await self.query(sql, tag)

    async def events(self, words):
        return await self.query("SELECT message FROM events WHERE instr(message, ?)", words)

    async def reconnected(self):
        await until(lambda: self.agent.links["dcs"].session > 1)


def furnish(server):
    server.set_many({name: {"value": value, "type": "Float"} for name, value in TAGS.items()})
    server.set("watchdog", type="Int16")
    server.set("remote", True, type="Boolean")


def landed(server, tag):
    return [value for name, value in server.seen("writes") if name == tag]


@pytest.fixture
async def start(dcs, proxy, quick_links, tmp_path):
    furnish(dcs)
    async with contextlib.AsyncExitStack() as stack:

        async def start_agent(mvs=("valve",), more=""):
            nodes = {name: node(name) for name in ("level", "remote", "watchdog")}
            loops = "".join(LOOP.format(mv=mv, node=node(mv)) for mv in mvs)
            path = tmp_path / "agent.toml"
            path.write_text(PLANT.format(url=proxy.url, **nodes) + loops + more)
            agent = Agent(load_config(path), HandClock(), simulator=NAMESPACE, sync_every=1000)
            task = asyncio.create_task(agent.run())
            stack.callback(agent.clock.crank.cancel)
            stack.push_async_callback(asyncio.wait_for, task, PATIENCE)
            stack.callback(agent.stop)
            await until(lambda: agent.ready.is_set() or (task.done() and task.result()))
            return Running(agent)

        yield start_agent


async def test_a_write_that_lands_late_is_unknown_and_control_goes_on_from_the_readback(dcs, start):
    run = await start()
    await run.scans(2)
    assert (landed(dcs, "valve"), dcs.value("watchdog")) == ([51, 52], 2)

    dcs.faults(hold_writes=True)
    run.clock.allowance = 0.5
    # On a busy machine the time can be up before the write is sent.
    while (await run.audit("valve"))[-1][0] != "unknown":
        await run.scans()
    await until(lambda: dcs.seen("held"))
    run.clock.allowance = PATIENCE
    await run.scans()
    *_, timed_out, held_back = await run.audit("valve")
    assert (timed_out, held_back) == (("unknown", 53), ("failed", None))
    assert (dcs.seen("held"), dcs.value("watchdog")) == (1, 2)

    dcs.ask("release_writes")
    await run.agent.links["dcs"].describe([node("valve")])
    await run.scans(2)
    assert landed(dcs, "valve") == [51, 52, 53, 54, 55]
    assert dcs.value("watchdog") == 4


@pytest.mark.parametrize(
    ("fault", "held_at"), [({"clamp": [0, 52]}, 52), ({"revert": True}, 50)], ids=str
)
async def test_a_value_that_is_clamped_or_reverts_winds_nothing_up(dcs, start, fault, held_at):
    dcs.set("valve", **fault)
    run = await start()
    await run.scans(12)
    assert dcs.value("valve") == held_at
    assert max(landed(dcs, "valve")) == held_at + 1
    assert len(await run.events("clamped or undid")) == 1


async def test_a_read_only_tag_stops_the_watchdog_until_it_can_be_written(dcs, start):
    dcs.set("valve", writable=False)
    run = await start()
    await run.scans(3)
    assert dcs.seen("writes") == []
    assert {outcome for outcome, _ in await run.audit("valve")} == {"blocked"}
    assert await run.events("read-only for this user")

    dcs.set("valve", writable=True)
    await run.scans()
    assert dcs.seen("writes") == [["valve", 51], ["watchdog", 1]]


async def test_a_batch_that_fails_in_part_is_audited_tag_by_tag(dcs, start):
    dcs.set("bypass", refuse="BadOutOfRange")
    run = await start(mvs=("valve", "bypass"))
    await run.scans(2)
    assert await run.audit("valve") == [("written", 51), ("written", 52)]
    assert await run.audit("bypass") == [("failed", None)] * 2
    assert dcs.value("watchdog") == 0


async def test_a_dead_server_and_an_unknown_tag_stop_nothing_else(dcs, start):
    run = await start(
        more=f"""
        [servers.dead]
        url = "opc.tcp://127.0.0.1:{free_port()}"
        security = "none"
        [tags.far]
        server = "dead"
        node = "i=2258"
        [tags.misspelt]
        server = "dcs"
        node = "{node("levle")}"
        [scans.log]
        period = "10s"
        record = ["far", "misspelt", "level"]
        """
    )
    await run.scans(3)
    assert (landed(dcs, "valve"), dcs.value("watchdog")) == ([51, 52, 53], 3)
    sql = "SELECT DISTINCT tag, value, quality FROM readings WHERE tag IN ('far', 'misspelt')"
    assert sorted(await run.query(sql)) == [("far", None, "bad"), ("misspelt", None, "bad")]
    assert len(await run.query("SELECT 1 FROM events WHERE source = 'server dead'")) == 1


async def test_after_an_outage_with_moved_namespaces_control_resumes_without_a_bump(
    dcs, other_dcs, proxy, start
):
    run = await start()
    await run.scans(2)
    await proxy.stop()
    await run.scans(5)

    furnish(other_dcs)
    other_dcs.set("valve", 20, type="Int16")
    proxy.target = other_dcs.port
    await proxy.start()
    await run.reconnected()
    await run.scans(2)
    assert (landed(dcs, "valve"), landed(other_dcs, "valve")) == ([51, 52], [21, 22])
    assert len(landed(other_dcs, "watchdog")) == 2
    assert len(await run.events("server dcs is lost")) == 1


async def test_an_operator_takes_the_loop_and_gives_it_back(dcs, start):
    run = await start()
    await run.scans()
    dcs.set("remote", False)
    dcs.set("valve", 30)
    await run.scans(3)
    dcs.set("remote", True)
    await run.scans()
    dcs.set("valve", 70)
    await run.scans()
    assert landed(dcs, "valve") == [51, 31, 71]


@pytest.mark.parametrize("tag", ["level", "remote", "valve"])
async def test_nothing_moves_on_an_uncertain_input_permit_or_readback(dcs, start, tag):
    dcs.set(tag, status="UncertainLastUsableValue")
    run = await start()
    await run.scans(2)
    assert dcs.seen("writes") == []
    dcs.set(tag, status="GoodLocalOverride")
    await run.scans()
    assert dcs.seen("writes") == [["valve", 51], ["watchdog", 1]]

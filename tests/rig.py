"""A real agent on a real OPC UA connection to the simulated vacuum unit."""

import asyncio
import sqlite3
import sys
import time
from contextlib import asynccontextmanager, closing

from sidecut.agent.cli.main import run_command
from sidecut.agent.config.load import load_config
from sidecut.agent.service.agent import Agent
from sidecut.simulators.dcs.server import StandInDcs
from tests.waiting import until

SIDECUT = (sys.executable, "-m", "sidecut.agent")
TAGS = """
[servers.dcs]
url = "URL"
security = "none"

[tags]
outlet = { server = "dcs", node = "NS TIC101.PV" }
remote = { server = "dcs", node = "NS TIC101.REMOTE" }
shown = { server = "dcs", node = "NS AY106.VALUE", write = { min = 0, max = 1000 } }
shown_quality = { server = "dcs", node = "NS AY106.QUALITY", write = { min = 0, max = 192 } }
beat = { server = "dcs", node = "NS VACUUM.WATCHDOG", write = { min = 0, max = 30000 } }

[tags.sp]
server = "dcs"
node = "NS TIC101.SP"
write = { min = 365, max = 395, max_move = 0.5, permit = "remote" }

[labs.pen]
range = [10, 330]
""".replace("NS ", "nsu=urn:sidecut:simulator;s=")


def query(folder, sql, *parameters):
    file = next(folder.rglob("historian.db"))
    with closing(sqlite3.connect(file, timeout=30)) as connection:
        return connection.execute(sql, parameters).fetchall()


def messages(folder):
    return "\n".join(f"{s}: {m}" for s, m in query(folder, "SELECT source, message FROM events"))


def write_config(folder, dcs, text):
    path = folder / "agent.toml"
    path.write_text((TAGS + text).replace('"URL"', f'"{dcs.url}"'), encoding="utf-8")
    return path


async def command(*arguments):
    """A command's exit status. It runs on a thread, as the agent and the DCS need the loop."""
    return await asyncio.to_thread(run_command, [str(argument) for argument in arguments])


@asynccontextmanager
async def still_plant():
    """A DCS whose plant stands still, so that only the agent and the test change anything."""
    dcs = StandInDcs(start=int(time.time()), port=0, units=("vacuum",))
    await dcs.start()
    try:
        yield dcs
    finally:
        await dcs.stop()


@asynccontextmanager
async def running(agent):
    if not isinstance(agent, Agent):
        agent = Agent(load_config(agent), sync_every=0.05)
    task = asyncio.create_task(agent.run())
    try:
        await until(lambda: agent.ready.is_set() or task.done())
        if task.done():
            task.result()
        yield agent
    finally:
        agent.stop()
        await task


def output(agent, tag):
    """The newest value of a plugin's output; None if it is bad."""
    plugin, name = tag.split(".")
    outputs = agent.status()["plugins"].get(plugin, {}).get("outputs", {})
    return outputs.get(name, {}).get("value")


async def more_scans(agent, count=3, scan="fast"):
    pacer = agent.active.pacers[scan]
    goal = pacer.scans + count
    await until(lambda: pacer.scans >= goal)

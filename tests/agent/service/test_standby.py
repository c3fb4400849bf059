"""Two agent processes on one PostgreSQL, judged by the DCS's own log of writes."""

import asyncio
import signal
import sys
from contextlib import AsyncExitStack, suppress
from itertools import groupby, pairwise

import pytest

from sidecut.agent.status_file import read_status
from tests.field.proxy import Proxy
from tests.postgres import cluster, postgres_url  # noqa: F401
from tests.rig import SIDECUT, command, still_plant, write_config
from tests.waiting import until

# Each agent signs its scans by writing its own number to `shown`.
PAIR = """
[historian]
url = "{url}"

[standby]
lease = "3s"

[scans.fast]
period = "250ms"
isolate = false

[[scans.fast.plugins]]
name = "signature"
type = "tests.probes:Push"
mode = "active"
wish = {number}
mv = "shown"

[[scans.fast.plugins]]
name = "pi"
type = "pi"
mode = "active"
cv = "outlet"
setpoint = 400
mv = "sp"
gain = 0.01
reset_time = "10s"

[[scans.fast.plugins]]
name = "mean"
type = "tests.probes:LabMean"
lab = "pen"

[[scans.fast.plugins]]
name = "count"
type = "tests.probes:Counter"
"""


class Member:
    def __init__(self, number, folder, dcs, url, port, stack):
        self.number, self.folder, self.dcs, self.url = number, folder / str(number), dcs, url
        self.cable, self.stack = Proxy(port), stack

    async def configure(self):
        await self.cable.start()
        self.stack.push_async_callback(self.cable.stop)
        self.folder.mkdir()
        url = self.url.replace(f":{self.cable.target}/", f":{self.cable.port}/")
        self.path = write_config(self.folder, self.dcs, PAIR.format(url=url, number=self.number))

    async def start(self):
        self.process = await asyncio.create_subprocess_exec(*SIDECUT, "run", self.path)
        self.stack.push_async_callback(end, self.process)
        await until(lambda: self.status.get("pid") == self.process.pid)

    @property
    def status(self):
        return read_status(self.folder / "data")

    def output(self, plugin):
        return (
            self.status["plugins"].get(plugin, {}).get("outputs", {}).get("value", {}).get("value")
        )


async def end(process):
    with suppress(ProcessLookupError):
        process.kill()
    await process.wait()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
async def test_the_two_never_alternate(tmp_path, cluster, postgres_url):  # noqa: F811
    async with still_plant() as dcs, AsyncExitStack() as stack:
        one, two = (Member(n, tmp_path, dcs, postgres_url, cluster.port, stack) for n in (1, 2))

        def signatures():
            return [write.value for write in dcs.write_log if write.name == "AY106.VALUE"]

        async def takes_over(member):
            seen = len(signatures())
            await until(lambda: signatures()[seen:].count(member.number) >= 3)

        async def stands_by(member):
            await until(lambda: "another agent holds" in member.status["reason"])

        for member in (one, two):
            await member.configure()
        assert await command("lab", "add", "pen", 85, "-c", one.path) == 0
        assert await command("train", "mean", "-c", one.path) == 0
        await one.start()
        await takes_over(one)
        await two.start()
        await stands_by(two)

        def stored_states():
            with cluster.connect(postgres_url.rpartition("/")[2]) as connection:
                return connection.execute("SELECT 1 FROM sidecut_states").fetchall()

        await until(stored_states)
        one.process.send_signal(signal.SIGSTOP)
        await takes_over(two)
        await until(lambda: two.output("mean") == 85)
        assert two.output("count") > two.status["scans"]["fast"]["scans"] + 1
        one.process.send_signal(signal.SIGCONT)
        await stands_by(one)

        two.cable.stall()
        await takes_over(one)
        two.cable.resume()
        await stands_by(two)

        one.process.kill()
        await takes_over(two)

        # With the database gone for both, nobody writes.
        await two.cable.stop()
        await until(lambda: "cannot be proved" in two.status["reason"])
        assert two.status["state"] == "standby"

    assert [number for number, _ in groupby(signatures())] == [1, 2, 1, 2]
    setpoints = [write.value for write in dcs.write_log if write.name == "TIC101.SP"]
    assert all(0 <= after - before < 0.05 for before, after in pairwise(setpoints))

"""`sidecut run` against the simulator, while its PostgreSQL crashes and it is killed."""

import asyncio
import subprocess
import sys
import time
from contextlib import closing, contextmanager

from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian
from sidecut.agent.sdk import Window
from sidecut.simulators.dcs.server import StandInDcs
from tests.postgres import PASSWORD

CONFIG = """
[historian]
url = "{database}"
[servers.dcs]
url = "{server}"
security = "none"
[tags.temperature]
server = "dcs"
node = "nsu=urn:sidecut:simulator;s=TIC101.PV"
[tags.setpoint]
server = "dcs"
node = "nsu=urn:sidecut:simulator;s=TIC101.SP"
write = {{ min = 365, max = 395, max_move = 0.01 }}
[scans.vacuum]
period = "200ms"
[[scans.vacuum.plugins]]
name = "control"
type = "pi"
mode = "active"
cv = "temperature"
setpoint = 500
mv = "setpoint"
gain = 0.1
reset_time = "10s"
"""


@contextmanager
def agent(folder):
    command = [sys.executable, "-c", "from sidecut.agent.cli.main import main; main()", "run"]
    with (
        (folder / "log").open("a") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


async def test_every_write_that_the_dcs_saw_has_one_audit_row(cluster, postgres_url, tmp_path):
    dcs = StandInDcs(start=float(int(time.time())), port=0, units=("vacuum",))
    await dcs.start()
    deadline = time.monotonic() + 200

    async def writes(count, process):
        """Serves until so many more have come."""
        wanted = len(dcs.write_log) + count
        while len(dcs.write_log) < wanted:
            running = process.poll() is None and time.monotonic() < deadline
            assert running, (tmp_path / "log").read_text()
            await dcs.advance_to(time.time())
            await asyncio.sleep(0.05)

    (tmp_path / "agent.toml").write_text(CONFIG.format(database=postgres_url, server=dcs.url))
    with closing(Historian(HistorianSettings(url=postgres_url), tmp_path)) as historian:
        try:
            with agent(tmp_path) as process:
                await writes(2, process)
                await asyncio.to_thread(cluster.stop, "immediate")
                while "wait in the spool" not in (tmp_path / "log").read_text():
                    await writes(1, process)
                await writes(3, process)
            await asyncio.to_thread(cluster.start)
            killed_with = len(dcs.write_log)
            with agent(tmp_path) as process:
                while len(historian.writes.list(outcome="written")) <= killed_with:
                    await writes(1, process)
        finally:
            await dcs.stop()
        seen = [write.value for write in dcs.write_log][:killed_with]
        audit = historian.writes.list(limit=None)[::-1]
        sent = [row for row in audit if row.outcome in ("written", "unknown")]
        # An "unknown" row may be that of a write that never left.
        remaining = iter(row.written for row in sent)
        assert all(value in remaining for value in seen)
        assert len({row.time for row in audit}) == len(audit)
        times = historian.readings.history(["temperature"], Window(rows=9999), time.time()).times
        cutoff = sent[killed_with - 2].time - 2
        assert {row.time for row in sent if row.time < cutoff} <= set(times.tolist())
        assert historian.events.list(severity="error", source="historian")
    assert PASSWORD not in (tmp_path / "log").read_text()

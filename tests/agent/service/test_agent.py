"""The agent in real time, on a real connection."""

import asyncio
import json
import os
import signal
import socket
import sys
import time

import pytest

from sidecut.agent.config.load import load_config
from sidecut.agent.errors import SidecutError
from sidecut.agent.scan.clock import SteppedClock
from sidecut.agent.service.agent import Agent
from sidecut.agent.status_file import write_status
from tests.rig import (
    SIDECUT,
    command,
    messages,
    more_scans,
    output,
    query,
    running,
    still_plant,
    write_config,
)
from tests.waiting import until

PUSH = """
[scans.fast]
period = "200ms"
watchdog = "beat"

[[scans.fast.plugins]]
name = "push"
type = "tests.probes:Push"
mode = "active"
wish = 390
mv = "sp"

[[scans.fast.plugins]]
name = "count"
type = "tests.probes:Counter"
"""
OTHER = """
[scans.other]
period = "100ms"

[[scans.other.plugins]]
name = "copy"
type = "tests.probes:Copy"
source = "count.value"
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
async def dcs():
    async with still_plant() as plant:
        yield plant


def setpoints(dcs):
    return [write.value for write in dcs.write_log if write.name == "TIC101.SP"]


async def test_the_audit_holds_what_the_server_got(tmp_path, dcs):
    async with running(write_config(tmp_path, dcs, PUSH + OTHER)) as agent:
        await until(lambda: len(setpoints(dcs)) >= 3 and output(agent, "copy.value"))
    rows = query(
        tmp_path,
        "SELECT written FROM setpoint_writes WHERE outcome IN ('written', 'unknown') ORDER BY time",
    )
    assert set(setpoints(dcs)) <= {written for (written,) in rows}
    assert query(tmp_path, "SELECT DISTINCT tag FROM setpoint_writes") == [("sp",)]
    assert dcs.read("VACUUM.WATCHDOG") >= 1
    assert "agent: stopped" in messages(tmp_path)


async def test_state_and_mode_outlast_a_restart(tmp_path, dcs):
    path = write_config(tmp_path, dcs, PUSH)
    async with running(path) as agent:
        await until(lambda: setpoints(dcs))
        assert await command("mode", "push", "shadow", "-c", path) == 0
        await until(lambda: agent.status()["plugins"]["push"]["mode"] == "shadow")
        await more_scans(agent)
        counted, written = output(agent, "count.value"), len(setpoints(dcs))
    async with running(path) as agent:
        assert await until(lambda: output(agent, "count.value")) > (counted or 3)
        await more_scans(agent)
    assert len(setpoints(dcs)) == written

    # An edit of `mode` in the file overrules what was set at run time, for good.
    for mode in ("shadow", "active"):
        write_config(tmp_path, dcs, PUSH.replace('"active"', f'"{mode}"'))
        async with running(path) as agent:
            assert agent.status()["plugins"]["push"]["mode"] == mode


async def test_a_second_agent_on_the_folder_is_refused(tmp_path, dcs):
    path = write_config(tmp_path, dcs, PUSH)
    async with running(path):
        with pytest.raises(SidecutError, match="another agent is already running"):
            await Agent(load_config(path)).run()


async def test_simulated_time_cannot_reach_another_server(tmp_path, dcs):
    config = load_config(write_config(tmp_path, dcs, PUSH))
    with pytest.raises(SidecutError, match="only with the simulator"):
        Agent(config, SteppedClock(0.0))
    async with running(Agent(config, SteppedClock(1e9, 10), simulator="urn:another")) as agent:
        await more_scans(agent)
        assert not agent.links["dcs"].connected
    assert not dcs.write_log


async def test_a_reload_leaves_untouched_scans_alone(tmp_path, dcs, capsys):
    path = write_config(tmp_path, dcs, PUSH + OTHER)
    async with running(path) as agent:
        await more_scans(agent)
        fast, other = agent.active.pacers["fast"], agent.active.pacers["other"]

        write_config(tmp_path, dcs, PUSH + OTHER.replace('"count.value"', '"outlet"'))
        assert await command("reload", path) == 0
        assert "scans started anew: other" in capsys.readouterr().out
        assert agent.active.pacers["fast"] is fast and agent.active.pacers["other"] is not other
        await until(lambda: (output(agent, "copy.value") or 0) > 300)

        counted = await until(lambda: output(agent, "count.value"))
        write_config(tmp_path, dcs, PUSH.replace("390", "366"))
        assert await command("reload", path) == 0
        assert list(agent.active.pacers) == ["fast"]
        assert await until(lambda: output(agent, "count.value")) > counted
        await until(lambda: setpoints(dcs)[-1] < max(setpoints(dcs)))

        fast = agent.active.pacers["fast"]
        for bad, words in [("oops", "not valid TOML"), ('[agent]\nname = "x"', "needs a restart")]:
            write_config(tmp_path, dcs, PUSH + bad)
            agent.reload()
            await until(lambda: words in agent.status()["answer"]["message"])  # noqa: B023
            await more_scans(agent)
        assert agent.active.pacers["fast"] is fast

        # A broken file must not take away the commands that show and stop the writes.
        write_config(tmp_path, dcs, PUSH + "oops")
        assert await command("reload", path) == 2
        assert await command("mode", "psuh", "shadow", "-c", path) == 2
        assert await command("mode", "push", "shadow", "-c", path) == 0
        await until(lambda: agent.status()["plugins"]["push"]["mode"] == "shadow")
        assert await command("status", path) == 0
        assert "The agent is running" in capsys.readouterr().out


async def test_a_killed_agent_is_not_taken_for_a_running_one(tmp_path, capsys):
    (tmp_path / "agent.toml").write_text('[agent]\ndata_dir = "."')
    write_status(tmp_path, {"state": "running", "written_at": time.time()})
    assert await command("status", tmp_path / "agent.toml") == 0
    assert await command("reload", tmp_path / "agent.toml") == 1
    assert "The agent is stopped: it was killed" in capsys.readouterr().out


async def test_without_its_database_it_scans_but_does_not_move(tmp_path, dcs):
    pytest.importorskip("psycopg")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"postgresql://me:hunter2@127.0.0.1:{unused.getsockname()[1]}/plant"
        path = write_config(tmp_path, dcs, f'{PUSH}\n[historian]\nurl = "{url}"')
        async with running(path) as agent:
            await more_scans(agent)
            await until(lambda: "the historian" in agent.status()["plugins"]["push"]["reason"])
            assert "hunter2" not in json.dumps(agent.status())
    assert not dcs.write_log


@posix
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
async def test_the_process_reloads_notifies_and_stops_on_signals(tmp_path, dcs, stop, capsys):
    path = write_config(tmp_path, dcs, PUSH)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path.name}{os.getpid()}")
        systemd.setblocking(False)
        process = await asyncio.create_subprocess_exec(
            *SIDECUT,
            *("run", path, "--log-format", "json"),
            stderr=asyncio.subprocess.PIPE,
            env=os.environ | {"NOTIFY_SOCKET": f"@{tmp_path.name}{os.getpid()}"},
        )
        try:
            receive = asyncio.get_running_loop().sock_recv
            assert [await receive(systemd, 99) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
            await until(lambda: setpoints(dcs))
            process.send_signal(signal.SIGHUP)
            await until(lambda: "reloaded" in messages(tmp_path))
            assert await command("status", path, "--json") == 0
            status = json.loads(capsys.readouterr().out)
            assert status["state"] == "running" and status["links"]["dcs"]["connected"]
            assert await command("status", path) == 0
            assert "tests.probes:Push" in capsys.readouterr().out
        finally:
            process.send_signal(getattr(signal, stop))
        _, log = await process.communicate()
    assert process.returncode == 0
    assert json.loads(log.splitlines()[-1])["message"] == "stopped"
    assert await command("status", path) == 0
    assert "The agent is stopped" in capsys.readouterr().out

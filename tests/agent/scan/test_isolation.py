"""Plugins in processes of their own, and stops that are never lost."""

import asyncio
import os
import sys
import time
from contextlib import suppress

import psutil
import pytest

from sidecut.agent import tasks
from sidecut.agent.config.apart import load_apart
from sidecut.agent.config.catalogue import runs_users_code
from sidecut.agent.errors import InputError
from sidecut.agent.scan import pacer, plugin_process
from sidecut.agent.scan.plugin_runner import PluginRunner
from tests.agent.scan.desk import Desk
from tests.rig import messages, output, running, still_plant, write_config
from tests.waiting import until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the misdeeds need libc")
SCANS = """
[scans.fast]
period = "200ms"
watchdog = "beat"
plugins = [{{ name = "pi", type = "pi", cv = "outlet", setpoint = 1, mv = "sp", gain = 1, reset_time = "1h" }}]

[scans.trial]
period = "200ms"
max_megabytes = 250
{isolate}
plugins = [
    {{ name = "count", type = "tests.probes:Counter" }},
    {{ name = "rogue", type = "tests.probes:Rogue", gate = '{gate}' }},
]
"""  # noqa: E501
MISDEEDS = {
    "segfault": "was killed by SIGSEGV in `step`",
    "hold the lock": "was ended, because `step` took over",
    "leak": "was ended, because it held",
}


@pytest.mark.parametrize(("isolate", "misdeeds"), [("", MISDEEDS), ("isolate = true", ["leak"])])
async def test_a_plugin_cannot_take_the_agent_down(
    tmp_path, monkeypatch, caplog, isolate, misdeeds
):
    monkeypatch.setattr(plugin_process, "_LONGEST_STEP", 2.0)
    monkeypatch.setattr(pacer, "_CAPTURE_EVERY", 0.0)
    monkeypatch.setattr(plugin_process, "_FIRST_WAIT", 0.01)
    gate, pids = tmp_path / "gate", []
    async with still_plant() as dcs:
        path = write_config(tmp_path, dcs, SCANS.format(gate=gate, isolate=isolate))
        async with running(path) as agent:
            await until(lambda: (output(agent, "rogue.value") or 0) > 5)
            for misdeed in misdeeds:
                pids.append(await until(lambda: output(agent, "rogue.pid")))
                before = await until(lambda: output(agent, "rogue.value"))
                counted = dcs.read("VACUUM.WATCHDOG")
                gate.write_text(misdeed)
                await until(lambda: f"rogue: its process {MISDEEDS[misdeed]}" in messages(tmp_path))  # noqa: B023
                gate.unlink(missing_ok=True)
                await until(lambda: output(agent, "rogue.pid") not in (None, *pids))
                assert await until(lambda: output(agent, "rogue.value")) > before / 2
                await until(lambda: output(agent, "count.value"))
                assert dcs.read("VACUUM.WATCHDOG") > counted
            gate.write_text("log")
            await until(lambda: ("mine", 30, "a logged line") in caplog.record_tuples)
            pids.append(await until(lambda: output(agent, "rogue.pid")))
    assert os.getpid() not in pids and "count: its process" not in messages(tmp_path)
    await until(lambda: not any(map(is_running, pids)))


def is_running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    return False


def test_a_crash_while_a_plugin_is_loaded_is_an_error_in_the_file(tmp_path):
    (tmp_path / "bad.py").write_text("import ctypes; ctypes.string_at(0)")
    path = tmp_path / "agent.toml"
    path.write_text('[scans.a]\nperiod = "1s"\nplugins = [{ name = "mine", type = "bad.py:Bad" }]')
    with pytest.raises(InputError, match="sets up mine was killed by SIGSEGV"):
        load_apart(path)


def test_a_built_in_plugin_with_a_users_model_runs_users_code():
    assert not runs_users_code("ekf", {"model": "sidecut.plugins.observers.reactor:VanDeVusse"})
    assert runs_users_code("ekf", {"model": "reactor.py:Mine"})
    assert runs_users_code("package.module:Mine", {})


@pytest.mark.parametrize("turns", range(1, 8))
async def test_a_stop_is_not_lost_whichever_turn_of_the_loop_it_falls_on(turns):
    desk = Desk({"name": "count", "type": "tests.probes:Counter"})
    runner = PluginRunner(desk.config, {}, print, threaded=True)

    async def scan():
        await runner.call_each(lambda running: None, 5)
        await asyncio.sleep(3600)

    task = asyncio.create_task(scan())
    for _ in range(turns):
        await asyncio.sleep(0)
        time.sleep(0.01)  # Lets the plugins' thread finish within this turn.
    task.cancel()
    await until(task.done, 20)
    runner.close()


async def test_a_task_that_swallows_its_cancellation_is_ended_all_the_same(monkeypatch):
    async def stubborn():
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(3600)
        await asyncio.sleep(3600)

    monkeypatch.setattr(tasks, "_CANCEL_AGAIN_AFTER", 0.01)
    task = asyncio.create_task(stubborn())
    await asyncio.sleep(0)
    await tasks.cancel(task)
    assert task.cancelled()

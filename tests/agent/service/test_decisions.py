"""Modes, limits and the pace of moves in a running agent."""

import logging
import sqlite3
from contextlib import closing

import pytest

from sidecut.agent.scan.scan_events import Fault
from sidecut.agent.service import decision_sync
from tests.rig import command, messages, more_scans, query, running, still_plant, write_config
from tests.waiting import until

PI = """
[[scans.fast.plugins]]
name = "pi"
type = "pi"
mode = "active"
cv = "outlet"
setpoint = 400
mv = "sp"
gain = 0.01
reset_time = "10s"
"""
FAST = '[scans.fast]\nperiod = "100ms"\nwatchdog = "beat"\n'
SPARE = (
    PI.replace('"pi"\ntype', '"spare"\ntype').replace("active", "shadow").replace("0.01", "0.02")
)


@pytest.fixture
async def dcs():
    async with still_plant() as plant:
        await plant.write("TIC101.REMOTE", True)
        yield plant


def moves(dcs):
    return sum(write.name == "TIC101.SP" for write in dcs.write_log)


async def test_a_locked_database_holds_up_neither_shadow_nor_a_reload(
    tmp_path, dcs, monkeypatch, caplog, capsys
):
    monkeypatch.setattr(decision_sync, "_SHARE_WAIT", 0.1)
    caplog.set_level(logging.INFO, "sidecut")
    path = write_config(tmp_path, dcs, FAST + PI)
    async with running(path) as agent:
        await until(lambda: moves(dcs))
        with closing(sqlite3.connect(tmp_path / "data/historian.db", timeout=60)) as lock:
            lock.execute("BEGIN IMMEDIATE")
            write_config(tmp_path, dcs, FAST + PI.replace("10s", "11s"))
            assert await command("reload", path) == 0
            made = moves(dcs)
            await until(lambda: moves(dcs) > made + 1)
            assert await command("mode", "pi", "shadow", "-c", path) == 0
            made = moves(dcs)
            assert "only this data folder knows" in capsys.readouterr().out
            await more_scans(agent)
        await until(lambda: agent.decisions.shared)
        assert moves(dcs) == made
    assert "the mode was set to shadow by" in caplog.text
    assert query(tmp_path, "SELECT count(*) FROM events WHERE message LIKE 'the mode%'") == [(2,)]

    assert await command("check", path) == 0
    said = capsys.readouterr().out
    assert "pi is in shadow, though agent.toml says active: pi was set to shadow by" in said


async def test_a_reload_that_would_leave_two_controllers_active_is_refused(tmp_path, dcs, capsys):
    path = write_config(tmp_path, dcs, FAST + PI.replace("active", "shadow") + SPARE)
    async with running(path) as agent:
        await until(lambda: (tmp_path / "data/status.json").exists())
        assert await command("mode", "spare", "active", "-c", path) == 0
        assert await command("check", path) == 0
        lacking = "spare is active without tags.outlet.range, tags.outlet.frozen_after"
        assert lacking in capsys.readouterr().out
        write_config(tmp_path, dcs, FAST + PI + SPARE)
        assert await command("reload", path) == 2
        assert "pi cannot be active: spare is active on sp" in capsys.readouterr().err
    async with running(path) as agent:
        made = moves(dcs)
        await until(lambda: moves(dcs) > made)
        assert [name for name, mode in agent.decisions.modes.items() if mode.active] == ["spare"]
    assert "spare: it is active without tags.outlet.range" in messages(tmp_path)


async def test_a_slow_loop_moves_once_however_often_it_is_started(tmp_path, dcs):
    slow = FAST.replace("100ms", "1h") + PI
    path = write_config(tmp_path, dcs, slow)
    for number in range(2):
        async with running(path) as agent:
            await until(lambda: agent.active.pacers["fast"].scans)
            write_config(tmp_path, dcs, slow.replace('"pi"\ntype', f'"pi{number}"\ntype'))
            agent.reload()
            await until(lambda: agent.status()["answer"])
            await until(lambda: agent.active.pacers["fast"].scans)
            as_if_killed = (tmp_path / "data/carryover.json").read_bytes()
    counted = dcs.read("VACUUM.WATCHDOG")
    (tmp_path / "data/carryover.json").write_bytes(as_if_killed)
    async with running(path) as agent:
        await until(lambda: agent.active.pacers["fast"].scans)
    assert (moves(dcs), counted, dcs.read("VACUUM.WATCHDOG")) == (1, 4, 4)


async def test_the_starter_has_what_an_active_loop_needs(tmp_path, capsys):
    assert await command("init", tmp_path) == 0
    path = tmp_path / "agent.toml"
    path.write_text(path.read_text("utf-8").replace('mode = "shadow"', 'mode = "active"'), "utf-8")
    assert await command("check", path) == 0
    said = capsys.readouterr().out
    assert " active " in said and "Warning" not in said and "[web]" in path.read_text("utf-8")
    assert not (tmp_path / "data").exists()


async def test_without_the_database_a_reload_can_only_go_to_shadow(tmp_path, dcs, capsys):
    path = write_config(tmp_path, dcs, FAST + PI)
    async with running(path) as agent:
        await until(lambda: moves(dcs))
        (tmp_path / "data/historian.db").rename(tmp_path / "away.db")
        write_config(tmp_path, dcs, FAST + PI.replace("10s", "11s"))
        await until(lambda: not agent.recorder.status().ok)
        with pytest.MonkeyPatch.context() as patch:
            # A late scan on a busy machine must not count as a loop that has stopped anyway.
            patch.setattr(agent.active.scanners[0], "_find_fault", lambda *_: Fault())
            await more_scans(agent)
            assert await command("reload", path) == 2
        assert "Reload when it is back" in capsys.readouterr().err
        write_config(tmp_path, dcs, FAST + PI.replace("active", "shadow"))
        assert await command("reload", path) == 0
        assert not agent.decisions.modes["pi"].active


async def test_a_lost_historian_is_an_error_and_lifts_no_shadow(tmp_path, dcs):
    path = write_config(tmp_path, dcs, FAST + PI)
    assert await command("mode", "pi", "shadow", "-c", path) == 0
    for file in (tmp_path / "data").glob("historian.db*"):
        file.unlink()
    async with running(path) as agent:
        await until(lambda: dcs.read("VACUUM.WATCHDOG") > 2)
        assert "set to shadow" in agent.status()["plugins"]["pi"]["mode_reason"]
    assert moves(dcs) == 0 and "is gone, so a new one is begun" in messages(tmp_path)

"""init, check and plugins."""

import runpy
from pathlib import Path

import pytest

from sidecut.agent.cli.main import COMMANDS, run_command
from tests.rig import command, still_plant, write_config


def test_every_command_is_in_the_help(capsys):
    assert run_command(["--help"]) == 0
    shown = capsys.readouterr().out
    assert [name for name in COMMANDS if f" {name} " not in shown] == []


async def test_the_starter_fits_the_simulator_and_is_never_overwritten(tmp_path, capsys):
    path = tmp_path / "new" / "agent.toml"
    assert await command("init", path.parent) == 0
    async with still_plant() as dcs:
        path.write_text(path.read_text().replace("opc.tcp://127.0.0.1:4840", dcs.url))
        assert await command("init", path.parent) == 2
        assert await command("check", path, "--connect") == 0
        assert not dcs.write_log
    [line] = [x for x in capsys.readouterr().out.splitlines() if x.startswith("heater_sp ")]
    assert line.split()[1:5] == ["yes", "Float", "read,", "write"]
    assert await command("check", path, "--connect") == 1
    assert "servers.dcs: " in capsys.readouterr().err


async def test_check_names_tags_that_are_missing_or_read_only(tmp_path, capsys):
    text = "".join(
        f'[tags.{tag}]\nserver = "dcs"\nnode = "nsu=urn:sidecut:simulator;s={node}"\n'
        "write = { min = 0, max = 1 }\n"
        for tag, node in {"gone": "NOTHING", "locked": "PI103.PV"}.items()
    )
    async with still_plant() as dcs:
        assert await command("check", write_config(tmp_path, dcs, text), "--connect") == 1
    missing, locked = capsys.readouterr().err.splitlines()
    assert "tags.gone" in missing and "was not found" in missing
    assert "tags.locked: it has a write table, but" in locked


def test_a_configuration_without_servers_serves_only_replay(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("agent.toml").write_text('[scans.main]\nperiod = "1s"\nrecord = ["a"]')
    assert run_command(["check"]) == 0
    assert "needs these columns: a." in capsys.readouterr().out
    assert run_command(["status"]) == 0
    assert run_command(["reload"]) == 1
    assert not Path("data").exists()


@pytest.mark.parametrize(("name", "title"), [("heat-balance", "HeatBalance"), ("scan", "MyScan")])
def test_a_new_plugin_passes_its_test_and_can_be_configured(
    tmp_path, monkeypatch, capsys, name, title
):
    monkeypatch.chdir(tmp_path)
    assert run_command(["plugins", "new", name]) == 0
    table = capsys.readouterr().out.partition("\n\n")[2]
    [test_file] = Path("plugins").glob("test_*.py")
    tests = [
        test for key, test in runpy.run_path(str(test_file)).items() if key.startswith("test_")
    ]
    assert [test() for test in tests] == [None, None]
    Path("agent.toml").write_text(f'[scans.YOUR_SCAN]\nperiod = "1s"\n{table}')
    assert run_command(["check"]) == 0
    assert run_command(["plugins", "list", f"plugins/{test_file.name[5:]}:{title}"]) == 0
    assert '"5min"' in capsys.readouterr().out
    assert run_command(["plugins", "new", name]) == run_command(["plugins", "new", "../x"]) == 2

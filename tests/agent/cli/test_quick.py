"""`--help` and `status` load little, and still say all that they should."""

import json
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian
from tests.agent.historian.support import START, empty  # noqa: F401
from tests.postgres import cluster, postgres_url  # noqa: F401

HEAVY = {"numpy", "scipy", "sqlalchemy", "asyncua", "sidecut.agent.sdk", "sidecut.plugins"}
PLUGIN = """
from sidecut.agent.sdk import Estimator

class Idle(Estimator):
    def step(self, scan):
        return {}
"""


@pytest.fixture(autouse=True)
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "agent.toml"


def imported(*arguments):
    script = "import sys; from sidecut.agent.cli.main import run_command as run\n"
    script += "assert run(sys.argv[1:]) == 0; print(*sys.modules)"
    command = [sys.executable, "-c", script, *arguments]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_help_and_status_import_nothing_heavy(path):
    assert not imported("--help") & {*HEAVY, "rich", "sidecut.agent.cli.commands"}
    shutil.copy(Path(__file__).parents[3] / "agent.toml", path)
    assert run_command(["status"]) == 0
    assert not imported("status") & HEAVY and not Path("data").exists()
    assert run_command(["lab", "add", "penetration", "80"]) == run_command(["check"]) == 0
    found = imported("status")
    assert "penetration" in found and not found & HEAVY


def test_help_keeps_square_brackets(capsys):
    assert run_command(["lab", "add", "--help"]) == 0
    assert "[labs]" in capsys.readouterr().out


def test_status_notices_a_file_or_a_plugin_that_has_been_broken(path, capsys):
    good = '[scans.a]\nperiod = "1s"\nplugins = [{ name = "idle", type = "idle.py:Idle" }]'
    Path("idle.py").write_text(PLUGIN)
    for text, code in [(good, 0), (good.replace(" }", ", gain = 1 }"), 2), ("agent = 1", 2)]:
        path.write_text(text)
        assert run_command(["status"]) == code
    path.write_text(good)
    Path("idle.py").unlink()
    assert run_command(["status"]) == 2
    assert "idle.py" in capsys.readouterr().err


def test_status_shows_the_newest_result_on_either_database(path, empty, capsys):  # noqa: F811
    path.write_text(
        "[labs.pen]\n[labs.none]\n" + f"[historian]\nurl = '{empty.url}'" * bool(empty.url)
    )
    held = LabEntry("pen", 70, START, START, "cli", status="held")
    newest = LabEntry("pen", 80.5, START + 0.25, START + 1, "cli", "<", estimate=79.0)
    with closing(Historian(empty, Path("data"))) as historian:
        historian.labs.add([newest, held])
    assert run_command(["status", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["labs"] == {
        "pen": {
            "value": 80.5,
            "censored": "<",
            "sampled_at": START + 0.25,
            "status": "new",
            "estimate": 79.0,
            "held": 1,
        }
    }


def test_status_names_a_database_from_a_newer_version(path, capsys):
    path.write_text("")
    with (
        closing(Historian(HistorianSettings(), Path("data"))) as historian,
        historian.database.writing() as connection,
    ):
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '0999'")
    assert run_command(["status"]) == 0
    assert "newer sidecut" in capsys.readouterr().out

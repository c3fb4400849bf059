import signal
import time

import numpy as np
import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import load_config
from sidecut.agent.historian.errors import HistorianDown
from sidecut.agent.historian.readings import importing
from tests.agent.historian.support import START, load, sql

CONFIG = """
[files]
timezone = "Europe/Berlin"
[servers.dcs]
url = "opc.tcp://127.0.0.1:4840"
security = "none"
[tags]
Flow = { server = "dcs", node = "ns=2;i=1" }
"=Öl; 5" = { server = "dcs", node = "ns=2;i=2" }
"""


@pytest.fixture(autouse=True)
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "agent.toml").write_text(CONFIG, encoding="utf-8")
    (tmp_path / "other.toml").write_text(f"[agent]\nname = 'other'\n{CONFIG}", encoding="utf-8")


def history(line):
    return run_command(["history", *line.split()])


def rows(config, view="readings", columns="time, tag, value"):
    with open_historian(load_config(config)) as historian:
        return sql(historian, f"SELECT {columns} FROM {view} WHERE agent = :agent ORDER BY 1, 2")


def test_import_stores_known_tags_once_and_says_what_it_did(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("time,FLOW,extra\n2025-03-01 01:00,1.5,7\n2025-03-01 01:01,2,8")
    assert history("import a.csv") == 0
    said = capsys.readouterr().out
    assert "Added 2 readings" in said and "extra" in said
    assert history("import a.csv --all") == 0
    assert "2 were already there" in capsys.readouterr().out
    assert rows(tmp_path / "agent.toml")[:2] == [
        ("2025-03-01 00:00:00", "Flow", 1.5),
        ("2025-03-01 00:00:00", "extra", 7),
    ]
    hourly = rows(tmp_path / "agent.toml", "hourly_readings", "tag, mean")
    assert hourly == [("Flow", 1.75), ("extra", 7.5)]


def test_all_still_stores_a_known_tag_under_its_own_name(tmp_path):
    (tmp_path / "a.csv").write_text("time,flow [t/h],extra\n2025-03-01 01:00,1.5,7\n")
    assert history("import a.csv --all") == 0
    assert [row[1:] for row in rows(tmp_path / "agent.toml")] == [("Flow", 1.5), ("extra", 7)]


def test_a_broken_file_stores_nothing(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("time,Flow\n2025-03-01 01:00,1.5\n2025-03-01 01:01,2.x.5\n")
    assert history("import a.csv") == 2
    assert "line 3" in capsys.readouterr().err
    assert rows(tmp_path / "agent.toml") == []


def test_a_value_in_the_future_is_refused_and_an_empty_row_there_is_not(tmp_path, capsys):
    soon = time.strftime("%Y-%m-%d %H:%MZ", time.gmtime(time.time() + 3600))
    (tmp_path / "a.csv").write_text(f"time,Flow\n2025-03-01 01:00Z,1\n{soon},2")
    assert history("import a.csv") == 2
    assert "in the future; check --timezone" in capsys.readouterr().err
    assert rows(tmp_path / "agent.toml") == []
    (tmp_path / "a.csv").write_text(f"time,Flow\n2025-03-01 01:00Z,1\n{soon},No Data")
    assert history("import a.csv") == 0


@pytest.mark.parametrize(
    ("mishaps", "stored", "said"),
    [
        ([None, signal.SIGINT], 4, "Ctrl-C again"),
        ([None, signal.SIGTERM], 4, "Ctrl-C again"),
        ([None, signal.SIGINT, signal.SIGINT], 2, "import is incomplete"),
        ([None, "down", "down"], 4, "Added 4 readings"),
        ([None, *["down"] * 100], 1, "down. The import is incomplete"),
        (["down"], 0, "down. Nothing was stored"),
    ],
)
def test_an_import_is_seen_through_or_says_that_it_was_not(
    tmp_path, capsys, monkeypatch, mishaps, stored, said
):
    lines = [f"2025-03-01 01:0{minute},1" for minute in range(4)]
    (tmp_path / "a.csv").write_text("\n".join(["time,Flow", *lines]))
    coming, add, handler = iter(mishaps), importing._add, signal.getsignal(signal.SIGINT)

    def troubled(*arguments):
        if (mishap := next(coming, None)) == "down":
            raise HistorianDown("down")
        if mishap:
            signal.raise_signal(mishap)
        return add(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(importing, "_add", troubled)
        patch.setattr(importing, "_ROWS_A_TRANSACTION", 1)
        patch.setattr(importing, "_PATIENCE", 6 if stored == 4 else 0.05)
        assert history("import a.csv") == (stored < 4)
    assert said in "".join(capsys.readouterr())
    assert len(rows(tmp_path / "agent.toml")) == stored
    assert signal.getsignal(signal.SIGINT) is handler
    assert history("import a.csv") == 0 and len(rows(tmp_path / "agent.toml")) == 4


@pytest.mark.parametrize("options", ["x.csv", "x.xlsx", "x.csv --view readings"])
@pytest.mark.parametrize("flag", ["", "--all"])
def test_an_export_imports_again_to_the_same_values(tmp_path, options, flag):
    random = np.random.default_rng(0)
    values = random.normal(size=(2, 200)) * 10.0 ** random.integers(-20, 20, (2, 200))
    values[0, ::7] = np.nan
    with open_historian(load_config(tmp_path / "agent.toml")) as historian:
        load(historian, START + 1.001 * np.arange(200), Flow=values[0], **{"=Öl; 5": values[1]})
    assert history(f"export {options}") == 0
    assert history(f"import {options.split()[0]} -c other.toml {flag}") == 0
    assert rows(tmp_path / "other.toml") == rows(tmp_path / "agent.toml")


def test_export_selects_by_tag_and_local_time(tmp_path, capsys):
    with open_historian(load_config(tmp_path / "agent.toml")) as historian:
        load(historian, START + 60 * np.arange(3), Flow=[1, 2, 3], other=[4, 5, 6])
    assert history("export -t Flow --start 2025-03-01T01:01 --end 2025-03-01T00:02Z") == 0
    assert capsys.readouterr().out.split() == ["time,Flow", "2025-03-01T00:01:00Z,2.0"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-o old.txt", "must end in"),
        ("old.csv -t nothing", "no tag 'nothing'"),
        ("old.csv --view labs", "choose one of"),
        ("old.csv --start 2025-03-02 --end 2025-03-01", "before"),
        ("nowhere/old.csv", "cannot write in nowhere"),
    ],
)
def test_a_refused_export_leaves_an_old_file_alone(tmp_path, capsys, line, message):
    (tmp_path / "old.csv").write_text("old")
    assert history(f"export {line}") == 2
    assert message in capsys.readouterr().err
    assert (tmp_path / "old.csv").read_text() == "old" and not list(tmp_path.glob("*.partial"))


def test_a_wrong_import_can_be_deleted_but_only_when_confirmed(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("time,Flow\n2025-03-01 01:00,1.5\n2025-03-02 01:00,2")
    history("import a.csv")
    span = "--start 2025-03-01 --end 2025-03-02"
    assert history(f"delete --tag Flwo {span} --yes") == 2
    assert history(f"delete --tag Flow {span}") == 0
    assert "With --yes, 1 readings" in capsys.readouterr().out
    assert len(rows(tmp_path / "agent.toml")) == 2
    assert history(f"delete --tag Flow {span} --yes") == 0
    assert rows(tmp_path / "agent.toml") == [("2025-03-02 00:00:00", "Flow", 2)]

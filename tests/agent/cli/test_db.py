import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian
from tests.agent.historian.support import START, load, record, recording, sql
from tests.postgres import PASSWORD, cluster, postgres_url  # noqa: F401


@pytest.fixture(autouse=True)
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "agent.toml").write_text("")


def test_a_backup_and_an_import_while_recording_lose_nothing(tmp_path):
    done = threading.Event()

    def scan(recorder):
        steps = 0
        while not (steps and done.is_set()):
            record(recorder, START + steps, live=steps)
            recorder.flush().result(60)
            steps += 1
        return steps

    with (
        closing(Historian(HistorianSettings(), tmp_path / "data")) as historian,
        recording(historian, tmp_path / "data") as recorder,
        ThreadPoolExecutor(1) as pool,
    ):
        scans = pool.submit(scan, recorder)
        try:
            load(historian, START - np.arange(30_000), past=np.ones(30_000))
            assert run_command(["db", "backup"]) == 0
        finally:
            done.set()
        count = "SELECT count(*) FROM readings GROUP BY tag ORDER BY tag"
        expected = [(scans.result(60),), (30_000,)]
        assert sql(historian, count) == expected
    (copy,) = tmp_path.glob("historian-*")
    with closing(Historian(HistorianSettings(url=f"sqlite:///{copy}"), tmp_path)) as restored:
        assert sql(restored, count)[-1] == (30_000,)


def test_a_backup_never_replaces_the_historian_nor_a_file_unasked(tmp_path, capsys):
    assert run_command(["db", "backup", "copy.db"]) == 2
    assert "no historian" in capsys.readouterr().err
    with closing(Historian(HistorianSettings(), tmp_path / "data")) as historian:
        historian.migrate()
    (tmp_path / "copy.db").write_text("old")
    for arguments in (["copy.db"], ["data/historian.db", "--force"]):
        assert run_command(["db", "backup", *arguments]) == 2
    assert (tmp_path / "copy.db").read_text() == "old"
    assert run_command(["db", "backup", "copy.db", "--force"]) == 0
    assert (tmp_path / "copy.db").read_bytes().startswith(b"SQLite")


def test_a_backup_of_postgres_can_be_restored(tmp_path, capsys, cluster, postgres_url):  # noqa: F811
    (tmp_path / "agent.toml").write_text(f"[historian]\nurl = '{postgres_url}'")
    with closing(Historian(HistorianSettings(url=postgres_url), tmp_path)) as historian:
        load(historian, [START], a=[0.1])
    assert run_command(["db", "backup", "copy.dump"]) == 0
    assert PASSWORD not in capsys.readouterr().out
    url = cluster.new_database()
    restore = [cluster.programs / "pg_restore", "-d", url.replace("+psycopg", ""), "copy.dump"]
    subprocess.run(restore, check=True)
    with closing(Historian(HistorianSettings(url=url), tmp_path)) as restored:
        assert sql(restored, "SELECT tag, value FROM readings") == [("a", 0.1)]

"""Killed processes, databases that stop, lock and hang, and disks that fill."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from sidecut.agent.errors import InputError
from sidecut.agent.historian.errors import HistorianDown
from sidecut.agent.historian.recording import memory_queue as intake
from sidecut.agent.historian.recording import recorder as recorder_module
from sidecut.agent.historian.recording.recorder import Recorder
from sidecut.agent.historian.recording.spool import Spool, SpoolFailed
from sidecut.agent.historian.records import Event, LabEntry, WriteAttempt
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian
from tests.agent.historian.support import START, record, recording, sql
from tests.postgres import PASSWORD
from tests.waiting import wait_for

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
TAGS = tuple(f"t{index}" for index in range(1000))


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name in ("_SPOOL_EVERY", "_DELIVER_EVERY", "_QUIET"):
        monkeypatch.setattr(recorder_module, name, 0.05)


@pytest.fixture
def local(tmp_path):
    """A SQLite historian that gives up quickly."""
    with closing(Historian(HistorianSettings(), tmp_path, timeout=0.05)) as historian:
        historian.migrate()
        yield historian


@contextmanager
def locked(historian):
    with closing(sqlite3.connect(historian.database.file, timeout=60)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


def one_of_each(recorder, step):
    """Returns once the audit row and the lab result are promised to be safe."""
    time = START + step
    record(recorder, time, a=step)
    recorder.event(Event(time, "info", "test", str(step)))
    recorder.writes([WriteAttempt(time, "sp", "pi", step, step, "written")]).result(60)
    recorder.lab(LabEntry("pen", step, time, time, "tag")).result(60)


def stored(historian):
    """The steps of `one_of_each` that are there as readings, events, writes and labs."""
    queries = [
        "value FROM readings WHERE tag = 'a'",
        "CAST(message AS integer) FROM events WHERE source = 'test'",
        "written FROM setpoint_writes WHERE outcome = 'written'",
        "value FROM lab_results WHERE value >= 0",
    ]
    return [
        [step for (step,) in sql(historian, f"SELECT {query} AND agent = :agent ORDER BY 1")]
        for query in queries
    ]


def delivered(recorder):
    wait_for(lambda: recorder.flush().exception(60) is None and recorder.status().ok)
    recorder.flush().result(60)


def told(historian):
    return [event.severity for event in reversed(historian.events.list(source="historian"))]


@posix
def test_kill_9_loses_nothing_acknowledged_and_repeats_nothing(historian, settings, tmp_path):
    historian.migrate()
    promised = []
    for run, manner in enumerate(["go-on", "die-before-trim"]):
        script = Path(__file__).with_name("writer.py")
        arguments = [tmp_path, settings.url, historian.database.agent, str(run), manner]
        with subprocess.Popen(
            [sys.executable, script, *arguments], stdout=subprocess.PIPE
        ) as child:
            try:
                for line in child.stdout:
                    promised.append(int(line))
                    if len(promised) == 15:
                        child.kill()
            finally:
                child.kill()
        assert child.returncode == -signal.SIGKILL
    with recording(historian, tmp_path) as recorder:
        delivered(recorder)
        assert recorder.status().spooled_bytes == 0
    for steps in stored(historian):
        assert set(promised) <= set(steps) and len(steps) == len(set(steps))
    for version, step in enumerate(promised[:15], 1):
        assert historian.models.payload("pen", version) == str(step).encode()


def test_a_spool_that_was_never_trimmed_is_not_delivered_twice(historian, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Spool, "trim", lambda *_: None)
        with recording(historian, tmp_path) as recorder:
            one_of_each(recorder, 0)
            recorder.lab(LabEntry("x", -1, START, START, "cli"))
            recorder.lab(LabEntry("x", -2, START, START, "cli"))
        assert recorder.status().spooled_bytes > 0
    with recording(historian, tmp_path) as recorder:
        one_of_each(recorder, 1)
    assert stored(historian) == [[0, 1]] * 4
    assert len(historian.labs.list("x")) == 2


def test_a_stopped_postgres_gets_every_row_once(cluster, postgres_url, tmp_path):
    cluster.stop()
    with closing(Historian(HistorianSettings(url=postgres_url), tmp_path)) as historian:
        # Down before it was ever migrated, and still down when the agent stops.
        with recording(historian, tmp_path) as recorder:
            one_of_each(recorder, 0)
            with pytest.raises(HistorianDown, match=r"127\.0\.0\.1"):
                recorder.flush().result(60)
        with recording(historian, tmp_path) as recorder:
            wait_for(lambda: not recorder.status().ok)
            cluster.start()
            delivered(recorder)
            one_of_each(recorder, 1)
            cluster.stop("immediate")
            one_of_each(recorder, 2)
            wait_for(lambda: not recorder.status().ok)
            cluster.start()
            delivered(recorder)
        assert stored(historian) == [[0, 1, 2]] * 4
        assert told(historian) == ["error", "error", "info", "error", "info"]
        assert PASSWORD not in str(historian.events.list())


@posix
def test_a_frozen_postgres_holds_up_no_promise_and_is_given_up_on(cluster, postgres_url, tmp_path):
    settings = HistorianSettings(url=postgres_url)
    with (
        closing(Historian(settings, tmp_path, timeout=600)) as patient,
        closing(Historian(settings, tmp_path, timeout=0.2)) as hasty,
    ):
        with recording(patient, tmp_path) as recorder:
            delivered(recorder)
            with hasty.database._engine.connect() as connection, cluster.frozen():
                one_of_each(recorder, 0)
                one_of_each(recorder, 1)
                with pytest.raises(HistorianDown, match="no answer"), hasty.database._translated():
                    connection.exec_driver_sql("SELECT 1")
                recorder.close(timeout=0.05)
        with recording(patient, tmp_path) as recorder:
            delivered(recorder)
        assert stored(patient) == [[0, 1]] * 4


def test_a_locked_database_is_told_once_and_so_is_its_return(local, tmp_path):
    shown = []
    with recording(local, tmp_path, on_event=shown.append, now=lambda: START) as recorder:
        with locked(local):
            for step in range(3):
                one_of_each(recorder, step)
                assert "locked" in str(recorder.flush().exception(60))
            assert not recorder.status().ok and recorder.status().spooled_bytes > 0
        delivered(recorder)
    assert stored(local) == [[0, 1, 2]] * 4
    assert told(local) == [event.severity for event in shown] == ["error", "info"]


def test_a_full_spool_drops_the_oldest_readings_and_counts_them(local, tmp_path):
    with recording(local, tmp_path, HistorianSettings(spool_megabytes=0.1)) as recorder:
        with locked(local):
            for step in range(30):
                recorder.readings(START + step, TAGS, np.ones(1000), np.zeros(1000, np.uint8))
                one_of_each(recorder, step)
                assert recorder.status().spooled_bytes <= 100_000
        delivered(recorder)
        lost = recorder.status().lost_rows
    assert lost > 0 and sql(local, "SELECT count(*) FROM readings") == [(30 * 1001 - lost,)]
    readings, *others = stored(local)
    assert others == [list(range(30))] * 3 and readings[-3:] == [27, 28, 29]
    assert local.events.list(severity="error", text="rows are being lost")
    assert local.events.list(text=f"{lost:,} rows were lost")


def test_audit_rows_that_do_not_fit_are_not_promised(local, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "_PROMISE_TIMEOUT", 0.05)
    large = [WriteAttempt(START, "sp", "pi", 1, None, "unknown", "x" * 60_000) for _ in range(2)]
    with recording(local, tmp_path, HistorianSettings(spool_megabytes=0.1)) as recorder:
        with locked(local):
            recorder.writes(large[:1]).result(60)
            assert "full of audit rows" in str(recorder.writes(large[1:]).exception(60))
        recorder.flush().exception(60)
    assert len(local.writes.list()) == 2


@pytest.fixture
def disk_full(monkeypatch):
    """While set, the spool's file cannot grow: SQLite reports that as it does a full disk."""
    full, append = threading.Event(), Spool.append

    def limited(self, items):
        with self._using() as connection:
            connection.execute(f"PRAGMA max_page_count = {1 if full.is_set() else 10**9}")
        return append(self, items)

    monkeypatch.setattr(Spool, "append", limited)
    return full


def test_with_a_full_disk_rows_go_straight_to_the_database(local, tmp_path, disk_full, monkeypatch):
    monkeypatch.setattr(recorder_module, "_PROMISE_TIMEOUT", 60)
    with recording(local, tmp_path) as recorder:
        one_of_each(recorder, 0)
        disk_full.set()
        large = WriteAttempt(START, "sp", "pi", 1, None, "unknown", "x" * 60_000)
        recorder.writes([large]).result(60)
        assert local.writes.list(outcome="unknown") == [large]
        one_of_each(recorder, 1)
        disk_full.clear()
        wait_for(lambda: record(recorder, START, b=1) or recorder.status().ok)
    assert stored(local) == [[0, 1]] * 4
    assert told(local) == ["error", "info"] and recorder.status().lost_rows == 0


def test_a_full_disk_and_no_database_is_an_alarm_and_counted(
    local, tmp_path, disk_full, monkeypatch
):
    monkeypatch.setattr(intake, "_MEMORY", 100_000)
    monkeypatch.setattr(recorder_module, "_PROMISE_TIMEOUT", 0.05)
    with recording(local, tmp_path) as recorder:
        with locked(local):
            disk_full.set()
            for step in range(30):
                recorder.readings(START + step, TAGS, np.ones(1000), np.zeros(1000, np.uint8))
            large = WriteAttempt(START, "sp", "pi", 1, None, "unknown", "x" * 20_000)
            assert "disk is full" in str(recorder.writes([large]).exception(60))
        disk_full.clear()
        wait_for(lambda: recorder.event(Event(START, "info", "", "")) or recorder.status().ok)
    lost = recorder.status().lost_rows
    assert lost > 0 and sql(local, "SELECT count(*) FROM readings") == [(30_000 - lost,)]
    assert local.events.list(severity="error", text="disk is full")


def test_a_spool_too_full_to_trim_is_removed_once_it_is_delivered(local, tmp_path, monkeypatch):
    def no_room(_):
        raise SpoolFailed("disk is full")

    monkeypatch.setattr(Spool, "_delete_delivered", no_room)
    monkeypatch.setattr(recorder_module, "_BATCH_BYTES", 1)
    with recording(local, tmp_path) as recorder:
        for step in range(2):
            with locked(local):
                one_of_each(recorder, step)
            delivered(recorder)
            wait_for(lambda: recorder.status().spooled_bytes == 0)
    assert stored(local) == [[0, 1]] * 4


@pytest.mark.parametrize("harm", ["cut", "garbled"])
def test_a_torn_tail_costs_only_the_last_parcel(local, tmp_path, harm):
    crashed = tmp_path / "crashed" / "spool"
    crashed.mkdir(parents=True)
    with locked(local):
        with recording(local, tmp_path) as recorder:
            one_of_each(recorder, 0)
            assert recorder.flush().exception(60)
            one_of_each(recorder, 1)
            recorder.writes([WriteAttempt(START, "sp", "pi", 2, 2, "written")]).result(60)
            for file in (tmp_path / "spool").iterdir():
                (crashed / file.name).write_bytes(file.read_bytes())
        log = (crashed / "queue.db-wal").read_bytes()[:-1000]
        (crashed / "queue.db-wal").write_bytes(log if harm == "cut" else log + b"\xff" * 9000)
    with recording(local, crashed.parent):
        pass
    assert stored(local) == [[0, 1]] * 4


def test_a_damaged_spool_is_set_aside_with_an_alarm(local, tmp_path):
    (tmp_path / "spool").mkdir()
    (tmp_path / "spool/queue.db").write_bytes(b"not a spool" * 1000)
    with recording(local, tmp_path) as recorder:
        one_of_each(recorder, 0)
    assert stored(local) == [[0]] * 4
    assert local.events.list(severity="error", text="spool is damaged")
    assert next(tmp_path.glob("spool/damaged-*.db")).read_bytes() == b"not a spool" * 1000


def test_a_spool_from_a_newer_version_is_refused_untouched(local, tmp_path):
    file = tmp_path / "spool/queue.db"
    file.parent.mkdir()
    with closing(sqlite3.connect(file)) as connection:
        connection.execute("PRAGMA user_version = 2")
    before = file.read_bytes()
    with pytest.raises(InputError, match="newer sidecut"):
        Recorder(local, tmp_path, HistorianSettings()).start()
    assert file.read_bytes() == before


@pytest.mark.parametrize("login", ["sidecut:p@ss/w:rd@{}/x", "sidecut@{}/x?password=p@ss/w:rd"])
def test_a_wrong_password_is_not_shown(cluster, tmp_path, login):
    settings = HistorianSettings(url="postgresql://" + login.format(f"127.0.0.1:{cluster.port}"))
    with (
        closing(Historian(settings, tmp_path)) as historian,
        pytest.raises(HistorianDown, match="authentication failed") as raised,
    ):
        historian.migrate()
    assert "w:rd" not in f"{raised.value} {settings} {historian.where}"

"""A database that is deleted, moved, replaced, overwritten or held open while it is in use."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress

import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.historian.db.backup import back_up
from sidecut.agent.historian.errors import HistorianDamaged, HistorianDown, HistorianMissing
from sidecut.agent.historian.recording import recorder as recorder_module
from sidecut.agent.historian.recording import wal_watch
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian
from tests.agent.historian.support import START, load, record, recording, sql
from tests.agent.historian.test_failures import delivered, locked, one_of_each, stored, told
from tests.waiting import wait_for

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows keeps open files in place")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name in ("_SPOOL_EVERY", "_DELIVER_EVERY", "_QUIET"):
        monkeypatch.setattr(recorder_module, name, 0.02)


def opened(folder):
    return closing(Historian(HistorianSettings(), folder, timeout=0.2))


@pytest.fixture
def file(tmp_path):
    return tmp_path / "data/historian.db"


@pytest.fixture
def local(file):
    with opened(file.parent) as historian:
        historian.migrate()
        yield historian


def remove(file, *endings):
    for ending in endings:
        file.with_name(file.name + ending).unlink()


def fill(historian):
    """Enough pages in the log to ruin any other file."""
    load(historian, [START - second for second in range(1, 3000)], filler=range(1, 3000))


def is_stored(historian, key):
    with suppress(HistorianDown):
        historian.controls.set(key, {})
        return True


def is_sound(historian):
    return sql(historian, "PRAGMA integrity_check") == [("ok",)]


@pytest.mark.parametrize("endings", [[""], ["", "-wal", "-shm"]])
def test_rows_wait_for_a_deleted_database_to_be_restored(local, file, tmp_path, endings):
    shown = []
    with recording(local, file.parent, on_event=shown.append) as recorder:
        one_of_each(recorder, 0)
        delivered(recorder)
        back_up(local.database, tmp_path / "copy.db")
        fill(local)
        remove(file, *endings)
        wait_for(lambda: "sidecut db create" in recorder.status().reason)
        one_of_each(recorder, 1)
        assert recorder.flush().exception(60) and not file.exists()
        assert shown[0].severity == "error" and local.database.generation == 0
        shutil.copyfile(tmp_path / "copy.db", file)
        delivered(recorder)
    assert stored(local) == [[0, 1]] * 4 and is_sound(local)
    assert local.database.generation == 1 and told(local)[-1] == "info"


@pytest.mark.parametrize("move", [os.rename, shutil.copyfile])
def test_a_database_that_is_moved_back_has_all_its_rows(local, file, tmp_path, move):
    local.controls.set("only in the log", {})
    file.rename(tmp_path / "away.db")
    with pytest.raises(HistorianMissing):
        local.controls.all()
    move(tmp_path / "away.db", file)
    assert list(local.controls.all()) == ["only in the log"]


def overwrite_without_log(copy, file):
    remove(file, "-wal", "-shm")
    shutil.copyfile(copy, file)


@pytest.mark.parametrize("put", [os.replace, shutil.copyfile, overwrite_without_log])
@pytest.mark.parametrize("origin", ["backup", "other"])
def test_a_replacement_is_taken_up_without_the_old_log(local, file, tmp_path, put, origin):
    copy = tmp_path / "historian.db"
    if origin == "backup":
        back_up(local.database, copy)
    else:
        with opened(tmp_path) as other:
            load(other, [START], first=[1])
    with opened(file.parent) as console:
        with recording(local, file.parent) as recorder:
            one_of_each(recorder, 0)
        fill(console)
        put(copy, file)
        with recording(local, file.parent) as recorder:
            one_of_each(recorder, 1)
            delivered(recorder)
        assert stored(console) == [[1]] * 4 and is_sound(console)
        assert console.database.generation == local.database.generation == 1
    assert told(local) == ["error"] and "filler" not in local.readings.tags()


@pytest.mark.parametrize("put", [os.replace, shutil.copyfile])
def test_another_process_lets_go_of_the_old_file_too(local, file, tmp_path, put):
    script = """if True:
        import pathlib, sys
        from sidecut.agent.historian.store import Historian, HistorianSettings
        historian = Historian(HistorianSettings(), pathlib.Path(sys.argv[1]))
        for line in sys.stdin:
            historian.controls.set(line.strip(), {})
            print(flush=True)
    """
    back_up(local.database, tmp_path / "copy.db")
    command, pipe = [sys.executable, "-c", script, file.parent], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0) as console:
        console.stdin.write(b"before\n")
        assert console.stdout.readline()
        fill(local)
        put(tmp_path / "copy.db", file)
        console.stdin.write(b"console\n")
        # An overwritten file is locked until both have let go of it.
        wait_for(lambda: is_stored(local, "agent"))
        assert console.stdout.readline()
    assert sorted(local.controls.all()) == ["agent", "console"] and is_sound(local)


@pytest.mark.parametrize("put", [os.replace, shutil.copyfile])
def test_a_replacement_is_noticed_while_the_log_is_empty(local, file, tmp_path, put):
    with opened(tmp_path) as other:
        fill(other)
    local.database.checkpoint(shrink=True)
    assert local.readings.tags() == []
    put(tmp_path / "historian.db", file)
    assert local.readings.tags() == ["filler"] and local.database.generation == 1


def test_closing_puts_nothing_into_a_file_that_was_overwritten(local, file, tmp_path):
    back_up(local.database, tmp_path / "copy.db")
    fill(local)
    shutil.copyfile(tmp_path / "copy.db", file)
    local.close()
    assert file.read_bytes() == (tmp_path / "copy.db").read_bytes()


def test_a_transaction_fails_if_its_file_goes_meanwhile(local, file):
    with pytest.raises(HistorianDown, match="deleted or moved"), local.database.writing():
        file.unlink()


@pytest.mark.parametrize("endings", [["-wal"], ["-shm"], ["-wal", "-shm"]])
def test_the_rows_of_a_deleted_log_are_saved(local, file, endings):
    local.controls.set("before", {})
    remove(file, *endings)
    local.controls.set("after", {})
    crashed = shutil.copytree(file.parent, file.parent.with_name("crashed"))
    with opened(crashed) as historian:
        assert sorted(historian.controls.all()) == ["after", "before"]


@pytest.mark.parametrize("restored", [False, True])
def test_a_log_left_by_a_crash_is_used_only_with_its_own_file(local, file, tmp_path, restored):
    back_up(local.database, tmp_path / "copy.db")
    fill(local)
    crashed = shutil.copytree(file.parent, tmp_path / "crashed")
    if restored:
        shutil.copyfile(tmp_path / "copy.db", crashed / file.name)
    with opened(crashed) as historian:
        assert historian.readings.tags() == ([] if restored else ["filler"])
        assert is_sound(historian) and len(list(crashed.glob("*.stale-*"))) == restored


def test_a_crash_in_the_middle_of_a_checkpoint_keeps_its_log(local, file, tmp_path):
    fill(local)
    crashed = shutil.copytree(file.parent, tmp_path / "crashed")
    local.close()
    (crashed / file.name).write_bytes(file.read_bytes()[:8192])
    with opened(crashed) as historian:
        assert historian.readings.tags() == ["filler"] and is_sound(historian)


def test_checkpoints_locks_and_other_programs_are_no_change(local, file):
    with closing(sqlite3.connect(file, isolation_level=None)) as other:
        for number, mode in enumerate(["PASSIVE", "RESTART", "TRUNCATE"]):
            other.execute(f"PRAGMA wal_checkpoint({mode})")
            local.controls.set(mode, {})
            other.execute("PRAGMA wal_checkpoint(RESTART)")
            other.execute(f"CREATE TABLE theirs{number} (x)")
            local.controls.set(mode, {})
        other.execute("VACUUM")
    with locked(local), pytest.raises(HistorianDown):
        local.controls.set("locked", {})
    assert len(local.controls.all()) == 3 and local.database.generation == 0


def test_another_process_that_empties_the_log_is_no_change(local, file):
    script = """if True:
        import sqlite3, sys
        sqlite3.connect(sys.argv[1]).executescript(
            "PRAGMA user_version = 7; PRAGMA wal_checkpoint(TRUNCATE)"
        )
    """
    subprocess.run([sys.executable, "-c", script, file], check=True)
    assert local.controls.all() == {} and local.database.generation == 0


@pytest.mark.parametrize("emptied", [False, True])
def test_only_a_person_begins_afresh(local, file, tmp_path, capsys, emptied):
    (tmp_path / "agent.toml").write_text("")
    config = ["-c", str(tmp_path / "agent.toml")]
    assert run_command(["db", "create", *config]) == 2
    local.close()
    file.write_bytes(b"") if emptied else file.unlink()
    for command in (["users", "list", *config], ["db", "backup", str(tmp_path), *config]):
        assert run_command(command) == 1
        assert "sidecut db create" in capsys.readouterr().err
    assert run_command(["status", config[1]]) == 0
    assert "sidecut db create" in capsys.readouterr().out
    with opened(file.parent) as restarted, recording(restarted, file.parent) as recorder:
        one_of_each(recorder, 0)
        assert recorder.flush().exception(60)
        assert run_command(["db", "create", *config]) == 0
        delivered(recorder)
        assert stored(restarted) == [[0]] * 4
        assert restarted.events.list(severity="error", text="is gone")


def test_a_deleted_data_folder_is_no_first_start(local, file):
    shutil.rmtree(file.parent)
    with pytest.raises(HistorianMissing):
        local.migrate()


def test_an_emptied_postgres_is_not_created_again(postgres_url, tmp_path):
    with closing(Historian(HistorianSettings(url=postgres_url), tmp_path)) as historian:
        with historian.database.writing() as connection:
            connection.exec_driver_sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        for expected in (HistorianDown, HistorianMissing):
            with pytest.raises(expected):
                historian.controls.all()
        historian.database.create()
        assert historian.controls.all() == {} and historian.database.generation == 1
        # The pool mends a cut connection without an error.
        with historian.database.reading(patient=True) as connection:
            connection.exec_driver_sql(
                "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
                "WHERE datname = current_database() AND pid <> pg_backend_pid()"
            )
        assert historian.controls.all() == {} and historian.database.generation == 2


def test_corruption_is_named_even_where_only_a_query_meets_it(local, file, tmp_path):
    [(page,)] = sql(local, "SELECT max(rootpage) FROM sqlite_master WHERE name LIKE '%_users_1'")
    local.close()
    good = file.read_bytes()
    file.write_bytes(good[: (page - 1) * 4096] + b"\xff" * 4096 + good[page * 4096 :])
    with opened(file.parent) as historian, recording(historian, file.parent) as recorder:
        for use in (historian.users.list, lambda: back_up(historian.database, tmp_path / "b.db")):
            with pytest.raises(HistorianDamaged, match=r"corrupt.*restore a backup"):
                use()
        wait_for(lambda: historian.events.list(severity="error", text="corrupt"))
        assert "corrupt" in recorder.status().reason
        (tmp_path / "good.db").write_bytes(good)
        (tmp_path / "good.db").replace(file)
        delivered(recorder)
    file.write_bytes(b"x" * 200 + good[200:])
    with opened(file.parent) as historian, pytest.raises(HistorianDamaged):
        historian.migrate()


@pytest.mark.parametrize("lost", ["", "queue.db", "queue.db-wal"])
def test_a_deleted_spool_is_written_anew_with_its_rows(local, file, lost):
    spool = file.parent / "spool"
    with locked(local), recording(local, file.parent) as recorder:
        one_of_each(recorder, 0)
        # Held, so that the spool is not written anew while it is still being deleted.
        with recorder._spool._lock:
            (spool / lost).unlink() if lost else shutil.rmtree(spool)
        one_of_each(recorder, 1)
    with recording(local, file.parent) as recorder:
        delivered(recorder)
    assert stored(local) == [[0, 1]] * 4
    assert len(local.events.list(severity="error", text="written anew")) == 1


@pytest.mark.parametrize("limit", ["_HELD_FOR", "_LARGE"])
def test_a_log_that_a_reader_holds_is_told_and_shrinks(local, file, monkeypatch, limit):
    monkeypatch.setattr(wal_watch, "_LOOK_EVERY", 0)
    monkeypatch.setattr(wal_watch, limit, 300_000 if limit == "_LARGE" else 0)
    monkeypatch.setattr(wal_watch, "_DELIVER_EVERY", 3600)
    log = local.database.sqlite
    with recording(local, file.parent) as recorder, closing(sqlite3.connect(file)) as viewer:
        cursor = viewer.execute("SELECT * FROM sqlite_master")
        fill(local)
        wait_for(lambda: "keeps a query" in recorder.status().reason)
        recorder.flush().result(60)
        grown = log.log_bytes
        if limit == "_LARGE":
            for step in range(3):
                record(recorder, START + step, a=step)
                before = recorder.status().spooled_bytes
                wait_for(lambda before=before: recorder.status().spooled_bytes > before)
            assert log.log_bytes == grown
        cursor.close()
        delivered(recorder)
        assert log.log_bytes < grown / 2
    assert told(local)[-2:] == ["warning", "info"] and local.database.generation == 0

"""The migrations against the tables, and the views against what is promised."""

import subprocess
import sys
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic import command as alembic
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from sidecut.agent.errors import InputError
from sidecut.agent.historian.db import schema, tables
from sidecut.agent.historian.errors import HistorianDown
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian
from tests.agent.historian.support import START, load, sql

PROMISED = {
    "readings": "time tag value quality",
    "hourly_readings": "time tag minimum mean maximum readings bad_readings",
    "lab_results": "property value sampled_at reported_at status estimate",
    "setpoint_writes": "time tag plugin requested written outcome",
    "model_versions": "plugin version trained_at trigger status",
    "events": "time severity source message",
}


def test_the_tables_know_the_newest_migration():
    assert ScriptDirectory.from_config(schema.alembic_config()).get_heads() == [tables.REVISION]


def test_the_migrations_make_the_tables_and_views(historian):
    with historian.database.reading() as connection:
        differences = compare_metadata(MigrationContext.configure(connection), tables.metadata)
        if connection.dialect.name == "sqlite":
            assert differences.pop()[1].name == "sidecut_blocks_time"
        assert differences == []
        inspector = sa.inspect(connection)
        for table in tables.metadata.sorted_tables:
            key = inspector.get_pk_constraint(table.name)["constrained_columns"]
            assert key == [column.name for column in table.primary_key]
        for view, promised in PROMISED.items():
            columns = [column["name"] for column in inspector.get_columns(view)]
            assert columns[: len(promised.split())] == promised.split() and "agent" in columns


def test_times_are_readable_and_compare_as_people_write_them(historian):
    load(historian, [START, START + 0.25, START + 21600], a=[1, 2, 3])
    query = "SELECT time, value FROM readings WHERE agent = :agent AND tag = 'a' AND "
    for condition, values in {
        "time = '2025-03-01 06:00:00'": [3],
        "time > '2025-03-01 00:00:00'": [2, 3],
        "time BETWEEN '2025-03-01' AND '2025-03-01 06:00:00'": [1, 2, 3],
        "time < '2025-03-01 06:00'": [1, 2],
    }.items():
        assert [value for _, value in sql(historian, f"{query}{condition} ORDER BY time")] == values
    assert str(sql(historian, f"{query}value = 2")[0][0]).startswith("2025-03-01 00:00:00.250")


@pytest.mark.parametrize(
    "query",
    [
        "* FROM readings WHERE tag = 'a' AND time >= '2025-03-01' AND time < '2025-03-01 00:05'",
        "* FROM readings WHERE tag IN ('a', 'b') AND time > datetime('2025-03-08', '-2 hours')",
        "* FROM readings WHERE time BETWEEN '2025-03-02' AND '2025-03-02 00:05'",
        "* FROM readings WHERE tag = 'a' ORDER BY time DESC LIMIT 1",
        "* FROM readings WHERE tag LIKE 'a%' ORDER BY time DESC LIMIT 5",
        "* FROM readings ORDER BY time DESC LIMIT 20",
    ],
)
def test_sqlite_answers_usual_queries_without_reading_a_whole_tag(week, query):
    steps = []
    with week.database.reading() as connection:
        plain = connection.connection.driver_connection
        plain.set_progress_handler(lambda: steps.append(1), 100)
        assert plain.execute(f"SELECT {query}").fetchall()
        plain.set_progress_handler(None, 0)
    # Instructions of SQLite's virtual machine: fewer than one for each of the tag's rows.
    assert len(steps) * 100 < 10_000


def test_postgres_keeps_its_index_of_times_for_the_view(postgres_url, tmp_path):
    with closing(Historian(HistorianSettings(url=postgres_url), tmp_path)) as historian:
        load(historian, [START + second for second in range(2000)], a=range(2000))
        newest = "EXPLAIN SELECT * FROM {} ORDER BY time DESC LIMIT 1"
        assert "sidecut_blocks_time" in str(sql(historian, newest.format("readings")))
        assert "sidecut_blocks_time" not in str(sql(historian, newest.format("sidecut_blocks")))


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    with closing(Historian(HistorianSettings(), tmp_path_factory.mktemp("week"))) as historian:
        times = [START + 60 * minute for minute in range(10_000)]
        load(historian, times, a=times, b=times)
        load(historian, times, c=times)
        yield historian


def test_processes_that_start_together_migrate_once(empty, tmp_path):
    script = """if True:
        import pathlib, sys, alembic.command
        from sidecut.agent.historian.store import Historian, HistorianSettings
        historian = Historian(HistorianSettings(url=sys.argv[2] or None), pathlib.Path(sys.argv[1]))
        print(flush=True)
        input()
        historian.controls.set("child", {})
    """
    command = [sys.executable, "-c", script, tmp_path, empty.url or ""]
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child,
        closing(Historian(empty, tmp_path)) as historian,
    ):
        child.stdout.readline()
        child.stdin.write(b"\n")
        child.stdin.flush()
        historian.controls.set("parent", {})
        assert child.wait(120) == 0
        assert sorted(historian.controls.all()) == ["child", "parent"]


def test_a_newer_database_is_refused_untouched(empty, tmp_path):
    with closing(Historian(empty, tmp_path)) as historian:
        other = sa.create_engine(historian.database.url, poolclass=sa.NullPool)
        with other.begin() as connection:
            connection.exec_driver_sql("CREATE TABLE alembic_version (version_num text)")
            connection.exec_driver_sql("INSERT INTO alembic_version VALUES ('0999')")
        before = {file: file.read_bytes() for file in tmp_path.iterdir()}
        for call in (historian.migrate, historian.labs.list):
            with pytest.raises(InputError, match=r"'0999'.*newer sidecut"):
                call()
        assert sa.inspect(other).get_table_names() == ["alembic_version"]
        assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_migration_that_fails_leaves_nothing_behind(empty, tmp_path):
    with closing(Historian(empty, tmp_path)) as historian:
        other = sa.create_engine(historian.database.url, poolclass=sa.NullPool)
        with other.begin() as connection:
            connection.exec_driver_sql("CREATE TABLE events (theirs text)")
        with pytest.raises(HistorianDown, match=r"events.* already exists"):
            historian.migrate()
        assert sa.inspect(other).get_table_names() == ["events"]


def test_the_codes_of_lab_results_are_filled_from_the_reasons_of_0_1_0(empty, tmp_path):
    rows = [
        ("held", "a possible blunder: 58 from the estimate 82", "surprise", ""),
        ("held", "850 is outside the range, 10 to 330", "range", ""),
        ("held", "it was reported before it was sampled; check the clocks", "times", ""),
        ("rejected", "a possible blunder, I think", "", ""),
        ("withdrawn", "withdrawn by a; b.csv", "", "a; b.csv"),
        ("superseded", "withdrawn by a; b.csv; corrected to <99", "", "a; b.csv"),
        ("superseded", "corrected to 99", "", ""),
    ]
    insert = sa.text(
        "INSERT INTO sidecut_labs (agent, property, value, sampled_at, reported_at, source, "
        "censored, sample_id, user_name, status, reason, judged_by, revision) VALUES (:agent, "
        "'pen', 1, '2025-03-01 06:00', '2025-03-01 08:00', 'file', '', '', '', :status, "
        ":reason, '', 1)"
    )
    with closing(Historian(empty, tmp_path)) as historian:
        old = sa.create_engine(historian.database.url, poolclass=sa.NullPool)
        with old.begin() as connection:
            config, agent = schema.alembic_config(), historian.database.agent
            config.attributes["connection"] = connection
            alembic.upgrade(config, "0001")
            for status, reason, *_ in rows:
                connection.execute(insert, {"agent": agent, "status": status, "reason": reason})
            columns = list(connection.exec_driver_sql("SELECT * FROM lab_results").keys())
        historian.migrate()
        found = [(e.status, e.reason, e.held_for, e.withdrawn_by) for e in historian.labs.list()]
        assert found == rows
        assert [column["name"] for column in sa.inspect(old).get_columns("lab_results")] == columns

"""A LIMS or a folder that hangs, and odd rows in a LIMS."""

import sqlite3
import threading
import time
from contextlib import closing, contextmanager

import pytest

from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import build_config
from sidecut.agent.labs import from_folder_or_lims, lims_query
from sidecut.agent.labs.from_folder_or_lims import LabSource
from sidecut.agent.service import periodic_jobs
from sidecut.agent.service.periodic_jobs import PeriodicJobs
from tests.waiting import until, wait_for

SELECT = "SELECT * FROM results"
ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n"


class Site:
    def __init__(self, config, historian):
        self.config, self.historian, self.events = config, historian, []

    def emit(self, severity, source, message):
        self.events.append((severity, message))

    def source(self):
        return LabSource("main", self.config, self.historian, time.time, self.emit)

    def jobs(self):
        return PeriodicJobs(self.config, self.historian, time.time, self.emit)

    def values(self):
        return [entry.value for entry in self.historian.labs.list()]

    def warnings(self):
        return [message for severity, message in self.events if severity != "info"]


@contextmanager
def site_with(folder, /, **source):
    files = {"timezone": "Europe/Berlin"}
    document = {"labs": {"pen": {}}, "lab_sources": {"main": source}, "files": files}
    config = build_config(document, folder / "agent.toml")
    with open_historian(config) as historian:
        yield Site(config, historian)


def fetching():
    return sum(thread.name in ("lab fetch", "lab cancel") for thread in threading.enumerate())


@pytest.fixture
def lims(cluster, postgres_url):
    with cluster.connect(postgres_url.rpartition("/")[2]) as connection:
        connection.execute(
            "CREATE TABLE results (sampled_at timestamptz, property text, value real)"
        )
        connection.execute("INSERT INTO results VALUES ('2024-03-01 06:00:00.25Z', 'pen', 85)")
        yield connection


def waiting_sessions(lims):
    return lims.execute("SELECT count(*) FROM pg_locks WHERE NOT granted").fetchone()[0]


def test_a_query_behind_a_lock_is_cancelled_and_tried_again(tmp_path, lims, postgres_url):
    with site_with(tmp_path, url=postgres_url, query=SELECT, timeout="300ms") as site:
        source = site.source()
        with lims.transaction():
            lims.execute("LOCK TABLE results")
            source.poll()
            source.poll()
            assert "the LIMS gave no answer within 300ms" in source.trouble
            assert site.warnings() == [source.trouble]
            wait_for(lambda: not fetching() and not waiting_sessions(lims))
        wait_for(lambda: source.poll() or not source.trouble)
        assert [entry.sampled_at for entry in site.historian.labs.list()] == [1709272800.25]


async def test_a_reload_ends_the_query_under_way(tmp_path, lims, postgres_url):
    with (
        site_with(tmp_path, url=postgres_url, query=SELECT, timeout="1h") as site,
        lims.transaction(),
    ):
        lims.execute("LOCK TABLE results")
        for _ in range(2):
            jobs = site.jobs()
            await until(lambda: waiting_sessions(lims))
            jobs.close()
            await until(lambda: not fetching() and not waiting_sessions(lims))
        assert site.events == []


async def test_a_server_that_freezes_during_the_query_keeps_no_thread(
    tmp_path, lims, cluster, postgres_url, monkeypatch
):
    monkeypatch.setattr(lims_query, "_CANCEL_WAIT", 0.05)
    with (
        site_with(tmp_path, url=postgres_url, query=SELECT, timeout="1h") as site,
        lims.transaction(),
    ):
        lims.execute("LOCK TABLE results")
        jobs = site.jobs()
        await until(lambda: waiting_sessions(lims))
        with cluster.frozen():
            jobs.close()
            await until(lambda: not fetching())


def test_a_query_that_never_ends_is_interrupted(tmp_path):
    with site_with(tmp_path, url="sqlite://", query=ENDLESS, timeout="50ms") as site:
        site.source().poll()
        assert "gave no answer" in site.warnings()[0]
        wait_for(lambda: not fetching())


def test_a_server_that_does_not_answer_the_connect_is_given_up(tmp_path, cluster, postgres_url):
    with site_with(tmp_path, url=postgres_url, query=SELECT, timeout="50ms") as site:
        with cluster.frozen():
            for _ in range(3):
                site.source().poll()
            assert [thread.name for thread in threading.enumerate()].count("lab fetch") <= 1
        assert "gave no answer" in site.warnings()[0]
        wait_for(lambda: not fetching())


@pytest.mark.parametrize("step", ["_stamps", "read_labs"])
async def test_a_folder_that_hangs_holds_one_thread_over_reloads(tmp_path, monkeypatch, step):
    (tmp_path / "a.csv").write_text("time,pen\n2024-03-01 06:00,85\n")
    share_is_back, calls, real = threading.Event(), [], getattr(from_folder_or_lims, step)

    def hanging(*arguments):
        calls.append(arguments)
        share_is_back.wait()
        return real(*arguments)

    monkeypatch.setattr(from_folder_or_lims, step, hanging)
    with site_with(tmp_path, folder=".", poll="20ms", timeout="50ms") as site:
        for _ in range(3):
            with closing(site.jobs()) as jobs:
                await until(lambda: calls and jobs.troubles())
                assert "gave no answer" in jobs.troubles()["lab source main"]
        assert len(calls) == 1
        share_is_back.set()
        with closing(site.jobs()) as jobs:
            await until(lambda: site.values() == [85] and not jobs.troubles())


async def test_a_failed_job_and_a_refused_file_are_troubles(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("time,pen\n2024-03-01 06:00,eighty\n")
    monkeypatch.setattr(periodic_jobs, "_FIRST_MAINTENANCE", 0.0)
    monkeypatch.setattr(periodic_jobs, "maintain", lambda *_, **__: 1 / 0)
    with site_with(tmp_path, folder=".", poll="20ms") as site, closing(site.jobs()) as jobs:
        await until(lambda: len(jobs.troubles()) == 2)
        assert "ZeroDivisionError" in jobs.troubles()["maintenance"]
        assert "line 2: 'eighty'" in jobs.troubles()["lab source main"]


ODD_ROWS = {
    "'soon', NULL, 'pen', 1": "'soon' in 'sampled_at' is not a date",
    "NULL, NULL, 'pen', 1": "a value but no time",
    "'1900-01-01 00:00', NULL, 'pen', 1": "is not a date",
    "'1970-01-01 00:00', NULL, 'pen', 1": "gives for no time",
    "'2124-03-01 06:00', NULL, 'pen', 1": "in the future",
    "'2024-10-27 02:30', NULL, 'pen', 1": "that hour came twice",
    "'2024-03-31 02:30', NULL, 'pen', 1": "does not exist",
    "'03/04/2024 06:00', NULL, 'pen', 1": "the day or the month first",
    "'2024-03-05 06:00', '2024-03-01 06:00', 'pen', 1": "before it was sampled",
    "'2024-03-05 06:00', 'later', 'pen', 1": "'later' in 'reported_at'",
    "'2024-03-05 06:00', NULL, 'pen', 'see comment'": "'see comment' in 'value'",
    "'2024-03-05 06:00', NULL, 'pen', CAST(x'38ff' AS TEXT)": "is not a number",
    "'2024-03-05 06:00', NULL, 'pen', '1,234'": "a thousands separator",
}


def test_each_odd_row_is_set_aside_and_shown_once_while_the_rest_come_in(tmp_path):
    file, query = tmp_path / "lims.db", f"{SELECT} ORDER BY rowid DESC"
    with (
        closing(sqlite3.connect(file, isolation_level=None)) as lims,
        site_with(tmp_path, url=f"sqlite:///{file}", query=query) as site,
    ):
        lims.execute("PRAGMA synchronous = OFF")
        lims.execute("CREATE TABLE results (sampled_at, reported_at, property, value)")
        source = site.source()
        for count, (row, problem) in enumerate(ODD_ROWS.items(), 1):
            good = f"'2024-02-{count:02} 06:00', NULL, 'pen', '85{'.,'[count % 2]}5'"
            lims.execute(f"INSERT INTO results VALUES ({good}), ({row})")
            source.poll()
            assert site.values() == [85.5] * count
            assert len(site.warnings()) == count and site.warnings()[-1].count("set aside") == 1
            assert problem in site.warnings()[-1] and problem in source.trouble
        source.poll()
        assert len(site.warnings()) == len(ODD_ROWS) and source.trouble.endswith("and 10 more")
        lims.execute("DELETE FROM results WHERE rowid % 2 = 0")
        source.poll()
        assert source.trouble == "" and site.events[-1][0] == "info"


def test_a_time_that_python_cannot_hold_is_one_odd_row(tmp_path, lims, postgres_url):
    lims.execute("INSERT INTO results VALUES ('20240-03-01', 'pen', 1), ('infinity', 'pen', 2)")
    with site_with(tmp_path, url=postgres_url, query=SELECT) as site:
        site.source().poll()
        assert site.values() == [85] and site.warnings()[0].count("set aside") == 2

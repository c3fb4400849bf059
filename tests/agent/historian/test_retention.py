"""Roll-ups and retention."""

import threading

import numpy as np
import pytest

from sidecut.agent.historian.readings import retention, rollups, series
from sidecut.agent.historian.readings.retention import maintain
from sidecut.agent.historian.records import Event, LabEntry, WriteAttempt
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.sdk import LabResult, Window
from tests.agent.historian.support import DAY, HOUR, START, load, record, sql

HOURLY = (
    "SELECT minimum, mean, maximum, readings, bad_readings FROM hourly_readings "
    "WHERE agent = :agent AND tag = 'a' ORDER BY time"
)
ONE_DAY = HistorianSettings(retention="1d")


def count(historian, view="readings"):
    return sql(historian, f"SELECT count(*) FROM {view} WHERE agent = :agent")[0][0]


def test_roll_ups_match_numpy_and_by_default_nothing_is_removed(historian, monkeypatch):
    monkeypatch.setattr(series, "_PAGE", 47)
    values = np.random.default_rng(0).normal(size=(5, 60))
    load(historian, START + 60 * np.arange(300), other=np.ones(300), a=values.ravel())
    done = maintain(historian, HistorianSettings(), START + 4.5 * HOUR, [])
    expected = [(row.min(), row.mean(), row.max(), 60, 0) for row in values[:4]]
    np.testing.assert_allclose(sql(historian, HOURLY), expected, rtol=1e-12)
    assert done.hours_rolled_up == 4
    assert maintain(historian, HistorianSettings(), START + 9000 * DAY, []).hours_rolled_up == 1
    assert count(historian) == 600


def test_roll_ups_leave_out_bad_readings_and_take_huge_and_late_ones(historian, recorder):
    for time, quality, value in [(0, 0, 1e308), (1, 1, 1e308), (2, 2, -5), (HOUR, 2, 7)]:
        record(recorder, START + time, quality, a=value)
    recorder.flush().result(60)
    rollups.roll_up(historian.database, START + DAY)
    assert sql(historian, HOURLY) == [(1e308, 1e308, 1e308, 2, 1), (None, None, None, 0, 1)]
    load(historian, [START + HOUR + 1], a=[3])
    rollups.roll_up(historian.database, START + DAY)
    assert sql(historian, HOURLY)[1] == (3, 3, 3, 1, 1)


def test_a_reading_that_arrives_during_a_roll_up_is_kept_for_the_next(historian, monkeypatch):
    load(historian, [START], a=[1])
    save = rollups._save
    with monkeypatch.context() as patch:
        patch.setattr(rollups, "_save", lambda *a: (save(*a), load(historian, [START + 1], a=[3])))
        maintain(historian, ONE_DAY, START + 9 * DAY, [])
    assert count(historian) == 2
    maintain(historian, ONE_DAY, START + 9 * DAY, [])
    assert (count(historian), sql(historian, HOURLY)) == (0, [(1, 2, 3, 2, 0)])


@pytest.mark.parametrize(
    "window", [Window(labs=3, lead=4 * HOUR), Window(rows=300, labs=2, lead=1000, resolution=7200)]
)
def test_retention_never_removes_what_a_plugin_learns_from(historian, window, monkeypatch):
    monkeypatch.setattr(retention, "_ROWS_A_TRANSACTION", 300)
    times, now = START + 1800.0 * np.arange(48 * 40), START + 40 * DAY
    load(historian, times, a=np.sin(times))
    load(historian, times, unused=times)
    statuses = ["accepted"] * 5 + ["held"]
    entries = [
        LabEntry("pen", 80, START + (day + 1.01) * DAY, START + 9 * DAY, "file", status=status)
        for day, status in enumerate(statuses)
    ]
    historian.labs.add(entries)
    accepted = [LabResult("pen", 80, entry.sampled_at, entry.reported_at) for entry in entries]
    still_in_the_lab = LabResult("pen", 80, now - 5 * DAY, now)

    def training_data():
        futures = (accepted[:5], accepted, [*accepted, still_in_the_lab])
        histories = [historian.readings.history(["a"], window, now, labs) for labs in futures]
        return [(history.times.tolist(), history.columns["a"].tolist()) for history in histories]

    before = training_data()
    assert maintain(historian, ONE_DAY, now, [(["a"], ["pen"], window)]).rows_removed > 2000
    assert training_data() == before
    left = historian.readings.history(["unused"], Window(rows=10**6), now).times
    assert left.tolist() == times[-48:].tolist()
    assert historian.readings.value_at("a", START + 1.01 * DAY, HOUR) is None
    assert count(historian, "hourly_readings") == 2 * 24 * 40


def test_roll_ups_outlive_their_readings(historian):
    load(historian, START + np.arange(3), a=[1, 5, 3])
    maintain(historian, ONE_DAY, START + 9 * DAY, [])
    assert historian.readings.trend("a", START, START + 2 * HOUR).values.tolist() == [1, 5]
    load(historian, [START], a=[1])
    maintain(historian, ONE_DAY, START + 9 * DAY, [])
    assert sql(historian, HOURLY) == [(1, 3, 5, 3, 0)]


def test_the_audit_and_roll_ups_go_only_when_asked(historian, recorder, monkeypatch):
    monkeypatch.setattr(retention, "_ROWS_A_TRANSACTION", 1)
    for time in (START, START + HOUR, START + 8 * DAY):
        record(recorder, time, a=1)
        recorder.event(Event(time, "info", "test", "hello"))
        recorder.writes([WriteAttempt(time, "sp", "pi", 1, 1, "written")])
    recorder.flush().result(60)
    views = ("events", "setpoint_writes", "hourly_readings")
    maintain(historian, ONE_DAY, START + 9 * DAY, [])
    assert [count(historian, view) for view in views] == [3, 3, 3]
    short = HistorianSettings(audit_retention="2d", rollup_retention="2d")
    maintain(historian, short, START + 9 * DAY, [])
    assert [count(historian, view) for view in views] == [1, 1, 1]


ALL_30_DAYS = HistorianSettings(retention="30d", rollup_retention="30d", audit_retention="30d")


def live(historian, days):
    """A reading and an event on each of these days."""
    load(historian, [START + day * DAY for day in days], a=days)
    for day in days:
        historian.events.add(Event(START + day * DAY, "info", "test", str(day)))


def days_kept(historian):
    """Of the readings. The roll-ups and events must agree."""
    query = "SELECT {} FROM {} WHERE agent = :agent ORDER BY 1"
    days = [day for (day,) in sql(historian, query.format("value", "readings"))]
    assert [day for (day,) in sql(historian, query.format("mean", "hourly_readings"))] == days
    assert sorted(int(event.message) for event in historian.events.list(source="test")) == days
    return days


@pytest.mark.parametrize("maintained_before", [False, True])
def test_a_jump_or_a_shutdown_does_not_count_as_age(historian, maintained_before):
    past = [0, 8, 16, 24]
    live(historian, past)
    if maintained_before:
        maintain(historian, ALL_30_DAYS, START + 24 * DAY + HOUR, [])
    for day, left in [(800, 4), (801, 4), (809, 3), (817, 2), (825, 1), (833, 0)]:
        live(historian, [day])
        maintain(historian, ALL_30_DAYS, START + day * DAY + HOUR, [])
        assert [day for day in days_kept(historian) if day < 800] == past[4 - left :]
    assert days_kept(historian) == [809, 817, 825, 833]


def test_a_jump_is_told_once_and_forgotten_when_the_clock_is_set_right(historian):
    live(historian, [0, 8, 16, 24])
    for day in (800, 800.1, 5000, 5000.1):
        assert maintain(historian, ALL_30_DAYS, START + day * DAY, []).rows_removed == 0
    assert len(historian.events.list(severity="warning", text="clock")) == 2
    maintain(historian, ALL_30_DAYS, START + 33 * DAY, [])
    assert days_kept(historian) == [8, 16, 24]
    # The same again, and from a clock that had fallen back to 1970.
    for now in (START + 800 * DAY, 0, START + 800 * DAY):
        assert maintain(historian, ALL_30_DAYS, now, []).rows_removed == 0


def test_stopping_leaves_the_work_for_the_next_time(historian):
    load(historian, [START], a=[1])
    stopping = threading.Event()
    stopping.set()
    maintain(historian, ONE_DAY, START + 9 * DAY, [], stopping)
    assert count(historian) == 1
    assert maintain(historian, ONE_DAY, START + 9 * DAY, []).rows_removed == 1

"""Import, history windows and trends, against what the whole table in memory gives."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecut.agent.errors import InputError
from sidecut.agent.historian.readings import importing, series
from sidecut.agent.historian.readings.deleting import count_readings, delete_readings
from sidecut.agent.historian.readings.rollups import roll_up
from sidecut.agent.sdk import History, LabResult, Window
from tests.agent.historian.support import DAY, HOUR, START, load, record, sql

NAN = math.nan


def assert_same(found, expected):
    np.testing.assert_array_equal(found.times, expected.times)
    np.testing.assert_array_equal(found.matrix(["a", "b", "c"]), expected.matrix(["a", "b", "c"]))
    assert list(found.labs) == list(expected.labs)


def test_history_equals_a_cut_of_everything(historian, monkeypatch):
    monkeypatch.setattr(series, "_PAGE", 700)
    random = np.random.default_rng(1)
    # Sparse, dense and uneven stretches, with a long gap.
    steps = [np.full(200, 60_000), np.full(1500, 100), [10**8], random.integers(1, 9000, 500)]
    times = (START * 1000 + np.cumsum(np.concatenate(steps))) / 1000
    table = random.normal(size=(len(times), 3))
    table[random.random(table.shape) < [0.1, 0.3, 0.9]] = NAN
    table[np.isnan(table).all(axis=1), 0] = 1.0
    load(historian, times, a=table[:, 0], b=table[:, 1])
    load(historian, times, c=table[:, 2])
    load(historian, times + 0.05, unrelated=times)
    sampled = np.sort(random.choice(times, 12)) + random.choice([0, 0.25], 12)
    labs = [LabResult("xy"[n % 2], n, time, time + 500) for n, time in enumerate(sampled)]
    for _ in range(40):
        window = Window(
            rows=int(random.choice([0, 1, 7, 300, 10**6])),
            labs=int(random.choice([0, 2, 100])),
            lead=float(random.choice([0, 1.5, 240, 1e6, math.inf])),
            resolution=float(random.choice([0, 0, 0.1, 0.7, 5, 60, 3600])),
        )
        now = float(random.choice([*random.choice(times, 3), START - 1, times[-1] + DAY]))
        since = float(random.choice(times)) if random.random() < 0.3 else None
        rows = times >= (since or 0)
        whole = History(now, times[rows], dict(zip("abc", table[rows].T, strict=True)), labs)
        found = historian.readings.history(["a", "b", "c", "never"], window, now, labs, since)
        assert_same(found, whole.cut(window))
        assert np.isnan(found.columns["never"]).all()


def test_bad_readings_are_nan_in_history_and_skipped_by_value_at(historian, recorder):
    for second, quality in enumerate([0, 1, 2]):
        record(recorder, START + second + 0.0006, quality, a=second)
    recorder.flush().result(60)
    readings, now = historian.readings, START + 2.0006
    np.testing.assert_array_equal(
        readings.history(["a"], Window(rows=9), now).columns["a"], [0, 1, NAN]
    )
    assert readings.value_at("a", now, math.inf) == 1
    assert readings.value_at("a", START + 0.5, 1) == 0
    assert readings.value_at("a", now, 0.5) is readings.value_at("b", now, 9) is None


def test_an_import_fills_holes_and_changes_nothing(historian):
    times = START + np.arange(3)
    assert load(historian, times, a=[1, NAN, 3], b=[NAN] * 3).added == 2
    assert historian.readings.tags() == ["a"]
    counts = load(historian, times, a=[1, 2, 4], b=[5, 6, NAN])
    assert (counts.added, counts.already_there, counts.differing) == (3, 2, 1)
    assert (counts.tags, counts.first, counts.last) == (2, START, START + 2)
    found = historian.readings.history(["a", "b"], Window(rows=9), START + 9).matrix(["a", "b"])
    np.testing.assert_array_equal(found, [[1, 5], [2, 6], [3, NAN]])


def test_rows_in_any_order_and_repeated_times_are_merged(historian, monkeypatch):
    monkeypatch.setattr(importing, "_ROWS_A_TRANSACTION", 1)
    monkeypatch.setattr(importing, "_READINGS_A_BATCH", 4)
    times = START + np.array([1, 0, 1, 1, 0])
    counts = load(historian, times, a=[NAN, 1, 2, 9, 1], b=[3, NAN, NAN, NAN, 4])
    assert (counts.added, counts.already_there, counts.differing) == (4, 2, 1)
    query = "SELECT value FROM readings WHERE agent = :agent ORDER BY tag, time"
    assert sql(historian, query) == [(1,), (2,), (4,), (3,)]


def test_bad_input_at_the_end_stores_nothing_and_holds_no_lock(historian):
    def chunks(last_time):
        yield np.array([START]), ["a"], np.ones((1, 1))
        assert historian.lease.acquire("agent", 60)
        if last_time is None:
            raise InputError("line 3 is broken")
        yield np.array([last_time]), ["a"], np.ones((1, 1))

    for last_time, message in [(None, "line 3"), (1e15, "outside the years")]:
        with pytest.raises(InputError, match=message):
            historian.readings.import_rows(chunks(last_time))
    assert historian.readings.tags() == []
    assert historian.readings.newest_time() is None


def test_a_short_trend_has_every_reading_and_its_gaps(historian, recorder):
    for second in [0, 1, 2, 3, 4, 100, 101]:
        record(recorder, START + second, 2 * (second == 2), a=second)
    recorder.flush().result(60)
    trend = historian.readings.trend("a", START, START + 200, 100)
    np.testing.assert_array_equal(trend.values, [0, 1, NAN, 3, 4, NAN, 100, 101])
    assert len(historian.readings.trend("b", START, START + 200).times) == 0
    assert len(historian.readings.trend("a", START + 200, START).times) == 0


@pytest.mark.parametrize("rolled_up", [False, True])
def test_a_long_trend_keeps_spikes_and_gaps_where_they_were(historian, recorder, rolled_up):
    times = START + 120.0 * np.arange(7200)
    values = np.sin(times / DAY)
    values[[3, 1234, 7198]] = 50, -70, 60
    values[3000:4500] = NAN
    record(recorder, times[5500], 2, a=999)
    recorder.flush().result(60)
    load(historian, times, a=values)
    if rolled_up:
        roll_up(historian.database, times[-1])
    load(historian, [times[6000] + 1], a=[80])
    trend = historian.readings.trend("a", START + 1, times[-1], 300)
    assert 100 < len(trend.times) <= 300 and (np.diff(trend.times) > 0).all()
    spikes = np.abs(trend.values) > 1
    assert trend.values[spikes].tolist() == [50, -70, 80, 60]
    assert trend.times[spikes].tolist() == [times[3], times[1234], times[6000] + 1, times[7198]]
    silent, bad = trend.times[np.isnan(trend.values)]
    assert times[3000] < silent < times[4500] and bad == times[5500]


def test_a_long_trend_reads_the_roll_ups_instead_of_the_readings(historian, monkeypatch):
    times = START + 60.0 * np.arange(100 * 60)
    load(historian, times, a=times)
    roll_up(historian.database, START + 100 * HOUR)
    read, page = [], series.Series.page
    monkeypatch.setattr(series.Series, "page", lambda *a: read.append(page(*a)) or read[-1])
    assert historian.readings.trend("a", START, times[-1], 100).values[-1] == times[-1]
    assert sum(len(page.milliseconds) for page in read) == 60


@given(st.lists(st.tuples(st.integers(-5, 25), st.integers(-5, 25)), max_size=5))
def test_spans_outside_are_the_complement(spans):
    covered = {time for start, end in spans for time in range(start, end + 1)}
    rest = [time for start, end in series.outside(spans, 0, 20) for time in range(start, end + 1)]
    assert rest == sorted(set(range(21)) - covered)


def test_deleting_makes_room_for_the_right_values_and_spares_the_rest(historian):
    times = START + 1200.0 * np.arange(9)
    load(historian, times, a=np.full(9, 99.0), b=np.arange(9.0))
    roll_up(historian.database, START + DAY)
    span = (historian.database, ["a"], times[1], times[7])
    assert count_readings(*span) == delete_readings(*span) == 6
    assert count_readings(*span) == 0
    load(historian, times[1:4], a=np.zeros(3))
    roll_up(historian.database, START + DAY)

    def column(query):
        return [
            value for (value,) in sql(historian, f"SELECT {query} AND agent = :agent ORDER BY time")
        ]

    assert column("value FROM readings WHERE tag = 'a'") == [99, 0, 0, 0, 99, 99]
    assert column("value FROM readings WHERE tag = 'b'") == list(range(9))
    assert column("mean FROM hourly_readings WHERE tag = 'a'") == [33, 0, 99]

"""The recorder on a database that works."""

import math
from dataclasses import replace

import numpy as np
import pytest

from sidecut.agent.errors import SidecutError
from sidecut.agent.historian.records import Event, LabEntry, WriteAttempt
from tests.agent.historian.support import START, record, recording, sql
from tests.waiting import wait_for

READINGS = "SELECT tag, value, quality FROM readings WHERE agent = :agent ORDER BY time, tag"


def test_readings_arrive_unasked_with_their_quality(historian, recorder):
    record(recorder, START, np.array([0, 1, 2, 0]), a=1.5, b=2.5, c=3.5, d=math.nan)
    assert wait_for(lambda: sql(historian, READINGS)) == [
        ("a", 1.5, "good"),
        ("b", 2.5, "uncertain"),
        ("c", 3.5, "bad"),
        ("d", None, "bad"),
    ]
    assert recorder.status().ok


def test_every_double_comes_back_exactly(historian, recorder):
    values = np.random.default_rng(0).integers(0, 2**64, 5000, dtype=np.uint64).view(float)
    values = np.append(values[np.isfinite(values)], [5e-324, 1.7976931348623157e308, -math.inf])
    tags = tuple(f"t{index:04}" for index in range(len(values)))
    recorder.readings(START, tags, values, np.zeros(len(tags), np.uint8))
    expected = values.tolist()
    values[:] = 0
    recorder.flush().result(60)
    assert [row[1] for row in sql(historian, READINGS)] == expected


def test_scans_that_share_tags_and_times_are_merged(historian, recorder):
    for time, qualities, values in [(0, 0, {"a": 1, "b": 2}), (1, 1, {"a": 3}), (1, 2, {"b": 4})]:
        record(recorder, START + time, qualities, **values)
    record(recorder, START + 1, a=9, c=5)
    recorder.flush().result(60)
    assert sql(historian, READINGS)[2:] == [
        ("a", 3, "uncertain"),
        ("b", 4, "bad"),
        ("c", 5, "good"),
    ]


def test_a_clock_set_back_keeps_the_first_reading_of_each_time(historian, recorder):
    for batch in ([(0, 1), (1, 2), (0, 3)], [(1, 4), (0.5, 5), (2, 6)]):
        for time, value in batch:
            record(recorder, START + time, a=value)
        recorder.flush().result(60)
    assert [row[1] for row in sql(historian, READINGS)] == [1, 5, 2, 6]
    assert recorder.status().ok


def test_the_later_outcome_of_a_write_wins(historian, recorder):
    first, second = (WriteAttempt(START + n, "sp", "pi", 1.0, None, "unknown") for n in (0, 1))
    recorder.writes([first]).result(60)
    recorder.flush().result(60)
    done = [replace(first, outcome="written", written=0.5), replace(second, outcome="failed")]
    recorder.writes([second, *done])
    recorder.flush().result(60)
    assert historian.writes.list() == done[::-1]
    assert historian.writes.list(outcome="written", tag="sp", plugin="pi") == done[:1]


def test_awkward_text_and_numbers_are_stored(historian, recorder):
    recorder.event(Event(START, "info", "x", "a\0b\ud800%s:c"))
    recorder.writes([WriteAttempt(START, "sp", "pi", math.nan, np.float32(0.5), "blocked")])
    recorder.readings(START, ("a\0'%s ü",), np.ones(1), np.zeros(1, np.uint8))
    recorder.flush().result(60)
    assert historian.events.list()[0].message == "a\ufffdb\ufffd%s:c"
    assert [(row.requested, row.written) for row in historian.writes.list()] == [(None, 0.5)]
    assert historian.readings.value_at("a\0'%s ü", START, 1) == 1


def test_nothing_is_promised_for_a_row_that_cannot_be_stored(recorder):
    for future in (
        recorder.writes([WriteAttempt(START, "sp", "pi", 10**400, None, "unknown")]),
        recorder.writes([WriteAttempt(math.nan, "sp", "pi", 1, None, "unknown")]),
        recorder.lab(LabEntry("pen", math.inf, START, START, "tag")),
        recorder.lab(LabEntry("pen", 1.0, -11644473600.0, START, "tag")),
    ):
        assert isinstance(future.exception(60), SidecutError)


def test_a_refused_row_does_not_block_those_around_it(historian, tmp_path):
    with recording(historian, tmp_path) as recorder:
        for time, message in [
            (START, "before"),
            (1e300, "poison"),
            (START, None),
            (START, "after"),
        ]:
            recorder.event(Event(time, "info", "test", message))
        record(recorder, START, a=1)
        record(recorder, math.inf, a=1)
        recorder.flush().result(60)
        assert recorder.status().lost_rows == 3
    assert [event.message for event in historian.events.list(source="test")] == ["after", "before"]
    assert historian.readings.newest_time() == START
    assert "poison" in (tmp_path / "spool/refused.jsonl").read_text()
    assert historian.events.list(severity="error", text="refuses a row")


def test_closing_delivers_and_later_calls_fail_quietly(historian, tmp_path):
    with recording(historian, tmp_path) as recorder:
        recorder.lab(LabEntry("pen", 85.0, START, START, "tag")).cancel()
        record(recorder, START, a=1)
    assert len(historian.labs.list()) == len(sql(historian, READINGS)) == 1
    record(recorder, START + 1, a=1)
    attempt = WriteAttempt(START, "sp", "pi", 1, None, "unknown")
    for future in (recorder.flush(), recorder.writes([attempt])):
        with pytest.raises(SidecutError, match="closed"):
            future.result(60)

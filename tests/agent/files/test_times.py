from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.errors import InputError
from sidecut.agent.files.cells.times import parse_time
from sidecut.agent.files.cells.zones import both_passes
from sidecut.agent.files.options import FileOptions
from tests.agent.files.samples import read, utc

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-14T16:30Z", "2024-03-14 16:30:00.000", "2024-03-14T20:00:00+03:30"),
        *("2024-03-14 11:30:00 -0500", "2024-03-14 17:30 CET", "2024-03-14 18:30 GMT+2"),
        *("2024/3/14 16:30", "14.03.2024, 16:30 Uhr", "14. März 2024 16:30", "14 mars 2024 16h30"),
        *("14-MAR-24 16:30:00.0", "March 14th, 2024 4:30 p.m.", "Thu Mar 14 16:30:00 2024"),
        *("Thu, 14 Mar 2024 16:30:00 GMT", "14MAR2024 16:30", "16:30 14/03/2024"),
        *("20240314T163000Z", "20240314163000", "2024年3月14日 16:30", "14/03/2024 16.30"),
        *("1402/12/24 16:30", "۲۴ اسفند ۱۴۰۲ ۱۶:۳۰", "45365.6875", "1710433800", "1710433800000"),
        *("2024-03-14T17:30+01:00[Europe/Berlin]", "16:30 14 Mar 2024"),
    ],
)
def test_spellings_of_one_moment(text):
    assert parse_time(text, FileOptions()) == utc("2024-03-14 16:30")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-03-14", "2024-03-14 00:00"),
        ("20240314", "2024-03-14 00:00"),
        ("2024-03-14 24:00", "2024-03-15 00:00"),
        ("2024-03-14 12:05 AM", "2024-03-14 00:05"),
        ("2024-03-14 12:05 PM", "2024-03-14 12:05"),
        ("2024-03-14 4 PM", "2024-03-14 16:00"),
        ("2024-03-14 16:30:05,25", "2024-03-14 16:30:05.25"),
        ("2024-03-14 16:30:05:250", "2024-03-14 16:30:05.25"),
        ("16:30 Oct 14 2024", "2024-10-14 16:30"),
        ("31.12.99", "1999-12-31 00:00"),
        # Published dates of Nowruz, and the leap day before one.
        ("1399/01/01", "2020-03-20 00:00"),
        ("1400/01/01", "2021-03-21 00:00"),
        ("1403/12/30", "2025-03-20 00:00"),
        ("1404/01/01", "2025-03-21 00:00"),
        ("1404/07/01", "2025-09-23 00:00"),
    ],
)
def test_edges_of_the_clock_and_the_calendar(text, expected):
    assert parse_time(text, FileOptions()) == utc(expected)


@pytest.mark.parametrize(
    "text",
    [
        *("", "now", "08:00", "12", "2024-03", "2024-02-30", "2024-13-01", "2024-03-14 24:01"),
        *("2024-03-14 16:60", "2024-03-14 16:30 AM", "2024-03-14 16:30 IST", "2024-03-14 16"),
        *("0001-01-01", "1402/12/30", "1445/09/04", "1e400", "2024-03-14 16:30+25:00"),
    ],
)
def test_what_is_no_time(text):
    with pytest.raises(InputError, match="not a date and time"):
        parse_time(text, FileOptions())


def test_a_typed_time_follows_the_options():
    with pytest.raises(InputError, match="--date-order day-first"):
        parse_time("01/02/2024", FileOptions())
    assert parse_time("01/02/2024", FileOptions(date_order="month-first")) == utc("2024-01-02")
    india = FileOptions(timezone="Asia/Kolkata")
    assert parse_time("2024-03-14 22:00 IST", india) == utc("2024-03-14 16:30")
    berlin = FileOptions(timezone="Europe/Berlin")
    assert parse_time("2024-07-01 12:00", berlin) == utc("2024-07-01 10:00")
    assert parse_time("2024-07-01 12:00Z", berlin) == utc("2024-07-01 12:00")
    with pytest.raises(InputError, match="came twice"):
        parse_time("2024-10-27 02:30", berlin)
    with pytest.raises(InputError, match="does not exist"):
        parse_time("2024-03-31 02:30", berlin)


@settings(max_examples=60)
@given(st.datetimes(datetime(1971, 1, 1), datetime(2068, 1, 1)), st.integers(-720, 840))  # noqa: DTZ001
def test_iso_times_agree_with_the_standard_library(moment, minutes):
    text = f"{moment.isoformat()}{'+-'[minutes < 0]}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    expected = datetime.fromisoformat(text).timestamp()
    assert parse_time(text, FileOptions()) == pytest.approx(expected, abs=1e-6, rel=0)


@pytest.mark.parametrize("name", ["Europe/Berlin", "Australia/Lord_Howe", "Asia/Tehran"])
def test_a_year_of_wall_clock_times_agrees_with_zoneinfo(name):
    zone = ZoneInfo(name)
    walls = np.arange(utc("2021-01-01"), utc("2022-01-01"), 3540.0)
    moments = [datetime.fromtimestamp(wall, UTC).replace(tzinfo=zone) for wall in walls]
    for fold, found in enumerate(both_passes(walls, zone)):
        assert found.tolist() == [moment.replace(fold=fold).timestamp() for moment in moments]


def times_of(folder, texts, **options):
    return read(folder, "time;a\n" + "".join(f"{text};1\n" for text in texts), **options)[0]


def test_one_date_settles_the_order_for_all(tmp_path):
    assert times_of(tmp_path, ["01/02/2024", "13/02/2024"])[0] == utc("2024-02-01")
    assert times_of(tmp_path, ["01/02/2024", "02/13/2024"])[0] == utc("2024-01-02")


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["01/01/2024", "01/02/2024"], {}, "line 3: '01/02/2024' is ambiguous.*date_order under"),
        (["13/02/2024", "02/14/2024"], {}, "line 3: '02/14/2024' and '13/02/2024' on line 2"),
        (["02/14/2024"], {"date_order": "day-first"}, "line 2: .*set to day-first"),
        (["24/03/15", "24/03/16"], {}, "year first or last.*--date-order year-first"),
        (["15/03/24", "32/03/24"], {}, "--date-order"),
    ],
)
def test_an_order_without_proof_is_refused(tmp_path, texts, options, message):
    with pytest.raises(InputError, match=message):
        times_of(tmp_path, texts, **options)


def test_the_option_settles_the_order(tmp_path):
    orders = {"day-first": "2003-02-01", "month-first": "2003-01-02", "year-first": "2001-02-03"}
    for order, expected in orders.items():
        assert times_of(tmp_path, ["01/02/03"], date_order=order) == [utc(expected)]


def test_dots_mean_day_first_and_the_report_says_so(tmp_path):
    times, _, report = read(tmp_path, "time;a\n01.02.2024;1\n")
    assert times == [utc("2024-02-01")]
    assert "day.month.year" in report


@pytest.mark.parametrize(
    ("zone", "expected"),
    [
        *[("UTC", "12:00"), ("UTC + 01:00", "11:00"), ("GMT−05:00", "17:00")],
        *[("US/Eastern", "16:00"), ("America/Argentina/Salta", "15:00")],
    ],
)
def test_a_zone_in_the_heading_wins(tmp_path, zone, expected):
    content = f"Time ({zone}),a\n2024-07-01 12:00,1\n"
    assert read(tmp_path, content, timezone="Europe/Berlin")[0] == [utc(f"2024-07-01 {expected}")]


def test_a_zone_in_the_heading_that_is_not_understood_is_reported(tmp_path):
    assert "as UTC; if not" in read(tmp_path, "Time (UTC+5.5),a\n2024-07-01 12:00,1\n")[2]


def local(time):
    return datetime.fromtimestamp(time, BERLIN).strftime("%Y-%m-%d %H:%M")


@pytest.mark.parametrize("layout", ["wide", "by time", "by tag"])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("minutes", [10, 60, 90, 120])
def test_row_order_tells_the_passes_of_the_repeated_hour(
    tmp_path, monkeypatch, layout, direction, minutes
):
    monkeypatch.setattr("sidecut.agent.files.formats.delimited._BLOCK_CHARACTERS", 100)
    times = np.arange(utc("2024-10-26 22:00"), utc("2024-10-27 05:00"), minutes * 60).tolist()
    if layout == "wide":
        rows = ["time,a,b", *(f"{local(time)},{time},{time}" for time in times[::direction])]
    else:
        pairs = [(time, tag) for time in times[::direction] for tag in "ab"]
        pairs.sort(key=lambda pair: pair[1] if layout == "by tag" else "")
        rows = ["time,tag,value", *(f"{local(time)},{tag},{time}" for time, tag in pairs)]
    result = read(tmp_path, "\n".join(rows), timezone="Europe/Berlin")
    assert result == (times, {"a": times, "b": times}, "")


@pytest.mark.parametrize(
    "clocks",
    [
        ["01:30", "02:00", "02:30", "03:00"],
        ["01:30", "02:00", "02:00", "02:30", "02:30", "03:00"],
        ["02:30", "03:00", "02:00", "01:00", "02:00", "04:00", "02:30"],
    ],
    ids=["one pass only", "sorted by wall clock", "shuffled"],
)
def test_a_repeated_hour_that_order_does_not_settle(tmp_path, clocks):
    texts = [f"2024-10-27 {clock}" for clock in clocks]
    with pytest.raises(InputError, match=r"came twice in Europe/Berlin.*--repeated-hour"):
        times_of(tmp_path, texts, timezone="Europe/Berlin")
    first, second = utc("2024-10-27 00:30"), utc("2024-10-27 01:30")
    for choice, expected in {"first": {first}, "second": {second}, "skip": set()}.items():
        times = times_of(tmp_path, texts, timezone="Europe/Berlin", repeated_hour=choice)
        assert {first, second} & set(times) == expected


def test_a_time_in_the_missing_spring_hour_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 3: .*does not exist.*--timezone \+01:00"):
        times_of(tmp_path, ["2024-03-31 01:30", "2024-03-31 02:30"], timezone="Europe/Berlin")


def test_serials_with_few_decimals_land_on_their_seconds(tmp_path):
    serial = (date(2024, 3, 1) - date(1899, 12, 30)) / timedelta(days=1)
    texts = [f"{serial + second / 86400:.5f}".rstrip("0") for second in range(1, 200)]
    assert times_of(tmp_path, texts) == [utc("2024-03-01") + second for second in range(1, 200)]

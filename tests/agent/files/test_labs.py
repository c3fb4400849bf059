import math
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from sidecut.agent.errors import InputError
from sidecut.agent.files import limits
from sidecut.agent.files.labs import LabRow, lab_rows, read_labs
from sidecut.agent.files.options import FileOptions
from tests.agent.files.samples import save, utc

S1, R1, S2, R2 = "2024-03-01 08:00", "2024-03-01 10:00", "2024-03-13 22:00", "2024-03-14 00:30"
HEADER = "sampled_at,reported_at,property,value"
CLEAN = f"{HEADER}\n{S1},{R1},pen,85.5\n{S2},{R2},flash,<20\n"
EXPECTED = [("pen", 85.5, utc(S1), utc(R1), ""), ("flash", 20, utc(S2), utc(R2), "<")]


def read(folder, content, **options):
    rows, report = read_labs(save(folder, content), FileOptions(**options), ["pen", "flash"])
    return rows, "\n".join(report.lines())


def facts(rows):
    return [(r.property, r.value, r.sampled_at, r.reported_at, r.censored) for r in rows]


SAME = {
    "clean": CLEAN,
    "any order": f"Value,Property,Reported At,Sampled At\n< 20,FLASH,{R2},{S2}\n85.5,Pen,{R1},{S1}",
    "German": "Probenahme;Freigabe;Merkmal;Ergebnis\n01.03.2024 08:00;01.03.2024 10:00;pen;85,5\n"
    "13.03.2024 22:00;14.03.2024 00:30;flash;<20,0\n",
    "four time columns": "Sample date,Sample time,Report date,Report time,Test,Result\n"
    "3/1/24,8:00 AM,3/1/24,10:00 AM,pen,85.5\n3/13/24,10:00 PM,3/14/24,12:30 AM,flash,<20\n",
    "clocks in another order": "Sample date,Report date,Report time,Sample time,pen,flash\n"
    "3/1/24,3/1/24,10:00,8:00,85.5,\n3/13/24,3/14/24,0:30,22:00,,<20\n",
    "sample received": f"Date,Sample received,Reported,pen,flash\n{S1},{R1},{R1},85.5,\n"
    f"{S2},{R2},{R2},,<20\n",
    "wide with a qualifier": f"Sampled,Reported,Pen,Flash qualifier,Flash\n{S1},{R1},85.5,,\n"
    f"{S2},{R2},,<,20\n",
    "LIMS": "Sample,Date Sampled,Received,Date Authorised,Analysis,Component,Qualifier,Result\n"
    f"45001,{S1},{S1},{R1},D5,pen,,85.5\n45002,{S2},{S2},{R2},D92,flash,<,20\n",
    "wide": f"Sampled,Reported,Pen (0.1 mm),Flash\n{S1},{R1},85.5,\n{S2},{R2},-,<20\n",
    "odd headings": f"sampled_at,reported_at,Was,Wieviel\n{S1},{R1},pen,85.5\n{S2},{R2},flash,<20",
    "title and total": f"Lab report\nParameter,Value\nUnit,Vacuum\n\n{CLEAN}Total,,,105.5\n",
    "others' rows": CLEAN + f"never,,colour,3\n{S1},{R1},odour,mild\n",
    "no results yet": CLEAN + f"{S2},,pen,pending\n{S1},,flash,\n",
}


@pytest.mark.parametrize("name", SAME)
def test_a_variant_reads_as_the_clean_file(tmp_path, name):
    assert facts(read(tmp_path, SAME[name])[0]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + f"{S2},{R2},pen,about 85\n", "line 4: 'about 85' in 'value'.*--missing"),
        (CLEAN + f"Monday,{R2},pen,85\n", "line 4: 'Monday' in 'sampled_at'"),
        (CLEAN + f",{R2},pen,85\n", "line 4: the row has a value but no time"),
        (CLEAN + f"{S2},later,pen,85\n", "line 4: 'later' in 'reported_at'"),
        (CLEAN + f"{S2},{R1},pen,85\n", "line 4: reported at .* before it was sampled"),
        (f"{HEADER}\n{S1},{R1},penn,85\n", r"no known property.*did you mean 'pen'"),
        (f"reported_at,property,value\n{R1},pen,85\n", "--columns sampled_at=NAME"),
        (f"sampled_at,value\n{S1},85\n", "no known property.*--columns"),
        (f"time,test,value\n{S1},pen (25C),1\n{S1},pen (5C),2\n", "both .* could be the property"),
    ],
)
def test_what_cannot_be_trusted_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_without_a_reporting_time(tmp_path):
    rows, _ = read(tmp_path, f"Date,Sample ID,Pen\n{S1},007,85\n")
    assert rows == [LabRow("pen", 85, utc(S1), None, sample_id="007", line=2)]
    assert read(tmp_path, f"{HEADER}\n{S1},,pen,85\n")[0][0].reported_at is None


def test_a_report_dated_by_its_day_is_not_known_before_the_sample(tmp_path):
    rows, _ = read(tmp_path, f"{HEADER}\n{S1},2024-03-01,pen,85\n")
    assert rows[0].reported_at == utc("2024-03-02")


def test_a_report_in_the_repeated_hour_takes_the_later_pass(tmp_path):
    content = f"{HEADER}\n2024-10-27 00:00,2024-10-27 02:30,pen,85\n"
    rows, _ = read(tmp_path, content, timezone="Europe/Berlin")
    assert rows[0].reported_at == utc("2024-10-27 01:30")


def test_statuses(tmp_path):
    cells = ["85,Approved", "86,Cancelled", ",withdrawn", "Withdrawn,", "87,Preliminary", "88,Odd"]
    lines = "".join(f"2024-03-0{day},pen,{cell}\n" for day, cell in enumerate(cells, 1))
    rows, report = read(tmp_path, "date,property,value,status\n" + lines)
    assert [(row.line, row.withdrawn) for row in rows] == [
        *[(2, False), (3, True), (4, True), (5, True), (7, False)]
    ]
    assert rows[1].value == 86
    assert math.isnan(rows[2].value)
    assert "skipped 1 result with the status 'Preliminary' (line 6)" in report
    assert "'Odd' as valid" in report


def test_a_wide_file_may_give_each_property_its_own_status(tmp_path):
    rows, _ = read(tmp_path, f"Sampled,Pen,Pen status,Flash\n{S1},85,rejected,230\n")
    assert [(row.property, row.withdrawn) for row in rows] == [("flash", False), ("pen", True)]


def test_report_columns_that_start_empty_are_still_read(tmp_path):
    content = "Sampled,Result date,Result time,pen\n" + f"{S1},,,85\n" * 60
    rows, _ = read(tmp_path, content + f"{S2},2024-03-14,00:30,86\n")
    assert rows[-1].reported_at == utc(R2)


def test_a_correction_comes_after_the_result_in_any_row_order(tmp_path):
    rows, _ = read(tmp_path, f"{HEADER}\n{S1},{R2},pen,58\n{S1},{R1},pen,85\n")
    assert [row.value for row in rows] == [85, 58]


def test_unknown_properties_are_reported_with_near_misses(tmp_path):
    report = read(tmp_path, CLEAN + f"{S1},{R1},flsh,1\n{S2},{R2},flsh,2\n")[1]
    assert (
        "2 rows of the unknown property 'flsh' (did you mean 'flash'?) (first on line 4)" in report
    )


@pytest.mark.parametrize(("headings", "name"), [("test,value", "pen,"), ("Pen (0.1 mm)", "")])
def test_sample_points_can_be_told_apart(tmp_path, headings, name):
    content = f"time,Sample point,{headings}\n{S1},Feed,{name}300\n{S2},Bottoms,{name}85\n"
    assert "'pen' mixes 'feed', 'bottoms'" in read(tmp_path, content)[1]
    rows, _ = read(tmp_path, content, columns={"pen": "Bottoms/pen"})
    assert [row.value for row in rows] == [85]
    rows, _ = read(tmp_path, content, columns={"pen": "Bottoms/pen", "flash": "Feed/pen"})
    assert [(row.property, row.value) for row in rows] == [("flash", 300), ("pen", 85)]


@pytest.mark.parametrize(
    "content",
    [
        "Sample date,Report date,Sample time,pen\n2024-03-01,2024-03-02,08:00,85\n",
        "Date,Report time,Sample time,pen\n2024-03-01,10:00,08:00,85\n",
    ],
)
def test_a_time_of_day_goes_with_the_event_that_it_names(tmp_path, content):
    assert read(tmp_path, content)[0][0].sampled_at == utc(S1)


def test_the_status_of_the_test_goes_before_that_of_the_sample(tmp_path):
    content = f"time,pen,Sample status,Test status\n{S1},85,Done,Void\n{S2},86,Done,Not approved\n"
    assert [row.withdrawn for row in read(tmp_path, content)[0]] == [True]


def test_options_map_columns_and_properties(tmp_path):
    content = f"X,Y,Was,Nr,Zahl\n{R1},{S1},Penetration 25 °C,7,85.5\n"
    mapping = {"sampled_at": "y", "reported_at": "x", "value": "Zahl", "pen": "penetration 25 °c"}
    assert facts(read(tmp_path, content, columns=mapping)[0]) == EXPECTED[:1]


def test_a_header_alone_is_no_error(tmp_path):
    assert read(tmp_path, HEADER) == ([], "found no results")


def test_too_many_results(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LAB_RESULTS", 1)
    with pytest.raises(InputError, match="limit of 1 results"):
        read(tmp_path, CLEAN)


def test_rows_of_a_query():
    header = ["SAMPLED_AT", "reported_at", "property", "value", "sample_id", "withdrawn"]
    given = [
        (
            datetime.fromisoformat(S1),
            datetime(2024, 3, 1, 10, tzinfo=UTC),
            "pen",
            Decimal("1.234"),
            7,
            0,
        ),
        (date(2024, 3, 2), None, "flash", ">300", None, True),
        (utc(S2), None, "pen", None, None, None),
    ]
    options = FileOptions(timezone="+01:00", decimal="comma")
    rows, _ = lab_rows(header, given, options, ["pen", "flash"], "the LIMS query")
    assert rows == [
        LabRow("pen", 1.234, utc("2024-03-01 07:00"), utc(R1), "", "7", False, 1),
        LabRow("flash", 300, utc("2024-03-01 23:00"), None, ">", "", True, 2),
    ]
    assert lab_rows(header, [], options, ["pen"], "the LIMS query")[0] == []
    with pytest.raises(InputError, match="the LIMS query, row 1: 'x'"):
        lab_rows(header, [("x", None, "pen", 1, 1, 0)], options, ["pen"], "the LIMS query")

import csv
import io
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.errors import InputError
from sidecut.agent.files import limits
from sidecut.agent.files.history import HistoryFile
from sidecut.agent.files.options import FileOptions
from tests.agent.files.samples import read, save, utc

T0, T1, T2 = "2024-02-20 06:00", "2024-03-01 08:00", "2024-03-14 16:30"
CLEAN = f"time,a,b\n{T1},1234.5,-2\n{T2},3.25,\n"
EXPECTED = ([utc(T1), utc(T2)], {"a": [1234.5, 3.25], "b": [-2, None]})
ROWS = CLEAN.partition("\n")[2]

SAME = {
    "CR only": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "padded": CLEAN.replace(",", " ,  "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "delimiter after data only": "time,a,b\n" + ROWS.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": f",time,,a,b\n,{T1},,1234.5,-2\n,{T2},,3.25,\n",
    "pandas index": f",time,a,b\n0,{T1},1234.5,-2\n1,{T2},3.25,\n",
    "newest first": f"time,a,b\n{T2},3.25,\n{T1},1234.5,-2\n",
    "reversed columns": f"b,a,time\n-2,1234.5,{T1}\n,3.25,{T2}\n",
    "German": "sep=;\nZeit;a;b\n01.03.2024 08:00;1.234,5;-2\n14.03.2024 16:30;3,25;#NV\n",
    "French": "Date;Heure;a;b\n01/03/2024;8h00;1\u202f234,5;−2\n14/03/2024;16h30;3,25;-\n",
    "Italian": "Data;Ora;a;b\n01/03/2024;08.00.00;1234,5;-2\n14/03/2024;16.30.00;3,25;n.d.\n",
    "Swiss": "Datum;Uhrzeit;a;b\n1.3.24;08:00;1’234.5;-2\n14.3.24;16:30;3.25;\n",
    "Persian": "تاریخ,ساعت,a,b\n۱۴۰۲/۱۲/۱۱,۰۸:۰۰,۱٬۲۳۴٫۵,۲-\n۱۴۰۲/۱۲/۲۴,۰۴:۳۰ ب.ظ,۳/۲۵,\n",
    "US": 'Timestamp,a,b\n3/1/2024 8:00 AM,"1,234.50",-2\n3/14/2024 4:30 PM,3.25,#N/A\n',
    "time before date": "Time,Date,a,b\n08:00,2024-03-01,1234.5,-2\n16:30,2024-03-14,3.25,\n",
    "serial and fraction": "Date,Time,a,b\n45352,0.333333,1234.5,-2\n45365,0.6875,3.25,\n",
    "serial with comma": "time;a;b\n45352,33333;1234,5;-2\n45365,6875;3,25;\n",
    "clock of any name": "Tag,Wann,a,b\n2024-03-01,8:00,1234.5,-2\n2024-03-14,16:30,3.25,\n",
    "Access clock": "Date,Time,a,b\n2024-03-01,1899-12-30 08:00,1234.5,-2\n"
    "2024-03-14,1899-12-30 16:30,3.25,\n",
    "AM/PM column": "Date,Time,,a,b\n3/1/2024,8:00,AM,1234.5,-2\n3/14/2024,4:30,PM,3.25,\n",
    "AM/PM before the clock": "Date,AM/PM,Time,a,b\n3/1/2024,AM,8:00,1234.5,-2\n"
    "3/14/2024,PM,4:30,3.25,\n",
    "offset column": "time,offset,a,b\n2024-03-01 09:00,+01:00,1234.5,-2\n"
    "2024-03-14 12:30,-04:00,3.25,3.4028235E+38\n",
    "AM/PM column and header twice": "Date,Time,AM/PM,a,b\n3/1/2024,8:00,AM,1234.5,-2\n"
    "Date,Time,AM/PM,a,b\n3/14/2024,4:30,PM,3.25,\n",
    "offset column and footer": "time,offset,a,b\n2024-03-01 09:00,+01:00,1234.5,-2\n"
    "2024-03-14 12:30,-04:00,3.25,\nAverage,,618.875,-2\n",
    "dotted clock and header twice": "Data;Ora;a;b\n01/03/2024;08.00.00;1234,5;-2\n"
    "Data;Ora;a;b\n14/03/2024;16.30.00;3,25;\n",
    "clock named for another event": "Report date,Sample time,a,b\n2024-03-01,8:00,1234.5,-2\n"
    "2024-03-14,16:30,3.25,\n",
    "a tag's date at the end": f"time,a,b,b sample time\n{T1},1234.5,-2,{T0}\n{T2},3.25,,{T0}\n",
    "unnamed date at the end": f"time,a,b,\n{T1},1234.5,-2,{T0}\n{T2},3.25,,{T0}\n",
    "date before an empty column": f"time,a,Saved,,b\n{T1},1234.5,{T0},,-2\n{T2},3.25,{T0},,\n",
    "local time at the end": f",Time (UTC),a,b,Time (local)\n0,{T1},1234.5,-2,2024-03-01 09:00\n"
    f"1,{T2},3.25,,2024-03-14 17:30\n",
    "epoch": f"time,a,b\n{utc(T1):.0f},1234.5,-2\n{utc(T2):.0f},3.25,\n",
    "PI": "Tag\ta\tb\nDescription\tHeater, outlet\tFeed\nUnits\t°C\t1\n"
    "01-Mar-24 08:00:00\t1234.5\t-2\n14-Mar-24 16:30:00\t3.25\t[-11059] No Good Data\n",
    "details above": "Unit 3; daily export\nFrom:,2024-03-01 00:00\nRows,2\nBy,Shift A\n\n" + CLEAN,
    "groups above": ",Heater,Column\n" + CLEAN,
    "names above the time heading": ",a,b\nTimestamp,degC,bar\n" + ROWS,
    "units below": "time,a,b\n,0.1 mm,t/h\n" + ROWS,
    "footer": CLEAN + "Average,618.875,-2\nExported 20/12/2024 by PI\nLines:,2\n2 rows",
    "header twice": f"time,a,b\n{T1},1234.5,-2\n\ufefftime,a,b\n{T2},3.25,\n",
    "row twice": CLEAN + f"{T1},1234.5,-2\n",
    "one time in two rows": f"time,a,b\n{T1},1234.5,\n{T2},3.25,\n{T1},,-2\n",
    "column twice": f"time,a,b,a\n{T1},1234.5,-2,1234.5\n{T2},,,3.25\n",
    "unusual time heading": "Wann,a,b\n" + ROWS,
    "local beside UTC": f"Local time,Time UTC,a,b\n2024-03-01 09:00,{T1},1234.5,-2\n"
    f"2024-03-14 17:30,{T2},3.25,\n",
    "long": f"Tag,Time,Value\na,{T1},1234.5\na,{T2},3.25\nb,{T1},-2\nb,{T2},I/O Timeout\n",
    "long with words": f"time,tag,value,quality\n{T1},a,1234.5,Good\n{T1},b,-2,GOOD\n"
    f"{T2},a,3.25,Good (Local Override)\n{T2},b,0,Bad_NotConnected\n",
    "long with DA codes": f"time,tag,value,quality\n{T2},b,0,0\n{T1},a,1234.5,192\n"
    f"{T1},b,-2,216\n{T2},a,3.25,192\n",
    "IP.21": f"NAME,TS,VALUE,STATUS\na,{T1},1234.5,0\nb,{T1},-2,0\na,{T2},3.25,0\nb,{T2},0,2\n",
    "PHD": f"Tag Name,Timestamp,Value,Confidence\na,{T1},1234.5,100\nb,{T1},-2,100\n"
    f"a,{T2},3.25,100\nb,{T2},0,0\n",
    "status beside each tag": f"time,a,a Status,b,b Status\n{T1},1234.5,Good,-2,Good\n"
    f"{T2},3.25,Good,0,Bad\n",
    "status in brackets": f"time,a,b,b (Status)\n{T1},1234.5,-2,Good\n{T2},3.25,0,Bad\n",
    "status named first": f"time,a,b,Status b\n{T1},1234.5,-2,Good\n{T2},3.25,0,Bad\n",
    "statuses first": f"time,Status,a,Status,b\n{T1},Good,1234.5,Good,-2\n{T2},Good,3.25,Bad,0\n",
    "bare statuses": f"time,a,Status,b,Status\n{T1},1234.5,192,-2,192\n{T2},3.25,192,0,0\n",
    "times for each tag": f"Time,a,Time,b\n{T2},3.25,{T1},-2\n{T1},1234.5,,\n",
    "named times for each": f"a Time,a Value,b Time,b Value\n{T2},3.25,{T1},-2\n{T1},1234.5,,\n",
    "times after each tag": f"a,a time,b,b time\n3.25,{T2},-2,{T1}\n1234.5,{T1},,\n",
    "times after each tag, and a comment": f"a,a time,b,b time,Note\n3.25,{T2},-2,{T1},2nd\n"
    f"1234.5,{T1},,,\n",
    "DataLink": f"a,,b,\n{T2},3.25,{T1},-2\n{T1},1234.5,,\n",
    "DataLink with headings": f"a,,,b,,\nTime,Value,Status,Time,Value,Status\n"
    f"{T1},1234.5,Good,{T1},-2,Good\n{T2},3.25,Good,{T2},0,Bad\n",
}


@pytest.mark.parametrize("tags", [("a", "b"), None])
@pytest.mark.parametrize("name", SAME)
def test_a_variant_reads_as_the_clean_file(tmp_path, name, tags):
    assert read(tmp_path, SAME[name], tags)[:2] == EXPECTED


def test_a_clean_file_has_nothing_to_report(tmp_path):
    assert read(tmp_path, CLEAN) == (*EXPECTED, "")


REFUSED = {
    "bad time": (CLEAN + "yesterday,1,2\n", "line 4: 'yesterday' in 'time' is not a date"),
    "bad first time": ("time,a,b\nsoon,1,2\n" + ROWS, "line 2: 'soon'"),
    "no time": (CLEAN + ",1,2\n", "line 4: the row has a value but no time"),
    "no such day": (CLEAN + "2023-02-29 08:00,1,2\n", "line 4: '2023-02-29 08:00'"),
    "counter for time": ("time,a,b\n0,1,2\n60,1,2\n", "line 2: '0' in 'time' is not a date"),
    "hour for time": ("Date,Hour,a\n2024-03-01,8,1\n", "line 2: '2024-03-01 8'"),
    "no dates": ("Time,a,b\n08:00,1,2\n", "no column holds dates"),
    "no time column": ("a,b\n1,2\n", "no column for time.*--columns time=NAME"),
    "two time columns": (f"From,To,a\n{T1},{T2},1\n", "any of 'From', 'To' could be time"),
    "a tag's date among the tags": (
        f"time,a,a time,b\n{T1},1,{T0},2\n",
        "which of 'time', 'a time' dates which values.*--columns time=NAME",
    ),
    "tags on both sides": (f"a,Time,x,Time,b\n1,{T1},2,{T2},3\n", "dates which values"),
    "no header": (ROWS, "no row of column names"),
    "no rows": ("time,a,b\n", "no rows of data"),
    "cut off": (CLEAN + "2024-03-15 08:00,12", "line 4: .*cut off"),
    "cut off in the time": (CLEAN + "2024-03-1", "line 4: .*cut off"),
    "cut off in quotes": (CLEAN + '"2024-03-15","1","12', "line 4: .*cut off"),
    "open quote": (f'time,a,b\n{T1},"1,2\n{T2},3,4\n', "line 2: a quote opens"),
    "two open quotes": (f'time,a,c\n{T1},1,"x\n{T2},3,"y\n', "line 2: a quote opens"),
    "bare decimal commas": (f"time,a,b\n{T1},1,5,2,5\n", "line 2: 5 cells.*need quotes"),
    "damaged number": (CLEAN + "2024-03-15,1.2.3,2\n", "line 4: '1.2.3' in 'a'.*--missing"),
    "underscore": (CLEAN + "2024-03-15,1_000,2\n", "'1_000' in 'a' is not a number"),
    "two columns differ": (f"time,a,A\n{T1},1,2\n", "two columns are named 'a'"),
    "two series alike": (f"time,a (PV),a (SP)\n{T1},1,2\n", r"both 'a \(PV\)' and 'a \(SP\)'"),
    "second header": (CLEAN + "time,b,a\n2024-03-15,1,2\n", "line 4: a second header"),
    "second long header": (
        f"time,tag,value\n{T1},a,1\n{T2},a,1\ntag,time,value\nb,{T1},2\n",
        "line 4: a second header",
    ),
    "no known tag": (f"time,x,y\n{T1},1,2\n", "no known tag.*'x', 'y'.*--columns OURS=THEIRS"),
    "no known tag, long": (f"time,tag,value\n{T1},x,2\n", "no known tag.*'x'"),
    "unknown quality": (f"time,tag,value,status\n{T1},a,1,Q7\n", "'Q7'.*--good-quality"),
    "quality 1": (f"time,tag,value,quality\n{T1},a,1,1\n", "'1'.*good_quality under"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_trusted_is_refused_with_its_cause(tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=f"export.csv.*{message}"):
        read(tmp_path, content)


def test_names_match_in_any_case_and_with_units_and_others_are_reported(tmp_path):
    content = f"TIME,Heater Outlet [°C],FEED,presure,note\n{T1},1,2,3,ok\n"
    _, columns, report = read(tmp_path, content, ["heater_outlet", "feed", "pressure"])
    assert columns == {"heater_outlet": [1], "feed": [2]}
    assert "'presure' (did you mean 'pressure'?)" in report
    assert "skipped the column 'note'" in report


@pytest.mark.parametrize(
    "layout", ["time,{0},{1}\n{2},1,2", "time,tag,value\n{2},{0},1\n{2},{1},2"]
)
@pytest.mark.parametrize(
    ("far", "near", "mapping", "beside"),
    [("a (SP)", "a", {}, {"a (SP)": [1]}), ("a", "TI1", {"a": "TI1"}, {})],
)
def test_a_closer_name_shuts_out_a_similar_one(tmp_path, layout, far, near, mapping, beside):
    content = layout.format(far, near, T1)
    assert read(tmp_path, content, columns=mapping)[1] == {"a": [2]}
    assert read(tmp_path, content, others=True, columns=mapping)[1] == {"a": [2], **beside}


def test_a_far_fetched_match_in_a_long_file_is_reported(tmp_path):
    assert read(tmp_path, f"time,tag,value\n{T1},a (SP),1\n")[2] == "read 'a (SP)' as 'a'"


def test_a_tag_that_holds_dates_does_not_date_others(tmp_path):
    content = f"time,a,sampled,b\n{T1},1,{T0},2\n"
    times, columns, report = read(tmp_path, content, ["a", "sampled", "b"])
    assert (times, columns) == ([utc(T1)], {"a": [1], "b": [2]})
    assert report == "skipped the column 'sampled'"


def test_a_duration_is_no_time_of_day_and_an_odd_heading_is_reported(tmp_path):
    assert read(tmp_path, "Date,a,Duration\n2024-03-01,1,01:30\n")[0] == [utc("2024-03-01")]
    assert "'Wann' as the time of day" in read(tmp_path, "Date,Wann,a\n2024-03-01,8:00,1\n")[2]


@pytest.mark.parametrize("name", ["TI1.PV", "TI1.Value"])
def test_a_status_beside_a_value_of_the_same_block(tmp_path, name):
    content = f"time,{name},TI1.Status\n{T1},1,Good\n{T2},0,Bad\n"
    assert read(tmp_path, content, columns={"a": name})[1] == {"a": [1, None]}


def test_tags_may_be_called_like_columns(tmp_path):
    tags = ["value", "name", "status", "day"]
    columns = read(tmp_path, f"time,value,name,status,day\n{T1},1,2,3,4\n", tags)[1]
    assert columns == {"value": [1], "name": [2], "status": [3], "day": [4]}


def test_tags_of_a_long_file_may_be_numbers(tmp_path):
    content = f"time,tag,value\n{T1},101,1\n{T1},102,2\n"
    assert read(tmp_path, content, None)[1] == {"101": [1], "102": [2]}


def test_a_tag_with_time_in_its_name_stays_a_tag(tmp_path):
    columns = read(tmp_path, "date,Run time,Downtime\n2024-03-01,45000,0.5\n", None)[1]
    assert columns == {"Run time": [45000], "Downtime": [0.5]}


@pytest.mark.parametrize("tags", [["a"], None])
def test_options_map_columns_and_tags(tmp_path, tags):
    content = f"Von,Bis,Was,Nr,Menge\n{T1},{T2},TI101.PV,7,1.5\n"
    mapping = {"time": "bis", "tag": "Was", "value": "Menge", "a": "ti101.pv"}
    assert read(tmp_path, content, tags, columns=mapping)[:2] == ([utc(T2)], {"a": [1.5]})


@pytest.mark.parametrize(("good", "bad"), [("1", "0"), ("1", "-1"), ("1.0", "0.0"), ("0x1", "2")])
def test_good_quality_settles_unknown_codes(tmp_path, good, bad):
    content = f"time,tag,value,quality\n{T1},a,1,{good}\n{T2},a,2,{bad}\n"
    assert read(tmp_path, content, good_quality=[1])[1] == {"a": [1, None]}


def test_words_are_missing_and_counted(tmp_path):
    words = ["Bad", "Bad", "-", "NaN", "inf", "-1.#IND", "<5", "-9999.0"]
    rows = "".join(f"2024-03-{day:02},{word}\n" for day, word in enumerate([*words, "7"], 1))
    _, columns, report = read(tmp_path, "time,a\n" + rows, missing=[-9999])
    assert columns == {"a": [None] * 8 + [7]}
    assert "skipped 2 values given as 'Bad' (first on line 2)" in report


def test_a_mark_for_no_value_keeps_its_sign(tmp_path):
    content = f"time,a\n{T1},'999.9\n{T2},'-999.9\n"
    assert read(tmp_path, content, missing=[-999.9])[1] == {"a": [999.9, None]}


def test_off_is_zero_for_a_switch_but_missing_among_measurements(tmp_path):
    wide = f"time,a,b\n{T1},OFF,Off\n{T2},True,3.5\n"
    long = f"time,tag,value\n{T1},a,OFF\n{T1},b,Off\n{T2},a,True\n{T2},b,3.5\n"
    assert read(tmp_path, wide)[1] == read(tmp_path, long)[1] == {"a": [0, 1], "b": [None, 3.5]}


def test_of_two_values_for_one_time_the_first_stands_and_is_reported(tmp_path):
    _, columns, report = read(tmp_path, f"time,a\n{T1},1\n{T1},2\n")
    assert columns == {"a": [1]}
    assert "'a' has different values at 2024-03-01T08:00:00Z" in report


def test_lines_are_counted_across_quoted_line_breaks(tmp_path):
    content = f'time,a,note\n{T1},1,"checked,\nsee 01.03.2024"\nnever,2,\n'
    with pytest.raises(InputError, match="line 4: 'never'"):
        read(tmp_path, content)


def test_a_short_row_is_reported(tmp_path):
    _, columns, report = read(tmp_path, f"time,a,b\n{T1},1\n{T2},3,4\n")
    assert columns == {"a": [1, 3], "b": [None, 4]}
    assert "short row (line 2)" in report


def test_evidence_at_the_end_decides_the_first_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr("sidecut.agent.files.formats.delimited._BLOCK_CHARACTERS", 200)
    rows = "".join(f"02/03/2024 08:{minute:02};1.234\n" for minute in range(60))
    path = save(tmp_path, f"time;a\n{rows}02/13/2024 08:00;0,5\n")
    file = HistoryFile(path, FileOptions())
    chunks = list(file.chunks())
    assert len(chunks) > 5
    assert (chunks[0][0][0], chunks[0][2][0, 0]) == (utc("2024-02-03 08:00"), 1234)
    assert sum(len(times) for times, _, _ in file.chunks()) == 61


def test_reading_whole_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "HELD_VALUES", 3)
    with pytest.raises(InputError, match="limit of 3"):
        read(tmp_path, CLEAN)


@settings(max_examples=40)
@given(
    data=st.dictionaries(
        st.integers(10**9, 2 * 10**9),
        st.tuples(*[st.none() | st.floats(-1e9, 1e9)] * 2),
        min_size=1,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    spelling=st.sampled_from(["%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d-%b-%y %H:%M:%S"]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    long=st.booleans(),
)
def test_any_export_is_read_rightly_or_refused_as_ambiguous(
    tmp_path_factory, data, delimiter, mark, spelling, encoding, long
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerows([["Kolonne 3 °C"], ["time", "tag", "value"] if long else ["time", "a", "b"]])
    for time, values in data.items():
        stamp = datetime.fromtimestamp(time, UTC).strftime(spelling)
        a, b = ("Bad" if value is None else repr(value).replace(".", mark) for value in values)
        writer.writerows([[stamp, "a", a], [stamp, "b", b]] if long else [[stamp, a, b]])
    folder = tmp_path_factory.getbasetemp()
    try:
        times, columns, _ = read(folder, text.getvalue().encode(encoding))
    except InputError as error:
        assert "--date-order" in str(error) or "--decimal" in str(error)
        order = "month-first" if spelling.startswith("%m") else "day-first"
        options = {"date_order": order, "decimal": "point" if mark == "." else "comma"}
        times, columns, _ = read(folder, text.getvalue().encode(encoding), **options)
    assert times == sorted(data)
    assert list(zip(columns["a"], columns["b"], strict=True)) == [data[time] for time in times]


@settings(max_examples=100)
@given(
    st.sampled_from(list(SAME.values())), st.integers(0, 99), st.text(max_size=3), st.integers(0, 9)
)
def test_damage_never_crashes(tmp_path_factory, content, percent, inserted, removed):
    at = len(content) * percent // 100
    try:
        times, _, _ = read(
            tmp_path_factory.getbasetemp(), content[:at] + inserted + content[at + removed :]
        )
    except InputError as error:
        assert "export.csv" in str(error)
    else:
        assert (np.diff(times) > 0).all()

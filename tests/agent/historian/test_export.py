import csv
import io
import math
import re
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from python_calamine import CalamineWorkbook

from sidecut.agent.errors import InputError
from sidecut.agent.historian.export import formats as sheets
from sidecut.agent.historian.export import views as export
from sidecut.agent.historian.export.formats import WRITERS, Sheet, defused, restored
from sidecut.agent.historian.export.views import VIEWS, history_sheet, view_sheet
from sidecut.agent.historian.readings.rollups import roll_up
from sidecut.agent.historian.records import Event, LabEntry, ModelVersion, WriteAttempt
from tests.agent.historian.support import DAY, START, load, record

FORMULA = '=SUM(1,2);@A1\n+"ü"'
SHEET = Sheet(
    "events",
    [("time", "time"), ("-tag", "number"), ("count", "integer"), ("message", "text")],
    lambda: [[(START + 0.25, -(0.1 + 0.2), 3, FORMULA)], [], [(START, None, None, None)]],
)


def written(sheet, form):
    out = io.BytesIO()
    WRITERS[form](sheet, out)
    return io.BytesIO(out.getvalue())


def rows_of(sheet):
    return [list(row) for piece in sheet.pieces() for row in piece]


def test_csv_defuses_text_and_leaves_numbers_alone():
    assert list(csv.reader(io.TextIOWrapper(written(SHEET, "csv"), "utf-8-sig", newline=""))) == [
        ["time", "'-tag", "count", "message"],
        ["2025-03-01T00:00:00.250Z", "-0.30000000000000004", "3", "'=SUM(1,2);'@A1\n'+\"ü\""],
        ["2025-03-01T00:00:00Z", "", "", ""],
    ]


@given(st.text("=+-@;\t\r\n '\"a", max_size=8))
def test_no_cell_begins_a_formula_whatever_the_list_separator(text):
    for cell in re.split("[;\t\r\n]", defused(text)):
        assert not cell.lstrip(' "').startswith(tuple("=+-@"))
    if not text.startswith(("\t", "\r")):
        assert restored(defused(text)) == text


def test_xlsx_has_dates_exact_numbers_and_no_formula():
    book = written(SHEET, "xlsx")
    assert b"<f>" not in zipfile.ZipFile(book).read("xl/worksheets/sheet1.xml")
    book.seek(0)
    heading, first, _ = CalamineWorkbook.from_filelike(book).get_sheet_by_index(0).to_python()
    assert heading == ["time (UTC)", "-tag", "count", "message"]
    assert first[0].replace(tzinfo=UTC).timestamp() == START + 0.25
    assert first[1:] == [-(0.1 + 0.2), 3, FORMULA]


def test_markup_in_an_xlsx_cell_stays_text():
    text = "<r><t>a & b</t></r>"
    book = written(Sheet("events", [(text, "text")], lambda: [[(text,)]]), "xlsx")
    rows = CalamineWorkbook.from_filelike(book).get_sheet_by_index(0).to_python()
    assert [row[0].strip() for row in rows] == [text, text]


def test_xlsx_refuses_more_rows_than_a_worksheet_holds(monkeypatch):
    monkeypatch.setattr(sheets, "XLSX_ROWS", 1)
    with pytest.raises(InputError, match=r"1 rows.*\.csv"):
        written(SHEET, "xlsx")


def test_parquet_is_typed():
    parquet = pytest.importorskip("pyarrow.parquet")
    assert parquet.read_table(written(SHEET, "parquet")).to_pydict() == {
        "time": [datetime.fromtimestamp(START + offset, UTC) for offset in (0.25, 0)],
        "-tag": [-(0.1 + 0.2), None],
        "count": [3, None],
        "message": [FORMULA, None],
    }


def test_tags_of_different_rates_are_merged_piece_by_piece(historian, monkeypatch):
    monkeypatch.setattr(export, "_CELLS_A_PIECE", 1)
    seconds = np.arange(400.0)
    steps = {"slow": 7, "fast": 2, "other": 3}
    for tag, step in steps.items():
        load(historian, START + seconds[::step], **{tag: seconds[::step]})
    sheet = history_sheet(historian, list(steps), START + 2, START + 396)
    assert max(len(piece) for piece in sheet.pieces()) == 50
    assert rows_of(sheet) == [
        [START + second, *(None if second % step else second for step in steps.values())]
        for second in range(2, 396)
        if any(second % step == 0 for step in steps.values())
    ]
    with pytest.raises(InputError, match="did you mean 'slow'"):
        history_sheet(historian, ["slw"])


def test_every_view_is_exported_and_filtered(historian, recorder):
    assert rows_of(history_sheet(historian)) == []
    record(recorder, START, 2, x=1.5)
    recorder.event(Event(START, "info", "x", "hello"))
    recorder.writes([WriteAttempt(START, "x", "pi", math.inf, None, "blocked")])
    recorder.lab(LabEntry("x", 85, START, START, "tag"))
    historian.models.add(ModelVersion("x", "", START, "lab", "active"), b"")
    recorder.flush().result(60)
    roll_up(historian.database, START + DAY)
    for view in VIEWS:
        sheet = view_sheet(historian, view, ["x"], START)
        assert [WRITERS[form](sheet, io.BytesIO()) for form in ("csv", "xlsx")] == [1, 1]
        assert rows_of(view_sheet(historian, view, end=START)) == []
    assert rows_of(view_sheet(historian, "readings")) == [[START, "x", 1.5, "bad"]]
    assert rows_of(history_sheet(historian)) == [[START, None]]

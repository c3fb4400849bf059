from datetime import date, datetime, time

import pytest
import xlsxwriter

from sidecut.agent.errors import InputError
from sidecut.agent.files import limits
from tests.agent.files.samples import read_path, save, utc, workbook

MOMENT = datetime.fromisoformat("2024-03-01 08:00:01")
TABLE = [["time", "a", "b"], [MOMENT, 1.234, True]]
EXPECTED = ([utc("2024-03-01 08:00:01")], {"a": [1.234], "b": [1]})


@pytest.mark.parametrize("from_1904", [False, True])
def test_date_cells_and_bare_serials(tmp_path, from_1904):
    path = workbook(tmp_path, {"Data": TABLE}, date_1904=from_1904)
    assert read_path(path)[:2] == EXPECTED
    serial = 45352 - 1462 * from_1904 + 28801 / 86400
    path = workbook(tmp_path, {"Data": [TABLE[0], [serial, 1.234, True]]}, date_1904=from_1904)
    assert read_path(path)[:2] == EXPECTED


def test_date_and_time_cells_side_by_side(tmp_path):
    rows = [["Date", "Time", "a", "b"], [date(2024, 3, 1), time(8, 0, 1), 1.234, True]]
    assert read_path(workbook(tmp_path, {"Data": rows}))[:2] == EXPECTED


def test_number_cells_are_exact_beside_numbers_typed_as_text(tmp_path):
    rows = [["time", "a", "b"], [MOMENT, 1.234, "2,5"]]
    assert read_path(workbook(tmp_path, {"Data": rows}))[1] == {"a": [1.234], "b": [2.5]}


def test_an_error_cell_is_missing(tmp_path):
    path = tmp_path / "export.xlsx"
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, TABLE[0])
        sheet.write_row(1, 0, ["2024-03-01", 1])
        sheet.write_formula(1, 2, "=1/0", None, "#DIV/0!")
    assert read_path(path)[1] == {"a": [1], "b": [None]}


def test_a_message_names_the_row_as_the_sheet_numbers_it(tmp_path):
    path = workbook(tmp_path, {"Data": [*TABLE, ["soon", 1, 2]]}, corner=(4, 2))
    with pytest.raises(InputError, match="sheet 'Data', row 7: 'soon'"):
        read_path(path)


def test_the_one_sheet_with_a_table_is_found_whatever_the_file_is_called(tmp_path):
    sheets = {"Cover": [["Unit", "Vacuum"], ["Exported", MOMENT]], "Empty": [], "Data": TABLE}
    path = workbook(tmp_path, sheets).rename(tmp_path / "export.csv")
    assert read_path(path)[:2] == read_path(path, None)[:2] == EXPECTED


def test_several_tables_need_the_option(tmp_path):
    path = workbook(tmp_path, {"March": [TABLE[0], [MOMENT, 5, 6]], "April": TABLE})
    with pytest.raises(InputError, match=r"'March', 'April'.*--sheet NAME"):
        read_path(path)
    assert read_path(path, sheet="april")[:2] == read_path(path, sheet=2)[:2] == EXPECTED
    with pytest.raises(InputError, match="no sheet 'May'; it has 'March', 'April'"):
        read_path(path, sheet="May")


def test_a_stray_far_cell_is_refused_before_the_sheet_is_loaded(tmp_path):
    path = tmp_path / "export.xlsx"
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "time")
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="row 1,048,576 and column 16,384; the limit"):
        read_path(path)


def test_the_unpacked_size_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to"):
        read_path(workbook(tmp_path, {"Data": TABLE}))


def test_a_cut_off_workbook(tmp_path):
    data = workbook(tmp_path, {"Data": TABLE}).read_bytes()
    with pytest.raises(InputError, match="damaged or cut off"):
        read_path(save(tmp_path, data[:2000], "cut.xlsx"))

"""Writes a table, piece by piece, as CSV, xlsx or Parquet."""

import math
import re
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import IO, Any, Literal, NamedTuple

from ...errors import InputError
from ...times import format_time

Kind = Literal["time", "number", "integer", "text"]

XLSX_ROWS = 1_048_575
"""Below the heading."""
XLSX_COLUMNS = 16_384

_EXCEL_EPOCH = 25_569
"""1970-01-01, in a spreadsheet's days."""
# Where the list separator is a semicolon or a tab, a spreadsheet ignores our quotes and may begin
# a new cell in the middle of ours.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_RISK = r"""([^\S\t\r\n]*+["']*+[=+\-@＝＋－＠])"""
_FORMULA = re.compile(_CELL_START + _RISK)
_DEFUSED = re.compile(_CELL_START + "'" + _RISK)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


class Sheet(NamedTuple):
    """A table that is read as it is written."""

    name: str
    columns: Sequence[tuple[str, Kind]]
    pieces: Callable[[], Iterable[Sequence[Sequence[Any]]]]
    """Gives the rows afresh, some thousands at a time. None is an empty cell."""


def defused(text: str) -> str:
    """The text with an apostrophe wherever a spreadsheet could see the start of a formula."""
    text = _FORMULA.sub(r"'\1", text)
    return "'" + text if text.startswith(("\t", "\r")) else text


def restored(text: str) -> str:
    """The text as it was before `defused`."""
    return _DEFUSED.sub(r"\1", text)


def _csv_text(text: str) -> str:
    text = defused(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def write_csv(sheet: Sheet, out: IO[bytes]) -> int:
    """UTF-8, with times in ISO 8601 and numbers in the fewest digits that are exact."""
    spellings: Mapping[Kind, Callable[[Any], str]] = {
        "time": format_time,
        "number": repr,
        "integer": str,
        "text": _csv_text,
    }
    spell = [spellings[kind] for _, kind in sheet.columns]
    heading = ",".join(_csv_text(name) for name, _ in sheet.columns)
    # Excel needs the byte-order mark to see UTF-8, but it trips up scripts that expect plain text.
    plain = heading.isascii() and all(kind != "text" for _, kind in sheet.columns)
    out.write(f"{heading}\r\n".encode("utf-8" if plain else "utf-8-sig"))
    count = 0
    for piece in sheet.pieces():
        columns = (
            ["" if cell is None else how(cell) for cell in cells]
            for how, cells in zip(spell, zip(*piece, strict=True), strict=False)
        )
        out.write("".join(",".join(row) + "\r\n" for row in zip(*columns, strict=True)).encode())
        count += len(piece)
    return count


class _Exact(float):
    """XlsxWriter formats a number with 16 digits, and some doubles need 17."""

    def __format__(self, _: str) -> str:
        return float.__repr__(self)


def write_xlsx(sheet: Sheet, out: IO[bytes]) -> int:
    """One worksheet. Text is written as text cells, which are never evaluated."""
    from xlsxwriter.exceptions import FileCreateError

    _check_fit(sheet)
    try:
        return _fill_workbook(sheet, out)
    except FileCreateError as error:
        # The OSError inside, as the other writers raise it.
        raise error.args[0] from None


def _fill_workbook(sheet: Sheet, out: IO[bytes]) -> int:
    import xlsxwriter

    with tempfile.TemporaryDirectory() as scratch:
        options = {"constant_memory": True, "tmpdir": scratch, "use_zip64": True}
        with xlsxwriter.Workbook(out, options) as book:
            page = book.add_worksheet(sheet.name)
            page.freeze_panes(1, 0)
            bold = book.add_format({"bold": True})
            dated = book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
            for index, (name, kind) in enumerate(sheet.columns):
                # A date cell has no zone, so the heading names it.
                heading = f"{name} (UTC)" if kind == "time" else name
                page.set_column(index, index, max(20 if kind == "time" else 12, len(heading) + 2))
                page.write_string(0, index, _inert(heading), bold)
            count = 0
            for count, row in enumerate((row for piece in sheet.pieces() for row in piece), 1):
                if count > XLSX_ROWS:
                    raise _too_large("rows", XLSX_ROWS)
                for index, ((_, kind), cell) in enumerate(zip(sheet.columns, row, strict=True)):
                    if cell is None:
                        continue
                    if kind == "time":
                        page.write_number(count, index, _Exact(cell / 86400 + _EXCEL_EPOCH), dated)
                    elif kind == "text" or not math.isfinite(cell):
                        page.write_string(count, index, _inert(str(cell)))
                    else:
                        page.write_number(count, index, _Exact(cell))
    return count


def _inert(text: str) -> str:
    """XlsxWriter takes text that begins so for its own XML, and would not escape it."""
    return f" {text}" if text.startswith("<r>") else text


def _check_fit(sheet: Sheet) -> None:
    """Counting takes seconds; writing up to the limit would take minutes."""
    if len(sheet.columns) > XLSX_COLUMNS:
        raise _too_large("columns", XLSX_COLUMNS)
    count = 0
    for piece in sheet.pieces():
        count += len(piece)
        if count > XLSX_ROWS:
            raise _too_large("rows", XLSX_ROWS)


def _too_large(what: str, most: int) -> InputError:
    return InputError(
        f"a worksheet holds {most:,} {what}, and there are more. "
        "Export a shorter time or fewer tags, or to .csv or .parquet"
    )


def write_parquet(sheet: Sheet, out: IO[bytes]) -> int:
    """Typed columns, with times as UTC timestamps."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError('Parquet needs: pip install "sidecut[parquet]"') from None

    types = {
        "time": pa.timestamp("ms", "UTC"),
        "number": pa.float64(),
        "integer": pa.int64(),
        "text": pa.string(),
    }
    schema = pa.schema([(name, types[kind]) for name, kind in sheet.columns])
    count = 0
    with pq.ParquetWriter(out, schema) as writer:
        for piece in filter(None, sheet.pieces()):
            columns = [
                [round(cell * 1000) for cell in cells] if kind == "time" else cells
                for (_, kind), cells in zip(sheet.columns, zip(*piece, strict=True), strict=True)
            ]
            writer.write_table(pa.table(columns, schema=schema))
            count += len(piece)
    return count


WRITERS = {"csv": write_csv, "xlsx": write_xlsx, "parquet": write_parquet}
"""By the ending of the file's name. Each returns the number of rows."""

"""Excel workbooks. A sheet is held whole, so its size is checked before it is loaded."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from ...errors import InputError
from .. import limits
from ..cells.text import name_key
from ..options import FileOptions, option
from ..report import listed, shown
from .table import Block, Table, typed_blocks

# A cell that closes itself (<c .../>) has a format but no value, and takes no room.
_FILLED_CELL = re.compile(rb"""\sr=["']([A-Za-z]{1,7})(\d{1,12})["'][^<>/]*>""")
_SPLIT = "Save the sheet as CSV, which may be far larger."


def sheet_tables(path: Path, options: FileOptions) -> list[Table]:
    """The sheet that the options name, or else every visible one."""
    with _explained(path), path.open("rb") as file:
        from_1904 = file.read(2) == b"PK" and _inspect_package(path)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        if options.sheet is not None:
            choices = {str(number): name for number, name in enumerate(names, 1)}
            choices |= {name_key(sheet.name): sheet.name for sheet in sheets}
            if name_key(options.sheet) not in choices:
                raise InputError(
                    f"{path}: no sheet {shown(options.sheet)}; it has {listed(names)}. "
                    f"Choose one with {option('sheet', 'NAME')}."
                )
            names = [choices[name_key(options.sheet)]]
        loaded = [book.get_sheet_by_name(name) for name in names]
    tables = [
        Table(
            f"{path}, sheet {shown(sheet.name)}", partial(_blocks, path, sheet), from_1904=from_1904
        )
        for sheet in loaded
        if sheet.start is not None
    ]
    if not tables:
        raise InputError(f"{path}: {'the sheet' if options.sheet else 'the workbook'} is empty.")
    return tables


def _blocks(path: Path, sheet: CalamineSheet) -> Iterator[Block]:
    with _explained(path):
        yield from typed_blocks(sheet.iter_rows(), sheet.width)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except PasswordError:
        raise InputError(f"{path}: the workbook has a password. Save it without one.") from None
    except BaseException as error:
        damage = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError)
        # A panic in the Rust library is no Exception, and its class cannot be imported.
        if not isinstance(error, damage) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{path}: not a workbook, or damaged or cut off ({shown(str(error))}). "
            "Save it again as xlsx or CSV."
        ) from None


def _inspect_package(path: Path) -> bool:
    """Refuse an xlsx file beyond the limits. True if its serial dates count from 1904."""
    with zipfile.ZipFile(path) as package:
        if "xl/workbook.xml" not in package.namelist():
            raise InputError(
                f"{path}: this is a zip archive or a document, but not an xlsx workbook. "
                "Unpack it, or save the table as xlsx or CSV."
            )
        unpacked = sum(member.file_size for member in package.infolist())
        if unpacked > limits.WORKBOOK_UNPACKED_BYTES:
            raise InputError(
                f"{path}: unpacks to {limits.format_size(unpacked)}; the limit is "
                f"{limits.format_size(limits.WORKBOOK_UNPACKED_BYTES)}. {_SPLIT}"
            )
        cells = 0
        for member in package.namelist():
            for rows, columns in _extents(package, member):
                if columns > limits.COLUMNS or cells + rows * columns > limits.WORKBOOK_CELLS:
                    raise InputError(
                        f"{path}: a sheet reaches row {rows:,} and column {columns:,}; the limit "
                        f"is {limits.COLUMNS:,} columns, and {limits.WORKBOOK_CELLS:,} cells in "
                        f"all sheets. Delete stray cells far from the table. {_SPLIT}"
                    )
            cells += rows * columns
        with package.open("xl/workbook.xml") as workbook:
            return bool(re.search(rb"""date1904=["'](1|true)""", workbook.read(2**20)))


def _extents(package: zipfile.ZipFile, member: str) -> Iterator[tuple[int, int]]:
    """The rows and columns reached so far. The size that a sheet declares is often wrong."""
    rows = columns = 0
    yield rows, columns
    if "worksheets/" not in member or not member.endswith(".xml"):
        return
    with package.open(member) as sheet:
        overlap = b""
        while data := sheet.read(2**20):
            if found := _FILLED_CELL.findall(overlap + data):
                letters, numbers = zip(*found, strict=True)
                rows = max(rows, *map(int, set(numbers)))
                columns = max(columns, *map(_column_number, set(letters)))
                yield rows, columns
            overlap = data[-200:]


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**place for place, code in enumerate(reversed(letters.upper())))

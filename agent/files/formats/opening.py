"""From a path to the one table in it."""

from pathlib import Path

from ...errors import InputError
from .. import limits
from ..columns.body import Body
from ..columns.header import find_header, no_header
from ..columns.names import Names
from ..options import FileOptions, option
from ..report import Report
from .delimited import text_tables
from .encoding import other_kind
from .table import Table

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FOREIGN_HEADINGS = ("زمان", "تاریخ", "время", "дата", "时间", "日期")


def open_table(path: Path, options: FileOptions, names: Names, report: Report, limit: int) -> Body:
    """The file's kind is judged by its content, whatever its name. `limit` is in bytes."""
    try:
        tables = _tables(path, options, names, report, limit)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror or error}). Is it open in another program?"
        ) from None
    bodies, problems = [], []
    for table in tables:
        try:
            if header := find_header(table, names):
                bodies.append(Body(table, header))
        except InputError as problem:
            # A wrong delimiter can make nonsense of sound quotes.
            problems.append(problem)
    bodies.sort(key=lambda body: body.header.merit, reverse=True)
    if problems and not (bodies and bodies[0].header.merit[0]):
        raise problems[0]
    if not bodies:
        raise no_header(str(path))
    body = bodies[0]
    if not body.table.delimiter and len(tables) > 1:
        _refuse_rival_sheets(path, bodies)
        report.note(f"read {body.table.origin}, and skipped the other sheets")
    if body.header.rows_above:
        report.skip(
            "row", f"above the header on line {body.header.line}", 0, body.header.rows_above
        )
    return body


def _tables(
    path: Path, options: FileOptions, names: Names, report: Report, limit: int
) -> list[Table]:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a CSV or xlsx file.")
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"{path}: this is a pipe or a device. Save the data as a file first.")
    with path.open("rb") as file:
        start = file.read(4096)
    is_workbook = start.startswith(_WORKBOOK_SIGNATURES)
    limit = min(limit, limits.WORKBOOK_BYTES) if is_workbook else limit
    if size > limit:
        raise InputError(
            f"{path}: too large at {limits.format_size(size)}; the limit is "
            f"{limits.format_size(limit)}. Split it into several files."
        )
    if is_workbook:
        from .workbook import sheet_tables

        return sheet_tables(path, options)
    if kind := other_kind(start):
        raise InputError(f"{path}: this is {kind}, not a table. Save the data as CSV or xlsx.")
    return text_tables(path, start, options, [*names.spellings(), *_FOREIGN_HEADINGS], report)


def _refuse_rival_sheets(path: Path, bodies: list[Body]) -> None:
    def fitness(body: Body) -> tuple[bool, bool]:
        has_data, is_long, known = body.header.merit[:3]
        return bool(has_data), bool(is_long or known)

    rivals = [body for body in bodies if fitness(body) == fitness(bodies[0])]
    if len(rivals) > 1 and fitness(bodies[0])[0]:
        sheets = ", ".join(body.table.origin.removeprefix(f"{path}, sheet ") for body in rivals)
        raise InputError(
            f"{path}: several sheets hold such a table: {sheets}. "
            f"Choose one with {option('sheet', 'NAME')}."
        )

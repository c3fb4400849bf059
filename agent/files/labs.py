"""Lab results from a file or from the rows of a query."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..times import format_time
from ..units import is_unit
from . import limits
from .cells import vocabulary
from .cells.dates import DAY
from .cells.numbers import Censored, Numbers, is_error_code, is_number, split_limit
from .cells.text import name_key, plain, tidy, word_key
from .cells.times import DateOrder, TimeColumn
from .columns.body import Body, Rows
from .columns.header import make_header
from .columns.lab_layout import plan_labs
from .columns.layout import Layout, NameColumn
from .columns.names import Names
from .formats.opening import open_table
from .formats.table import Integers, Table, cell_text, positions, typed_blocks
from .options import FileOptions, option
from .report import Report, listed, shown

# 2 January 1970. Databases put 1899, 1900 or 1970 where no time was entered.
_EARLIEST = DAY


@dataclass(frozen=True, slots=True)
class LabRow:
    property: str
    value: float
    """NaN only if the result is withdrawn and the row no longer gives it."""
    sampled_at: float
    reported_at: float | None
    censored: Censored = ""
    sample_id: str = ""
    withdrawn: bool = False
    line: int = 0
    units: tuple[str, ...] = ()
    """As its unit column, its heading and its property's name give them."""


def read_labs(
    path: Path, options: FileOptions, properties: Sequence[str]
) -> tuple[list[LabRow], Report]:
    """The file's results for `properties`, in order of sampling and then of reporting."""
    names, report = Names(properties, options, "property"), Report()
    body = open_table(Path(path), options, names, report, limits.LAB_BYTES)
    return _LabTable(body, names, options, report).read(), report


def lab_rows(
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    options: FileOptions,
    properties: Sequence[str],
    origin: str,
    set_aside: dict[int, str] | None = None,
) -> tuple[list[LabRow], Report]:
    """The same for rows of Python values. `origin` names them in messages; rows count from 1.

    With `set_aside`, a row that cannot be read is no error: its problem is put there.
    """
    names, report = Names(properties, options, "property"), Report()
    held = list(islice(rows, limits.LAB_RESULTS + 1))
    if len(held) > limits.LAB_RESULTS:
        raise InputError(f"{origin}: more than the limit of {limits.LAB_RESULTS:,} rows.")
    sample = [list(map(cell_text, row)) for row in held[:50]]
    table = Table(origin, partial(typed_blocks, held, len(header)), set_aside=set_aside)
    body = Body(table, make_header(0, list(header), [], sample))
    return _LabTable(body, names, options, report).read(), report


@dataclass(frozen=True, slots=True)
class _Cell:
    """A cell that should hold a result, and where it stands in its block."""

    index: int
    column: int
    property: str


class _LabTable:
    def __init__(self, body: Body, names: Names, options: FileOptions, report: Report) -> None:
        self._body = body
        self._names = names
        self._report = report
        layout = Layout(body, names, report)
        self._plan = plan = plan_labs(layout, report)
        layout.report_rest(("property", "sampled_at", "reported_at", "sample_id", "status"))
        self._numbers = Numbers(body.table, options, report, self._value_cells)
        stamps = [plan.sampled, *filter(None, [plan.reported])]
        order = DateOrder(body, stamps, options, report)
        series = None
        if plan.name is not None:
            self._name_column = NameColumn(body, plan.name, names, report)
            series = self._series
        # A report dated too late only delays a result. One dated too early leaks the future.
        self._clocks = [
            TimeColumn(body, stamp, order, options, report, series, late=stamp is plan.reported)
            for stamp in stamps
        ]
        self._unknown: dict[str, None] = {}
        self._matched = plan.name is None
        self._variety: dict[tuple[str, int], dict[str, None]] = {}

    def read(self) -> list[LabRow]:
        results: list[LabRow] = []
        for rows in self._body.blocks(self._report):
            results += self._results(rows)
            if len(results) > limits.LAB_RESULTS:
                raise InputError(
                    f"{self._body.table.origin}: more than the limit of "
                    f"{limits.LAB_RESULTS:,} results. Split it into several files."
                )
        set_aside = self._body.table.set_aside or {}
        results = [row for row in results if row.line not in set_aside]
        if self._unknown and not (self._matched or set_aside):
            raise self._names.nothing_matches(self._body.table.origin, self._unknown)
        if not results:
            self._report.note("found no results")
        self._note_mixtures()
        results.sort(key=lambda row: (row.sampled_at, row.reported_at or math.inf, row.property))
        self._note_rivals(results)
        return results

    def _series(self, rows: Rows) -> dict[str, Integers]:
        """The rows of each known property in a long table."""
        plan = self._plan
        assert plan.name is not None
        series: dict[str, Integers] = {}
        columns = [rows.columns[column] for column in (plan.point, plan.name) if column is not None]
        for key, members in positions(list(zip(*columns, strict=True))).items():
            name = self._at_point(*key) if plan.point is not None else None
            if not name and not self._names.is_mapped_with_point(key[-1]):
                name = self._name_column.ours(key[-1])
            if name:
                series[name] = np.union1d(series[name], members) if name in series else members
        return series

    def _at_point(self, point: str, name: str) -> str | None:
        text = f"{tidy(point)}/{tidy(name)}"
        return self._names.take(text, self._body.table.origin, self._report)

    def _value_cells(self) -> Iterator[tuple[int, Integers, Sequence[str]]]:
        for rows in self._body.blocks():
            for column in self._plan.values:
                yield column, rows.lines, rows.columns[column]

    def _results(self, rows: Rows) -> Iterator[LabRow]:
        plan, table = self._plan, self._body.table
        properties = np.full(len(rows.lines), "", object)
        if plan.name is not None:
            for name, members in self._series(rows).items():
                properties[members] = name
        wanted = (properties != "") | (plan.name is None)
        sampled, unreadable = self._clocks[0].read(rows, wanted)
        reported, unreported = self._clocks[-1].read(rows, wanted & (plan.reported is not None))
        cells: list[_Cell] = []
        for index in range(len(rows.lines)):
            try:
                if unreadable[index]:
                    label = plan.sampled.text(rows, index)
                    if self._body.is_aside(rows, index, list(plan.values), self._report, label):
                        continue
                    if wanted[index]:
                        raise self._clocks[0].unreadable(rows, index)
            except InputError as error:
                table.refuse(rows.lines[index], error)
                continue
            if not wanted[index]:
                self._skip_unknown(rows, index)
            elif not np.isnan(sampled[index]):
                self._matched = True
                if plan.name is None:
                    cells += self._wide_cells(rows, index)
                else:
                    cells += [_Cell(index, column, properties[index]) for column in plan.values]
        for cell, value, censored, withdrawn in self._values(rows, cells):
            index, report_time = cell.index, None
            try:
                self._check_sampled(rows, index, sampled[index])
                if plan.reported and not unreported[index]:
                    report_time = self._report_time(rows, index, sampled[index], reported[index])
                elif plan.reported and not self._is_blank(plan.reported.text(rows, index)):
                    raise self._clocks[-1].unreadable(rows, index)
            except InputError as error:
                table.refuse(rows.lines[index], error)
                continue
            for column in (plan.point, plan.units[cell.column]):
                if column is not None and (text := name_key(rows.columns[column][index])):
                    self._variety.setdefault((cell.property, column), {})[text] = None
            yield LabRow(
                cell.property,
                value,
                float(sampled[index]),
                report_time,
                censored,
                tidy(_optional(rows, plan.sample_id, index)),
                withdrawn,
                int(rows.lines[index]),
                self._units(rows, cell),
            )

    def _check_sampled(self, rows: Rows, index: int, sampled: float) -> None:
        # A file may be a simulation's, whose time does begin there.
        if sampled < _EARLIEST and self._body.table.set_aside is not None:
            text = shown(self._plan.sampled.text(rows, index))
            problem = f"sampled at {text}, which is what a database gives for no time. Fill it in."
            raise self._body.table.error(rows.lines[index], problem)

    def _units(self, rows: Rows, cell: _Cell) -> tuple[str, ...]:
        own = tidy(_optional(rows, self._plan.units[cell.column], cell.index))
        name = _optional(rows, self._plan.name, cell.index)
        header = self._body.header
        below = (f"({row[cell.column]})" for row in header.below)
        texts = (name, header.names[cell.column], *below)
        return tuple(filter(None, (own, *map(_unit_in_brackets, texts))))

    def _wide_cells(self, rows: Rows, index: int) -> Iterator[_Cell]:
        point = _optional(rows, self._plan.point, index)
        for column, name in self._plan.values.items():
            if not rows.columns[column][index].strip():
                continue
            if found := name or self._at_point(point, self._body.header.names[column]):
                yield _Cell(index, column, found)
            else:
                self._report.skip("result", f"of the point {shown(point)}", rows.lines[index])

    def _skip_unknown(self, rows: Rows, index: int) -> None:
        text = tidy(_optional(rows, self._plan.name, index))
        if len(self._unknown) < 100:
            self._unknown[text] = None
        reason = f"of the unknown property {shown(text)}{self._names.near_miss(text)}"
        self._report.skip("row", reason if text else "with no property", rows.lines[index])

    def _values(
        self, rows: Rows, cells: list[_Cell]
    ) -> Iterator[tuple[_Cell, float, Censored, bool]]:
        """Each cell that is a result: its value, its limit sign, and whether it is withdrawn."""
        for column in self._plan.values:
            mine = [c for c in cells if c.column == column and self._is_final(rows, c)]
            parts = [split_limit(rows.columns[column][cell.index]) for cell in mine]
            lines = rows.lines[[cell.index for cell in mine]]
            heading = self._body.header.label(column)
            values = self._numbers.read([text for text, _ in parts], lines, heading).tolist()
            for cell, (_, censored), value, line in zip(mine, parts, values, lines, strict=True):
                text = rows.columns[column][cell.index]
                withdrawn = self._is_withdrawn(rows, cell)
                withdrawn |= len(text.strip()) > 1 and word_key(text) in _WITHDRAWN_VALUES
                if withdrawn or not math.isnan(value):
                    sign = _optional(rows, self._plan.qualifiers[column], cell.index)
                    yield cell, value, censored or split_limit(sign)[1], withdrawn
                elif self._is_blank(text) or is_number(text):
                    reason = f"given as {shown(text)}" if text.strip() else "with no value"
                    self._report.skip("result", reason, line)
                else:
                    problem = (
                        f"{shown(text)} in {shown(heading)} is not a number. Write it as 85.5 or "
                        f"<20, or if it stands for no result, give {option('missing', 'TEXT')}."
                    )
                    self._body.table.refuse(line, self._body.table.error(line, problem))

    def _is_blank(self, text: str) -> bool:
        word = word_key(text)
        usual = word in ("", "x", *vocabulary.NO_RESULT) or is_error_code(text)
        return usual or self._numbers.is_declared_missing(text)

    def _is_final(self, rows: Rows, cell: _Cell) -> bool:
        status = _optional(rows, self._plan.statuses[cell.column], cell.index)
        if word_key(status) in vocabulary.NOT_FINAL:
            self._report.skip("result", f"with the status {shown(status)}", rows.lines[cell.index])
            return False
        if word_key(status) not in ("", *vocabulary.FINAL, *vocabulary.WITHDRAWN):
            self._report.note(f"took results with the status {shown(status)} as valid")
        return True

    def _is_withdrawn(self, rows: Rows, cell: _Cell) -> bool:
        flag = word_key(_optional(rows, self._plan.withdrawn, cell.index))
        status = word_key(_optional(rows, self._plan.statuses[cell.column], cell.index))
        flagged = flag in ("1", "y", "t", *vocabulary.WITHDRAWN) or vocabulary.STATES.get(flag) == 1
        return flagged or status in vocabulary.WITHDRAWN

    def _report_time(self, rows: Rows, index: int, sampled: float, reported: float) -> float:
        stamp = self._clocks[-1].stamp
        text = stamp.text(rows, index)
        if reported >= sampled:
            return float(reported)
        if ":" not in text and stamp.clock is None and sampled - reported < DAY:
            self._report.note(
                "took a report dated only by its sample's day as made at that day's end"
            )
            return float(reported + DAY)
        raise self._body.table.error(
            rows.lines[index],
            f"reported at {shown(text)}, before it was sampled at "
            f"{shown(self._plan.sampled.text(rows, index))}. Correct the row, or name the "
            f"columns with {option('columns', 'reported_at=NAME')}.",
        )

    def _note_mixtures(self) -> None:
        for (name, column), texts in self._variety.items():
            if len(texts) > 1:
                heading = self._body.header.label(column)
                note = f"{shown(name)} mixes {listed(texts)} in {shown(heading)}"
                if column == self._plan.point:
                    note += f"; to take one, give {option('columns', f'{name}=POINT/NAME')}"
                self._report.note(note)

    def _note_rivals(self, results: list[LabRow]) -> None:
        seen: dict[tuple[str, float, float | None], LabRow] = {}
        for row in results:
            other = seen.setdefault((row.property, row.sampled_at, row.reported_at), row)
            if other.value != row.value and not (row.withdrawn or other.withdrawn):
                self._report.note(
                    f"lines {other.line} and {row.line} give {shown(row.property)} different "
                    f"values at {format_time(row.sampled_at)}; the later is taken as a correction"
                )


_WITHDRAWN_VALUES = set(vocabulary.WITHDRAWN) - set(vocabulary.NO_RESULT)


@lru_cache(maxsize=1024)
def _unit_in_brackets(text: str) -> str:
    """`mm` for `Pen (mm)` and `Pen [25 °C, mm]`, but nothing for `Pen (ASTM D5)`."""
    remarks = re.findall(r"[(\[]([^()\[\]]*)[)\]]", plain(tidy(text)))
    parts = (part for remark in remarks for part in re.split(r";|,(?!\d)|@| at |^in ", remark))
    return next((part.strip() for part in parts if is_unit(part)), "")


def _optional(rows: Rows, column: int | None, index: int) -> str:
    return "" if column is None else rows.columns[column][index]

"""Finding the row of column names among titles, export details, units and descriptions."""

import re
from collections import Counter
from dataclasses import dataclass

from ...errors import InputError
from .. import limits
from ..cells import vocabulary
from ..cells.dates import kind_of
from ..cells.numbers import is_number
from ..cells.text import name_key, tidy, without_unit, word_key
from ..formats.table import Table
from .names import Names

_SAMPLE_ROWS = 50
_NO_NAMES = {"", *vocabulary.UNITS, *vocabulary.TIME, *vocabulary.QUALITY}

Row = list[str]


@dataclass(frozen=True, slots=True)
class Header:
    line: int
    names: Row
    below: list[Row]
    """The rows between the names and the data, such as units."""
    sample: list[Row]
    """The first rows of data."""
    rows_above: int = 0
    merit: tuple[int, ...] = ()
    """Higher for the likelier of two delimiters or sheets. It starts with: has rows of data,
    is a long table, the number of known names."""

    def label(self, column: int) -> str:
        """The column's name, or where it has none, what stands below that."""
        return next((row[column] for row in (self.names, *self.below) if row[column].strip()), "")

    def heading(self, column: int) -> str:
        return " ".join(tidy(row[column]) for row in (self.names, *self.below)).strip()

    def cells(self, column: int) -> list[str]:
        """The column's first cells that are not empty."""
        return [row[column] for row in self.sample if row[column].strip()]


def heading_word(heading: str) -> str:
    return word_key(without_unit(heading))


def mentions_time(heading: str) -> bool:
    """True for `Sample time`, `TI101.Timestamp` or `Probenahmedatum`."""
    if heading_word(heading) in (*vocabulary.TIME, *vocabulary.SAMPLED, *vocabulary.REPORTED):
        return True
    parts = list(map(word_key, re.split(r"[\W\d_]+", name_key(without_unit(heading)))))
    return any(
        part == stem or (len(stem) > 3 and (part.startswith(stem) or part.endswith(stem)))
        for part in parts
        for stem in vocabulary.TIME_STEMS
    )


def make_header(line: int, names: Row, below: list[Row], sample: list[Row]) -> Header:
    width = max(map(len, (names, *below)))

    def fitted(row: Row) -> Row:
        return (row + [""] * width)[:width]

    return Header(
        line, fitted(list(map(tidy, names))), [*map(fitted, below)], [*map(fitted, sample)]
    )


def find_header(table: Table, names: Names) -> Header | None:
    head = _head(table)
    rows = [row for _, row in head]
    marks = list(map(_time_mark, rows))
    candidates = [
        index
        for index, row in enumerate(rows[: limits.HEADER_ROWS])
        if len(row) > 1 and _may_be_names(row, marks[index])
    ]
    if not candidates:
        return None
    start = _data_start(rows, marks, candidates[0])
    data = rows[start] if start < len(rows) else []
    merits = {index: _merit(rows[index], data, names) for index in candidates if index < start}
    merits = _first_table(merits, rows, marks, names)
    # Of equals, the first of those that no empty line parts from the data.
    last = max(merits)
    attached = {index: head[last][0] - head[index][0] == last - index for index in merits}
    best = max(merits, key=lambda index: (merits[index], attached[index], -index))
    first = next((i for i in range(best + 1, len(rows)) if marks[i] or i not in merits), len(rows))
    sample = [row for row in rows[first:] if len(row) > 1][:_SAMPLE_ROWS]
    if len(rows[best]) > limits.COLUMNS:
        raise table.error(
            head[best][0], f"{len(rows[best]):,} columns; the limit is {limits.COLUMNS:,}."
        )
    header = make_header(head[best][0], rows[best], rows[best + 1 : first], sample)
    timed = sum(mark is not None for mark in marks[first:])
    fitting = sum(len(row) == len(rows[best]) for row in sample)
    has_data = any(_holds_data(rows[i], marks[i]) for i in range(first, len(rows)))
    merit = (has_data, *merits[best][:2], timed, fitting, len(header.names))
    return Header(header.line, header.names, header.below, header.sample, best, merit)


def _head(table: Table) -> list[tuple[int, Row]]:
    """The first rows that are not empty, with their lines."""
    head: list[tuple[int, Row]] = []
    for block in table.blocks():
        for line, row in zip(block.lines.tolist(), block.rows, strict=True):
            if "".join(row).strip():
                head.append((line, row))
            if len(head) == limits.HEADER_ROWS + _SAMPLE_ROWS:
                return head
    return head


def _time_mark(row: Row) -> tuple[str, int] | None:
    """Where the row's first date stands, or failing that, a number that may be one."""
    serial = None
    for column, cell in enumerate(row[: limits.COLUMNS]):
        kind = kind_of(cell)
        if kind == "date":
            return kind, column
        if kind == "serial":
            serial = serial or (kind, column)
    return serial


def _may_be_names(row: Row, mark: tuple[str, int] | None) -> bool:
    if mark and mark[0] == "date":
        return False
    named_by_numbers = any(heading_word(cell) in vocabulary.TIME for cell in row[:3])
    return named_by_numbers or not any(map(is_number, row))


def _holds_data(row: Row, mark: tuple[str, int] | None) -> bool:
    return mark is not None and any(map(is_number, row))


def _data_start(rows: list[Row], marks: list[tuple[str, int] | None], after: int) -> int:
    """The first row shaped like most rows. Export details may hold dates and numbers too."""
    timed = [
        i for i in range(after + 1, len(rows)) if marks[i] and not _may_be_names(rows[i], marks[i])
    ]
    if not timed:
        return len(rows)
    usual = Counter(marks[index] for index in reversed(timed)).most_common(1)[0][0]
    alike = [index for index in timed if marks[index] == usual]
    return next((index for index in alike if _holds_data(rows[index], usual)), alike[-1])


def _first_table(
    merits: dict[int, tuple[int, ...]],
    rows: list[Row],
    marks: list[tuple[str, int] | None],
    names: Names,
) -> dict[int, tuple[int, ...]]:
    """Without the candidates below a header that has data: that data is not a title."""
    for index, (long, known, *_, timed) in merits.items():
        below = index + 1
        is_header = timed and (long or known or names.others) and below < len(rows)
        if (
            is_header
            and len(rows[below]) == len(rows[index])
            and _holds_data(rows[below], marks[below])
        ):
            return {above: merit for above, merit in merits.items() if above <= index}
    return merits


def _merit(row: Row, data: Row, names: Names) -> tuple[int, ...]:
    keys = set(map(heading_word, row))
    roles = set(map(names.role, row))
    timed = any(map(mentions_time, row)) or bool(roles & {"time", "date", "sampled_at"})
    series = keys & {*vocabulary.TAG, *vocabulary.PROPERTY} or roles & {"tag", "property"}
    long = bool(timed and series and (keys & set(vocabulary.VALUE) or "value" in roles))
    known = len({match[0] for cell in row if (match := names.match(cell))})
    # A name may stand over a tag's own time column, with none over its values.
    over_values = {
        cell.strip()
        for cell, following, value in zip(row, [*row[1:], ""], data or row, strict=False)
        if word_key(cell) not in _NO_NAMES and not (kind_of(value) == "date" and following.strip())
    }
    labelled = heading_word(row[0]) in vocabulary.TAG
    return long, known, len(over_values), labelled, timed


def no_header(origin: str) -> InputError:
    return InputError(
        f"{origin}: found no row of column names above the data, in the first "
        f"{limits.HEADER_ROWS} rows. A table starts with names such as time,tag_a,tag_b, parted "
        "by commas, semicolons, tabs or bars."
    )

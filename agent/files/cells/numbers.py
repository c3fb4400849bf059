"""Numbers as people write them. One decimal mark holds for a whole file."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from ...errors import InputError
from ..formats.table import Exact, Floats, Integers, Table
from ..options import FileOptions, option
from ..report import Report, shown
from .text import name_key, plain

Censored = Literal["", "<", ">"]
AllCells = Callable[[], Iterator[tuple[int, Integers, Sequence[str]]]]
"""Goes through the whole file's value cells: column number, lines, cells."""

_POINT, _COMMA = 0, 1
_MARKS = ("point", "comma")
_SWAP = str.maketrans(".,", ",.")
_NUMBER = re.compile(
    r"[+-]?(?=\.?\d)([1-9]\d{0,2}(?P<gap>[, '])\d{3}((?P=gap)\d{3})*|[1-9]\d?(,\d\d)+,\d{3}|\d*)"
    r"(\.\d*)?([eE][+-]?\d+)?",
    re.ASCII,
)
_UNDECIDED = r"[ <>=+-]*[1-9]\d{0,2}[.,]\d{3} *"
_MAY_PROVE = re.compile(rf"(?m)^(?!{_UNDECIDED}$)[^.,\n]*[.,].*")
_WHOLE = re.compile(r"(?m)^ *[+-]?\d+ *$")
_LIMIT = re.compile(r"\s*(?:(<=?|≤)|(>=?|≥))")
_ERROR_CODE = re.compile(r"(?i)#|\[-?\d+\]|err:\d|-?1[.,]#")
_ENOUGH_CELLS = 20
_LARGEST = 3.4e38
"""Some historians write the largest single-precision number for "no value"."""


def readings(cell: str) -> tuple[float | None, float | None]:
    """The cell's number if the decimal mark is a point, and if it is a comma."""
    if type(cell) is Exact:
        stored = float(cell)
        return (stored, stored) if math.isfinite(stored) else (None, None)
    text = plain(cell).strip().removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if text.endswith("-"):
        text = f"-{text[:-1]}"
    if re.search(r"[٫٬]|[۰-۹]/[۰-۹]", cell):
        number = _with_point(text.replace("٬", ",").replace("٫", ".").replace("/", "."))
        return number, number
    return _with_point(text), _with_point(text.translate(_SWAP))


def _with_point(text: str) -> float | None:
    if not _NUMBER.fullmatch(text):
        return None
    number = float(re.sub("[, ']", "", text))
    return number if math.isfinite(number) else None


def code_of(cell: str) -> float | None:
    """The number of a status or of a mark for "no value", however it is spelled."""
    text = cell.strip().lower()
    if re.fullmatch("0x[0-9a-f]+", text):
        return int(text, 16)
    point, comma = readings(cell)
    return comma if point is None else point


def code_key(cell: str) -> float | str:
    """Equal for 192, 192.0 and 0xC0, and for words that are alike; not for 1 and -1."""
    code = code_of(cell)
    return name_key(cell) if code is None else code


def split_limit(cell: str) -> tuple[str, Censored]:
    """`20` and `<` for `<20`."""
    text = plain(cell) if "＜" in cell or "＞" in cell else cell
    match = _LIMIT.match(text)
    return (text[match.end() :], "<" if match[1] else ">") if match else (cell, "")


def is_number(cell: str) -> bool:
    return readings(split_limit(cell)[0]) != (None, None)


def is_error_code(cell: str) -> bool:
    """Such as #DIV/0! from a spreadsheet, [-11059] from PI or -1.#IND from a C program."""
    return bool(_ERROR_CODE.match(cell.strip()))


def parse_lab_value(text: str) -> tuple[float, Censored]:
    """A result typed on its own, such as 85.5, 85,5 or <20."""
    number, censored = split_limit(text)
    with_point, with_comma = readings(number)
    if with_point is not None and with_comma not in (None, with_point) and "," in plain(number):
        raise InputError(
            f"{shown(text)} could be {with_comma} or {with_point:.0f}. Write one of those."
        )
    value = with_comma if with_point is None else with_point
    if value is None:
        raise InputError(f"{shown(text)} is not a number. Write a result as 85.5, <20 or >300.")
    return value, censored


class Numbers:
    """Reads the value cells of one table.

    The first number with a point or comma starts a search of `cells` for one that proves the
    decimal mark. A later number that contradicts the proof is an error, so the whole file has its
    say.
    """

    def __init__(self, table: Table, options: FileOptions, report: Report, cells: AllCells) -> None:
        self._table = table
        self._report = report
        self._all_cells = cells
        self._slash = options.decimal == "slash"
        self._mark = {"auto": None, "comma": _COMMA}.get(options.decimal, _POINT)
        self._proof = f"the decimal mark is set to {options.decimal}"
        self._declared = set(map(code_key, options.missing))
        self._missing = [key for key in self._declared if isinstance(key, float)]

    def is_declared_missing(self, cell: str) -> bool:
        return bool(self._declared) and code_key(cell) in self._declared

    def read(self, cells: Sequence[str], lines: Integers, name: str) -> Floats:
        """NaN wherever a cell holds no number; what it holds instead is for the caller to judge."""
        if self._slash:
            cells = [cell.replace("/", ".") if "/" in cell else cell for cell in cells]
        if self._table.delimiter:
            values = self._read_plain(cells)
        else:
            values = np.array([float(cell) if type(cell) is Exact else np.nan for cell in cells])
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            cell = cells[index]
            worth_a_look = cell and not cell[0].isalpha()
            try:
                values[index] = self._read_one(cell, lines[index], name) if worth_a_look else np.nan
            except InputError as error:
                self._table.refuse(lines[index], error)
        values[np.abs(values) >= _LARGEST] = np.nan
        if self._missing:
            values[np.isin(values, np.array(self._missing))] = np.nan
        return values

    def _read_plain(self, cells: Sequence[str]) -> Floats:
        """The quick way, for cells that `float` reads rightly. It leaves the others NaN."""
        text = "\0".join(cells)
        if self._mark is None and ("." in text or "," in text):
            self._mark = self._find_mark()
        if self._mark != _POINT or "_" in text:
            # "?" keeps `float` from reading what it must not: 1_000, and a point of unknown sense.
            text = text.replace("_", "?")
            if self._mark != _POINT:
                text = text.replace(".", "?").replace(",", "." if self._mark == _COMMA else "?")
            cells = text.split("\0") if cells else cells
        values: list[float] = []
        floats = map(float, cells)
        # `extend` keeps what it got before a cell fails, and `map` goes on after that cell.
        while len(values) < len(cells):
            try:
                values.extend(floats)
            except ValueError:
                values.append(math.nan)
        return np.array(values, np.float64)

    def _read_one(self, cell: str, line: int, name: str) -> float:
        both = readings(cell)
        if both[0] == both[1] or self.is_declared_missing(cell):
            return math.nan if both[0] is None or both[0] != both[1] else both[0]
        if self._mark is None and self._table.set_aside is not None:
            # The row that proves a mark might be the odd one, so each cell speaks for itself.
            possible = [value for value in both if value is not None]
            return possible[0] if len(possible) == 1 else self._by_agreed_mark(cell, line)
        if self._mark is None:
            self._mark = self._find_mark()
        mark = _POINT if self._mark is None else self._mark
        value = both[mark]
        if value is None:
            raise self._table.error(
                line,
                f"{shown(cell)} in {shown(name)} needs a decimal {_MARKS[1 - mark]}, but "
                f"{self._proof}. Use one mark throughout, or correct "
                f"{option('decimal', *_MARKS)}.",
            )
        return value

    def _by_agreed_mark(self, cell: str, line: int) -> float:
        """For a cell such as 1,234, which either mark can read."""
        marks = self._proven_marks or ({_POINT} if "," not in cell else set())
        if len(marks) != 1:
            raise self._table.error(
                line,
                f"{shown(cell)} may have a decimal mark or a thousands separator, and the other "
                f"numbers do not tell. Give {option('decimal', *_MARKS)}.",
            )
        return readings(cell)[min(marks)] or math.nan

    @cached_property
    def _proven_marks(self) -> set[int]:
        pairs = (readings(split_limit(c)[0]) for _, _, cells in self._all_cells() for c in cells)
        return {1 - both.index(None) for both in pairs if both.count(None) == 1}

    def _find_mark(self) -> int:
        table = self._table
        if not table.has_commas and table.delimiter != ";":
            self._proof = "the file has no decimal commas"
            return _POINT
        examples: dict[str, tuple[int, str]] = {}
        columns, count, has_whole = set(), 0, False
        for column, lines, cells in self._all_cells():
            text = "\n".join("" if type(c) is Exact else c.replace("\n", " ") for c in cells)
            text = plain(text)
            for match in _MAY_PROVE.finditer(text):
                both = readings(split_limit(match[0])[0])
                if both.count(None) == 1:
                    line = lines[text.count("\n", 0, match.start())]
                    self._proof = f"line {line} has {shown(match[0])}"
                    return _POINT if both[_COMMA] is None else _COMMA
            for mark in ".,":
                if found := re.search(rf"(?m)^[^\w\n]*[1-9]\d{{0,2}}[{mark}]\d{{3}}\W*?$", text):
                    line = lines[text.count("\n", 0, found.start())]
                    examples.setdefault(mark, (line, found[0]))
                    columns.add(column)
                    count += text.count(mark)
                    has_whole |= bool(_WHOLE.search(text))
        if not examples:
            return _POINT
        # No proof: every number with a mark looks like 1.234 or 1,234.
        mark, (line, example) = next(iter(examples.items()))
        usual = mark == ("," if table.delimiter == ";" else ".")
        fixed_decimals = len(columns) > 1 and count >= _ENOUGH_CELLS and not has_whole
        if len(examples) > 1 or not (usual or (fixed_decimals and table.delimiter != ",")):
            raise table.error(
                line,
                f"{shown(example)} may have a decimal mark or a thousands separator, and no "
                f"other number in the file tells. Give {option('decimal', *_MARKS)}.",
            )
        chosen = ".,".index(mark)
        self._proof = f"line {line} has {shown(example)}"
        if table.delimiter != ",":
            self._report.note(
                f"read {shown(example)} with a decimal {_MARKS[chosen]}; if that separates "
                f"thousands, give {option('decimal', _MARKS[1 - chosen])}"
            )
        return chosen

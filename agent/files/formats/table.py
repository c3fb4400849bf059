"""Rows of text cells, the same whether they come from a text file, a sheet or a query."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Item = TypeVar("Item")

_BLOCK_CELLS = 20_000
_NUMBERS = (float, int, Decimal)


class Exact(str):
    """A cell that was stored as a number, so that its decimal mark is not in question."""

    __slots__ = ()


class RowError(InputError):
    problem = ""
    """The message without its place."""


@dataclass(frozen=True, slots=True)
class Block:
    lines: Integers
    """Where each row starts, from 1."""
    rows: list[list[str]]


@dataclass(frozen=True, slots=True)
class Table:
    origin: str
    blocks: Callable[[], Iterator[Block]]
    """Each call starts again at the top."""
    delimiter: str = ""
    """Empty where cells have types."""
    has_commas: bool = True
    """False if no cell can hold a comma."""
    open_line: int = 0
    """The number of the last line, if no line end follows it."""
    from_1904: bool = False
    """Serial dates count from 1904, as in old workbooks from a Mac."""
    set_aside: dict[int, str] | None = None
    """Where an odd row must not stop the others, this gets its line and its problem."""

    def error(self, line: int, problem: str) -> InputError:
        error = RowError(f"{self.origin}, {'line' if self.delimiter else 'row'} {line}: {problem}")
        error.problem = problem
        return error

    def refuse(self, line: int, error: InputError) -> None:
        """Raises the error, unless the row can be set aside."""
        if self.set_aside is None:
            raise error
        problem = error.problem if isinstance(error, RowError) else str(error)
        self.set_aside.setdefault(int(line), problem)


def positions(items: Sequence[Item]) -> dict[Item, Integers]:
    """Where each different item stands, in order of first appearance."""
    numbers = {item: number for number, item in enumerate(dict.fromkeys(items))}
    if len(numbers) < 2:
        return dict.fromkeys(numbers, np.arange(len(items)))
    codes = np.fromiter(map(numbers.__getitem__, items), np.int64, len(items))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(numbers, groups, strict=True))


def cell_text(cell: object) -> str:
    """A typed cell of a sheet or a query as text that reads back as the same value."""
    if isinstance(cell, str):
        return cell.replace("\0", " ")
    if isinstance(cell, _NUMBERS) and not isinstance(cell, bool):
        return Exact(str(cell).removesuffix(".0"))
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, bytes):
        return cell_text(cell.decode("utf-8", "replace"))
    return "" if cell is None else str(cell)


def typed_blocks(rows: Iterable[Sequence[object]], width: int, line: int = 1) -> Iterator[Block]:
    source = iter(rows)
    size = _BLOCK_CELLS // max(width, 1) + 1
    while texts := [list(map(cell_text, row)) for row in islice(source, size)]:
        yield Block(np.arange(line, line + len(texts)), texts)
        line += len(texts)

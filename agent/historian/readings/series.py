"""Reads some tags of one block as arrays. Times here are whole milliseconds."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ..db import tables
from ..db.columns import EARLIEST, LATEST, bounded, time_texts

FIRST = round(EARLIEST * 1000)
LAST = round(LATEST * 1000)

Span = tuple[int, int]
"""Milliseconds; both ends belong to it."""

_PAGE = 20_000


def limit(time: float) -> int:
    """A limit for a search, rounded as a reading at that time would have been."""
    return round(bounded(time) * 1000)


def merged(spans: Sequence[Span]) -> list[Span]:
    """The same times in rising spans that do not touch."""
    result: list[Span] = []
    for start, end in sorted(span for span in spans if span[0] <= span[1]):
        if result and start <= result[-1][1] + 1:
            result[-1] = (result[-1][0], max(end, result[-1][1]))
        else:
            result.append((start, end))
    return result


def outside(spans: Sequence[Span], start: int, end: int) -> list[Span]:
    """The parts from `start` to `end` that none of the spans covers."""
    rest = []
    for first, last in merged(spans):
        rest.append((start, min(first - 1, end)))
        start = max(start, last + 1)
    return merged([*rest, (start, end)])


class Page(NamedTuple):
    """Rows in which at least one of the tags has a reading."""

    milliseconds: NDArray[np.int64]
    values: NDArray[np.float64]
    """Shape (rows, tags); NaN where bad or not recorded."""
    present: NDArray[np.bool_]
    """Shape (rows, tags)."""

    def part(self, rows: slice | NDArray[np.intp]) -> "Page":
        return Page(self.milliseconds[rows], self.values[rows], self.present[rows])

    @staticmethod
    def joined(pages: Sequence["Page"]) -> "Page":
        return Page(*(np.concatenate(arrays) for arrays in zip(*pages, strict=True)))


class Series:
    """The readings in some slots of a block."""

    def __init__(self, connection: sa.Connection, block: int, slots: Sequence[int]) -> None:
        self._connection = connection
        self._sqlite = connection.dialect.name == "sqlite"
        self._bits = 1 << np.array(slots)
        self._time = (
            "(julianday(time) - 2440587.5) * 86400000"
            if self._sqlite
            else "date_part('epoch', time) * 1000"
        )
        self._mark = (
            "mark.value"
            if self._sqlite
            else "timestamptz 'epoch' + mark * interval '1 millisecond'"
        )
        self._columns = f"{self._time}, present, bad, " + ", ".join(f"v{slot}" for slot in slots)
        self._source = (
            f"FROM {tables.blocks.name} WHERE block = {block} "
            f"AND present & {np.bitwise_or.reduce(self._bits)} <> 0"
        )

    def page(self, start: int, end: int, size: int) -> Page:
        """The first `size` rows of a span."""
        return self._arrays(self._in_span(self._columns, f"ORDER BY time LIMIT {size}", start, end))

    def pages(self, start: int, end: int) -> Iterator[Page]:
        """All rows of a span, in pieces that keep memory and each query small."""
        while start <= end:
            page = self.page(start, end, _PAGE)
            if len(page.milliseconds):
                yield page
            if len(page.milliseconds) < _PAGE:
                return
            start = int(page.milliseconds[-1]) + 1

    def oldest(self, start: int = FIRST, end: int = LAST, skip: int = 0) -> int | None:
        """The time of the first row of a span, or of the one `skip` rows after it."""
        found = self._in_span(self._time, f"ORDER BY time LIMIT 1 OFFSET {skip}", start, end)
        return round(found[0][0]) if found else None

    def newest(self, start: int = FIRST, end: int = LAST, skip: int = 0) -> int | None:
        """The time of the last row of a span, or of the one `skip` rows before it."""
        found = self._in_span(self._time, f"ORDER BY time DESC LIMIT 1 OFFSET {skip}", start, end)
        return round(found[0][0]) if found else None

    def at(self, times: NDArray[np.int64]) -> Page:
        """The rows at exactly these times."""
        return self._looked_up(self._mark, times)

    def first_after(self, starts: NDArray[np.int64], end: int) -> Page:
        """The first row at or after each of `starts`, without reading the rows between them."""
        last = time_texts(np.clip([end], FIRST, LAST))[0]
        span = f"time BETWEEN {self._mark} AND '{last}'"
        return self._looked_up(
            f"(SELECT time {self._source} AND {span} ORDER BY time LIMIT 1)", starts
        )

    def _looked_up(self, time: str, marks: NDArray[np.int64]) -> Page:
        given: Any = marks
        among = f"= ANY(ARRAY(SELECT {time} FROM unnest(%b) AS mark))"
        if self._sqlite:
            given = json.dumps(time_texts(marks))
            among = f"IN (SELECT {time} FROM json_each(?) AS mark)"
        query = f"SELECT {self._columns} {self._source} AND time {among} ORDER BY time"
        return self._arrays(self._connection.exec_driver_sql(query, (given,)).all())

    def _in_span(self, columns: str, order: str, start: int, end: int) -> Sequence[sa.Row[Any]]:
        ends = time_texts(np.clip([start, end], FIRST, LAST))
        span = "? AND ?" if self._sqlite else "%s::timestamptz AND %s::timestamptz"
        query = f"SELECT {columns} {self._source} AND time BETWEEN {span} {order}"
        return self._connection.exec_driver_sql(query, tuple(ends)).all()

    def _arrays(self, rows: Sequence[sa.Row[Any]]) -> Page:
        table = np.array(list(map(tuple, rows)), dtype=np.float64).reshape(-1, 3 + len(self._bits))
        present, bad = ((table[:, [mask]].astype(np.int64) & self._bits) != 0 for mask in (1, 2))
        values = np.where(present & ~bad, table[:, 3:], np.nan)
        return Page(np.rint(table[:, 0]).astype(np.int64), values, present)

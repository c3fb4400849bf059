"""The times of a table. One order of day and month holds for a whole file."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np

from ...errors import InputError
from ..columns.body import Body, Rows
from ..formats.table import Floats, Integers, Mask
from ..options import FileOptions, find_zone, option
from ..report import Report, shown
from . import dates
from .dates import DAY, ORDERS
from .text import plain
from .zones import RowOrder, both_passes

Series = Callable[[Rows], dict[str, Integers]]
"""The positions of the rows of each tag or property, in a table that mixes them."""

_ASK_ORDER = f"Give {option('date_order', *ORDERS[:2])}"
_LOCAL = re.compile(r"(?i)lo[ck]al|\b(CES?T|MES?Z|[ECMP][SD]T|UTC|GMT)\b")


@dataclass(frozen=True, slots=True)
class Stamp:
    """A column of times, or a column of dates with its column of clock times."""

    date: int
    clock: int | None = None
    suffix: int | None = None
    """A column that completes the time: AM or PM, or an offset."""

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(c for c in (self.date, self.clock, self.suffix) if c is not None)

    def text(self, rows: Rows, index: int) -> str:
        return " ".join(rows.columns[column][index].strip() for column in self.columns).strip()


def parse_time(text: str, options: FileOptions) -> float:
    """A time typed on its own, such as 2024-03-01T08:00Z or 01.03.2024 08:00."""
    parsed = dates.parse([text.replace("\0", " ")], options.zone)
    days = parsed.days[:, 0]
    if options.date_order != "auto":
        day = days[ORDERS.index(options.date_order)]
    elif days[0] < days[1] or days[0] > days[1]:
        if not parsed.dotted[0]:
            raise InputError(
                f"{shown(text)} may have the day or the month first. "
                f"{_ASK_ORDER}, or write it as 2024-03-01 08:00."
            )
        day = days[0]
    else:
        day = np.fmin(days[0], days[1])
    wall = day * DAY + parsed.seconds
    if np.isnan(wall[0]):
        raise InputError(f"{shown(text)} is not a date and time. Write it as 2024-03-01 08:00.")
    if not np.isnan(parsed.offsets[0]):
        return float(wall[0] - parsed.offsets[0])
    first, second = (float(times[0]) for times in both_passes(wall, options.zone))
    if first > second:
        raise InputError(_left_out(text, options.zone))
    if first < second and options.repeated_hour not in ("first", "second"):
        raise InputError(
            f"{shown(text)} came twice in {options.zone}, as the clocks were set back. Add its "
            f"offset, such as +02:00, or give {option('repeated_hour', 'first', 'second')}."
        )
    return second if options.repeated_hour == "second" else first


def _left_out(text: str, zone: tzinfo) -> str:
    return (
        f"{shown(text)} does not exist in {zone}, as the clocks were set forward. If the clock "
        f"keeps one offset all year, give that, such as {option('timezone', '+01:00')}."
    )


class DateOrder:
    """Found by looking ahead when the first date needs it. Every later date must then agree."""

    def __init__(
        self, body: Body, stamps: Sequence[Stamp], options: FileOptions, report: Report
    ) -> None:
        self._body = body
        self._stamps = stamps
        self._report = report
        self._order = None if options.date_order == "auto" else ORDERS.index(options.date_order)
        self.proof = f"the order is set to {options.date_order}"
        self.unknown = False
        """The dates prove no order, so those that need one are set aside."""

    def days(self, parsed: dates.Parsed) -> Floats:
        if self._order is None and (parsed.open & ~np.isnan(parsed.days).all(axis=0)).any():
            try:
                self._order = self._find()
            except InputError:
                if self._body.table.set_aside is None:
                    raise
                self._order, self.unknown = 0, True
        days: Floats = parsed.days[self._order or 0]
        if self.unknown:
            return np.where(parsed.open, np.nan, days)
        return days

    def _find(self) -> int:
        against: dict[int, tuple[int, str]] = {}
        example: tuple[int, str] | None = None
        low, high = np.full(3, np.inf), np.full(3, -np.inf)
        dotted = True
        for rows in self._body.blocks():
            for stamp in self._stamps:
                cells = rows.columns[stamp.date]
                parsed = dates.parse(cells)
                where = np.flatnonzero(parsed.open & ~np.isnan(parsed.days).all(axis=0))
                days = parsed.days[:, where]
                dotted &= bool(parsed.dotted[where].all())
                low = np.minimum(low, days.min(axis=1, initial=np.inf))
                high = np.maximum(high, days.max(axis=1, initial=-np.inf))
                for order in range(3):
                    for index in where[np.isnan(days[order])][:1]:
                        against.setdefault(order, (rows.lines[index], cells[index]))
                for index in where[days[0] != days[1]][:1]:
                    example = example or (rows.lines[index], cells[index])
            if len(against) >= 2 and 2 in against:
                break
        error = self._body.table.error
        left = [order for order in (0, 1) if order not in against]
        spans = high - low
        # 24/03/15, 24/03/16: as years the last numbers would scatter the rows over decades.
        if example and 2 not in against and all(spans[2] < spans[order] for order in left):
            raise error(
                example[0],
                f"{shown(example[1])} may have the year first or last. "
                f"Give {option('date_order', *ORDERS)}.",
            )
        if not left:
            (line, text), (other_line, other) = sorted([against[0], against[1]], reverse=True)
            raise error(
                line,
                f"{shown(text)} and {shown(other)} on line {other_line} fit no one order of day "
                f"and month. Correct the wrong dates; {option('date_order', *ORDERS[:2])} "
                "shows which they are.",
            )
        if len(left) == 1:
            line, text = against[1 - left[0]]
            self.proof = f"{shown(text)} on line {line} is {ORDERS[left[0]]}"
        elif example and not dotted:
            raise error(
                example[0],
                f"{shown(example[1])} is ambiguous: it may have the day or the month first, and "
                f"no date in the file tells. The file would span {spans[0] + 1:.0f} days if "
                f"day-first and {spans[1] + 1:.0f} if month-first. {_ASK_ORDER}.",
            )
        elif example:
            self._report.note(
                f"read {shown(example[1])} as day.month.year; "
                f"if that is wrong, give {option('date_order', 'month-first')}"
            )
        return left[0]


class TimeColumn:
    """Reads one stamp as UTC. With `late`, an unsettled repeated hour is its second pass."""

    def __init__(
        self,
        body: Body,
        stamp: Stamp,
        order: DateOrder,
        options: FileOptions,
        report: Report,
        series: Series | None = None,
        *,
        late: bool = False,
    ) -> None:
        self.stamp = stamp
        self._body = body
        self._order = order
        self._report = report
        self._series = series
        self._unsettled = options.repeated_hour
        self._late = late
        self._passes: dict[int, bool] | None = None
        heading = " ".join(body.header.heading(column) for column in stamp.columns)
        stated = _stated_zone(heading)
        self.zone = stated or options.zone
        if self.zone != options.zone:
            report.note(f"read {shown(heading)} in {self.zone}, as its heading says")
        elif not stated and "timezone" not in options.model_fields_set and _LOCAL.search(heading):
            report.note(f"read {shown(heading)} as UTC; if not, give {option('timezone', 'ZONE')}")

    def read(self, rows: Rows, needed: Mask) -> tuple[Floats, Mask]:
        """The times, NaN where there is none to use, and which of them cannot be read."""
        first, second = self._both_passes(rows)
        unreadable = np.isnan(first)
        for index in np.flatnonzero(needed & (first != second) & ~unreadable).tolist():
            line, text = int(rows.lines[index]), self.stamp.text(rows, index)
            try:
                first[index] = self._choose(line, text, first[index], second[index])
            except InputError as error:
                self._body.table.refuse(line, error)
        return first, unreadable

    def unreadable(self, rows: Rows, index: int) -> InputError:
        text = self.stamp.text(rows, index)
        heading = shown(self._body.header.names[self.stamp.date])
        parsed = dates.parse([rows.columns[self.stamp.date][index]], self.zone)
        if not text:
            problem = f"the row has a value but no time in {heading}. Fill it in or delete the row."
        elif self._order.unknown and parsed.open[0]:
            problem = f"{shown(text)} may have the day or the month first. {_ASK_ORDER}."
        elif np.isnan(self._order.days(parsed)[0]) and not np.isnan(parsed.days).all():
            problem = (
                f"{shown(text)} has another order of day and month: {self._order.proof}. "
                f"Correct the date or {option('date_order', *ORDERS[:2])}."
            )
        else:
            problem = (
                f"{shown(text)} in {heading} is not a date and time. Write it as "
                "2024-03-01 08:00:00, or delete the row. If the times are in another column, "
                f"name it with {option('columns', 'time=NAME')}."
            )
        return self._body.table.error(rows.lines[index], problem)

    def _both_passes(self, rows: Rows) -> tuple[Floats, Floats]:
        from_1904 = self._body.table.from_1904
        columns = [rows.columns[column] for column in self.stamp.columns]
        if self.stamp.suffix is not None:
            columns[-2:] = [list(map(" ".join, zip(*columns[-2:], strict=True)))]
        parsed = dates.parse(columns[0], self.zone, from_1904=from_1904)
        seconds, offsets = parsed.seconds, parsed.offsets
        if self.stamp.clock is not None:
            clock = dates.parse(columns[1], self.zone, clocks=True)
            seconds = clock.seconds
            offsets = np.where(np.isnan(clock.offsets), offsets, clock.offsets)
        wall = self._order.days(parsed) * DAY + seconds
        local = np.isnan(offsets)
        first, second = both_passes(np.where(local, wall, np.nan), self.zone)
        return np.where(local, first, wall - offsets), np.where(local, second, wall - offsets)

    def _choose(self, line: int, text: str, first: float, second: float) -> float:
        if first > second:
            raise self._body.table.error(line, _left_out(text, self.zone))
        if self._passes is None:
            self._passes = self._find_passes()
        if line in self._passes:
            return second if self._passes[line] else first
        if self._late:
            self._report.note(f"took {shown(text)} as the second pass of the repeated hour")
            return second
        if self._unsettled == "skip":
            self._report.skip("row", "in the repeated hour", line)
            return np.nan
        if self._unsettled == "auto":
            raise self._body.table.error(
                line,
                f"{shown(text)} is ambiguous: that hour came twice in {self.zone}, and the order "
                "of the rows does not tell which is meant. Export the times with their offsets, "
                f"or give {option('repeated_hour', 'first', 'second', 'skip')}.",
            )
        return second if self._unsettled == "second" else first

    def _find_passes(self) -> dict[int, bool]:
        whole = RowOrder()
        each: dict[str, RowOrder] = {}
        for rows in self._body.blocks():
            first, second = self._both_passes(rows)
            timed = np.flatnonzero(~np.isnan(first))
            whole.add(rows.lines[timed], first[timed], second[timed])
            for name, members in (self._series(rows) if self._series else {}).items():
                where = members[~np.isnan(first[members])]
                each.setdefault(name, RowOrder()).add(
                    rows.lines[where], first[where], second[where]
                )
        # Among mixed series, two rows with the same time are no sign that the clock went back.
        passes = whole.second_pass(equal_times_split=self._series is None)
        for order in each.values():
            passes |= order.second_pass(equal_times_split=True)
        return passes


def _stated_zone(heading: str) -> tzinfo | None:
    """The zone in a heading such as `Time (UTC)`, `time_utc` or `Zeit [Europe/Berlin]`."""
    text = plain(heading)
    if match := re.search(
        r"(?i)(?<![a-z])(?:UTC|GMT)(?![a-z])(?: ?([+-] ?\d+(?:[:.,]\d+)?))?", text
    ):
        with suppress(ValueError):
            return find_zone(match[1].replace(" ", "")) if match[1] else UTC
    if match := re.search(r"[(\[]([A-Z][A-Za-z]+(/[A-Z][\w-]+)+)[)\]]", text):
        with suppress(ValueError):
            return find_zone(match[1])
    return None

"""Tag history from a file, as a stream of arrays."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..sdk.history import History
from ..times import format_time
from . import limits
from .cells import vocabulary
from .cells.numbers import Numbers, is_error_code, readings
from .cells.quality import Qualities
from .cells.text import plain, word_key
from .cells.times import DateOrder, TimeColumn
from .columns.body import Rows
from .columns.history_layout import Source, plan_history
from .columns.layout import Layout, NameColumn
from .columns.names import Names
from .formats.opening import open_table
from .formats.table import Floats, Integers, Mask, positions
from .options import FileOptions, option
from .report import Report, shown

Chunk = tuple[Floats, tuple[str, ...], Floats]
"""Times (rows,), tags, and values (rows, tags) with NaN where there is none."""


class HistoryFile:
    """`tags` are the names that we know. With `others`, the file's other tags are read too.

    An InputError can come with any chunk, so a caller that stores them needs a transaction.
    `report` is complete after the last chunk.
    """

    def __init__(
        self,
        path: Path,
        options: FileOptions,
        tags: Sequence[str] | None = None,
        *,
        others: bool = False,
    ) -> None:
        self._options = options
        self._names = Names(tags or (), options, "tag", others=others or tags is None)
        self._opening = Report()
        self._body = open_table(Path(path), options, self._names, self._opening, limits.TEXT_BYTES)
        self._origin = self._body.table.origin
        layout = Layout(self._body, self._names, self._opening)
        self._plan = plan_history(layout)
        layout.report_rest(("time", "date", "tag", "quality"))
        self._sources = [source for sources in self._plan.values() for source in sources]
        self._analog: set[str] | None = None
        self.report = deepcopy(self._opening)

    def chunks(self) -> Iterator[Chunk]:
        """In the order of the file. The tags may differ from chunk to chunk."""
        body, options = self._body, self._options
        self.report = deepcopy(self._opening)
        self._numbers = Numbers(body.table, options, self.report, self._value_cells)
        judges = [source.quality for source in self._sources if source.quality is not None]
        self._qualities = Qualities(body, list(dict.fromkeys(judges)), options)
        self._unknown: dict[str, None] = {}
        order = DateOrder(body, list(self._plan), options, self.report)
        if (column := self._sources[0].name) is not None:
            self._tag_column = NameColumn(body, column, self._names, self.report)
        is_long = column is not None
        series = (lambda rows: self._series(rows, self._sources[0])) if is_long else None
        clocks = [TimeColumn(body, s, order, options, self.report, series) for s in self._plan]
        found: set[str] = set()
        for rows in body.blocks(self.report):
            for clock in clocks:
                read = self._long_chunks if is_long else self._wide_chunks
                for times, tags, values in read(rows, clock):
                    if len(times):
                        found.update(tags)
                        yield self._merged(times, tags, values)
        if not found and self._unknown:
            raise self._names.nothing_matches(self._origin, self._unknown)
        if not found:
            raise InputError(f"{self._origin}: no rows of data below the header.")

    def read(self) -> History:
        """The whole file in order of time, with one row for each time."""
        chunks: deque[Chunk] = deque()
        held = 0
        for chunk in self.chunks():
            chunks.append(chunk)
            held += chunk[2].size
            self._check_size(held)
        every_time = np.unique(np.concatenate([times for times, _, _ in chunks]))
        every_tag = dict.fromkeys(tag for _, tags, _ in chunks for tag in tags)
        self._check_size(len(every_time) * len(every_tag))
        columns = {tag: np.full(len(every_time), np.nan) for tag in every_tag}
        while chunks:
            times, tags, values = chunks.popleft()
            where = np.searchsorted(every_time, times)
            earlier = np.column_stack([columns[tag][where] for tag in tags])
            self._report_conflicts(times, tags, earlier, values)
            for tag, column in zip(
                tags, np.where(np.isnan(earlier), values, earlier).T, strict=True
            ):
                columns[tag][where] = column
        return History(float(every_time[-1]), every_time, columns)

    def _check_size(self, values: int) -> None:
        if values > limits.HELD_VALUES:
            raise InputError(
                f"{self._origin}: rows times tags exceed the limit of {limits.HELD_VALUES:,} for "
                "a file that is read whole. Export a shorter time, or all tags at the same times."
            )

    def _wide_chunks(self, rows: Rows, clock: TimeColumn) -> Iterator[Chunk]:
        sources = self._plan[clock.stamp]
        times = self._times(rows, clock, np.ones(len(rows.lines), bool))
        where = np.flatnonzero(~np.isnan(times))
        columns: dict[str, Floats] = {}
        for source in sources:
            new = self._values(rows, source, where)
            old = columns.get(source.tag, new)
            for index in where[(old < new) | (old > new)][:1]:
                raise self._body.table.error(
                    rows.lines[index],
                    f"two columns are named {shown(source.tag)}, and their values differ. "
                    "Rename or delete one.",
                )
            columns[source.tag] = np.fmax(old, new)
        yield times[where], tuple(columns), np.column_stack(list(columns.values()))

    def _long_chunks(self, rows: Rows, clock: TimeColumn) -> Iterator[Chunk]:
        source = self._sources[0]
        assert source.name is not None
        series = self._series(rows, source)
        tags = tuple(series)
        codes = np.full(len(rows.lines), -1)
        for code, members in enumerate(series.values()):
            codes[members] = code
        times = self._times(rows, clock, codes >= 0)
        self._skip_unknown(rows, source.name, np.flatnonzero((codes < 0) & ~np.isnan(times)))
        where = np.flatnonzero((codes >= 0) & ~np.isnan(times))
        times, codes, values = times[where], codes[where], self._values(rows, source, where)
        unique, row_of = np.unique(times, return_inverse=True)
        is_dense = len(unique) * len(tags) <= 10 * len(where)
        if is_dense and len(np.unique(row_of * len(tags) + codes)) == len(where):
            table = np.full((len(unique), len(tags)), np.nan)
            table[row_of, codes] = values
            yield unique, tags, table
            return
        for code, tag in enumerate(tags):
            mine = codes == code
            yield times[mine], (tag,), values[mine, None]

    def _skip_unknown(self, rows: Rows, column: int, where: Integers) -> None:
        texts = rows.pick(column, where)
        first_lines = dict(zip(texts[::-1], rows.lines[where][::-1].tolist(), strict=True))
        for text, count in Counter(texts).items():
            if len(self._unknown) < 100:
                self._unknown[text] = None
            reason = f"of the unknown tag {shown(text)}{self._names.near_miss(text)}"
            self.report.skip(
                "row", reason if text.strip() else "with no tag", first_lines[text], count
            )

    def _series(self, rows: Rows, source: Source) -> dict[str, Integers]:
        """The rows of each wanted tag in a column of values."""
        if source.name is None:
            return {source.tag: np.arange(len(rows.lines))}
        series: dict[str, Integers] = {}
        for text, members in positions(rows.columns[source.name]).items():
            if tag := self._tag_column.ours(text):
                series[tag] = np.union1d(series[tag], members) if tag in series else members
        return series

    def _times(self, rows: Rows, clock: TimeColumn, wanted: Mask) -> Floats:
        times, unreadable = clock.read(rows, wanted)
        columns = [source.column for source in self._plan[clock.stamp]]
        for index in np.flatnonzero(unreadable).tolist():
            label = clock.stamp.text(rows, index)
            # Where each tag has its own times, the shorter columns end in empty cells.
            if not label and not any(rows.columns[column][index] for column in columns):
                continue
            if not self._body.is_aside(rows, index, columns, self.report, label):
                if wanted[index]:
                    raise clock.unreadable(rows, index)
                self.report.skip("row", "with no time and no known tag", rows.lines[index])
        return times

    def _value_cells(self) -> Iterator[tuple[int, Integers, Sequence[str]]]:
        for rows in self._body.blocks():
            for source in self._sources:
                yield source.column, rows.lines, rows.columns[source.column]

    def _values(self, rows: Rows, source: Source, where: Integers) -> Floats:
        values = np.full(len(where), np.nan)
        good = np.ones(len(where), bool)
        if source.quality is not None:
            good = self._qualities.good(rows, source.quality, where)
            if not good.all():
                line = rows.lines[where[~good][0]]
                self.report.skip("value", "whose quality is not good", line, int((~good).sum()))
        where = where[good]
        cells, lines = rows.pick(source.column, where), rows.lines[where]
        numbers = self._numbers.read(
            cells, lines, self._body.header.label(source.column) or source.tag
        )
        words: dict[tuple[str, str], list[int]] = {}
        for index in np.flatnonzero(np.isnan(numbers)).tolist():
            name = "" if source.name is None else rows.columns[source.name][where[index]]
            words.setdefault((cells[index], name), []).append(index)
        for (cell, name), members in words.items():
            tag = source.tag or self._tag_column.ours(name) or name
            numbers[members] = self._word_value(cell, tag, lines[members[0]], len(members))
        values[good] = numbers
        return values

    def _word_value(self, cell: str, tag: str, line: int, count: int) -> float:
        """1 or 0 for a state such as On, and NaN for any other word."""
        text = plain(cell).strip()
        if not text:
            return np.nan
        if not self._numbers.is_declared_missing(cell):
            state = vocabulary.STATES.get(word_key(text))
            if state is not None and not self._is_analog(tag):
                return state
            damaged = text.lstrip("+-.,('\"=$€ ")[:1].isdigit() and readings(cell) == (None, None)
            if damaged and not is_error_code(text):
                raise self._body.table.error(
                    line,
                    f"{shown(cell)} in {shown(tag)} is not a number. Correct it, or if it stands "
                    f"for no value, give {option('missing', 'TEXT')}.",
                )
        self.report.skip("value", f"given as {shown(text)}", line, count)
        return np.nan

    def _is_analog(self, tag: str) -> bool:
        """Among measured values, "Off" means that there is none. It must not become 0."""
        if self._analog is None:
            self._analog = set()
            for rows in self._body.blocks():
                for source in self._sources:
                    for name, where in self._series(rows, source).items():
                        cells = () if name in self._analog else set(rows.pick(source.column, where))
                        if any(set(readings(cell)) - {None, 0, 1} for cell in cells):
                            self._analog.add(name)
        return tag in self._analog

    def _merged(self, times: Floats, tags: tuple[str, ...], values: Floats) -> Chunk:
        """One row for each time. Of two values for the same tag and time, the first stands."""
        if (np.diff(times) > 0).all():
            return times, tags, values
        unique, first, group = np.unique(times, return_index=True, return_inverse=True)
        merged = values[first]
        if len(unique) < len(times):
            for column in range(len(tags)):
                filled = np.flatnonzero(~np.isnan(values[:, column]))
                groups, earliest = np.unique(group[filled], return_index=True)
                merged[groups, column] = values[filled[earliest], column]
            self.report.skip("row", "by merging rows of the same time", 0, len(times) - len(unique))
            self._report_conflicts(times, tags, merged[group], values)
        order = np.argsort(first)
        return unique[order], tags, merged[order]

    def _report_conflicts(
        self, times: Floats, tags: tuple[str, ...], kept: Floats, given: Floats
    ) -> None:
        conflicts = np.argwhere((kept < given) | (kept > given))
        if len(conflicts):
            row, column = conflicts[0]
            self.report.note(
                f"{shown(tags[column])} has different values at {format_time(times[row])}; kept "
                f"the first. If the times are local, give {option('timezone', 'ZONE')}"
            )
            self.report.skip(
                "value", "differing from an earlier one for the same time", 0, len(conflicts)
            )

"""Which column is which, judged by its name and by its first cells."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ...errors import InputError
from ..cells import dates, vocabulary
from ..cells.numbers import is_number
from ..cells.text import name_key
from ..cells.times import Stamp
from ..options import option
from ..report import Report, listed, shown
from .body import Body
from .header import heading_word, mentions_time
from .names import Names

_DISGUISED_CLOCK = re.compile(r" *\d\d?\.\d\d\.\d\d *|.*(1899|1900).*:.*")
_SUFFIX = re.compile(rf"(?i) *([ap]\.?m\.?|[+-]\d\d:\d\d|{'|'.join(vocabulary.ZONE_HOURS)}) *")
_TIME_ROLES = ("time", "date", "sampled_at", "reported_at")
_OTHER_ROLES = (*vocabulary.QUALITY, *vocabulary.SAMPLE_ID, *vocabulary.STATUS)
# Which dates a time of day may complete, by the events that their headings name. Best first.
_PAIRINGS = (
    (("sampled",), "sampled"),
    (("reported",), "reported"),
    (("sampled", "reported", "received", ""), ""),
    (("",), "sampled"),
    (("received", ""), "received"),
    (("",), "reported"),
    (("reported",), "sampled"),
)


@dataclass(frozen=True, slots=True)
class Long:
    """The columns of a table with one value in each row."""

    name: int
    value: int


class NameColumn:
    """The column of a long table that names each row's tag or property."""

    def __init__(self, body: Body, column: int, names: Names, report: Report) -> None:
        self._body = body
        self._column = column
        self._names = names
        self._report = report

    def ours(self, text: str) -> str | None:
        closest = self._closest if self._names.is_doubtful(text) else None
        return self._names.take(text, self._body.table.origin, self._report, closest)

    @cached_property
    def _closest(self) -> dict[str, int]:
        """It takes a pass over the whole file."""
        blocks = self._body.blocks()
        return self._names.closest(t for rows in blocks for t in set(rows.columns[self._column]))


class Layout:
    def __init__(self, body: Body, names: Names, report: Report) -> None:
        self.header = body.header
        self.names = names
        self._table = body.table
        self._report = report
        self.columns = range(len(self.header.names))
        self.labels = [self.header.label(column) for column in self.columns]
        self.words = list(map(heading_word, self.labels))
        self.roles = list(map(names.role, self.labels))
        self.kinds = list(map(self._kind, self.columns))
        for column in filter(self._is_disguised_clock, self.columns):
            self.kinds[column] = "clock"
        self.stamps = self._find_stamps()
        self.taken = {column for stamp in self.stamps for column in stamp.columns}

    def error(self, problem: str) -> InputError:
        return self._table.error(self.header.line, problem)

    def is_known(self, column: int) -> bool:
        return self.names.match(self.header.names[column]) is not None

    def _kind(self, column: int) -> str:
        kinds = Counter(map(dates.kind_of, self.header.cells(column)))
        # Totals and footers may outnumber the rows of a tiny file.
        for kind in ("date", "clock", "serial"):
            if kinds[kind] and kinds[kind] * 3 >= kinds.total():
                return kind
        return "other" if kinds else "empty"

    def _is_disguised_clock(self, column: int) -> bool:
        """Beside a date and named like "Time": 08.10.12, 1899-12-30 08:10, or nothing yet."""
        if not self.words[column].endswith(vocabulary.CLOCK):
            return False
        cells = self.header.cells(column)
        if not cells:
            return column > 0 and re.search("dat[aeu]", self.words[column - 1]) is not None
        beside_date = self.kinds[max(column - 1, 0) : column + 2].count("date") > 1
        cells = [cell for cell in cells if re.search(r"\d", cell)]
        return beside_date and bool(cells) and all(map(_DISGUISED_CLOCK.fullmatch, cells))

    def is_date_only(self, column: int) -> bool:
        return not (dates.parse(self.header.cells(column)).seconds > 0).any()

    def _find_stamps(self) -> list[Stamp]:
        exact = (*vocabulary.TIME, *vocabulary.SAMPLED, *vocabulary.REPORTED)
        days, clocks, doubtful = [], [], []
        for column in self.columns:
            kind = self.kinds[column]
            mapped = self.roles[column] in _TIME_ROLES
            below = [heading_word(row[column]) for row in self.header.below]
            named = mapped or (self.words[column] in exact and not self.is_known(column))
            named |= kind == "serial" and any(word in vocabulary.TIME for word in below)
            hinted = named or (mentions_time(self.labels[column]) and not self.is_known(column))
            if kind == "date" or (hinted and kind in ("serial", "empty")):
                days.append(column)
            elif kind == "clock" and (hinted or not self.is_known(column)):
                if not any(stem in self.words[column] for stem in vocabulary.DURATION_STEMS):
                    clocks.append(column)
            elif named:
                doubtful.append(column)
        bare = list(filter(self.is_date_only, days))
        # Beside a bare date, whatever stands under "Time" must be its time of day, or an error.
        bare = [c for c in bare if self.kinds[c] != "empty" or c + 1 in clocks]
        for column in doubtful:
            is_clock = self.words[column] != "day" and any(abs(column - day) == 1 for day in bare)
            if is_clock and self.words[column] not in (*vocabulary.SAMPLED, *vocabulary.REPORTED):
                clocks.append(column)
            elif not days or self.roles[column] or self.words[column] not in vocabulary.TIME:
                days.append(column)
        return self._pair(sorted(days), bare, sorted(clocks))

    def _pair(self, days: list[int], bare: list[int], clocks: list[int]) -> list[Stamp]:
        events = {column: event_of(self.words[column]) for column in (*bare, *clocks)}
        clock_of: dict[int, int] = {}
        for day_events, clock_event in _PAIRINGS:
            clock_of |= _by_position(
                [day for day in bare if events[day] in day_events and day not in clock_of],
                [c for c in clocks if events[c] == clock_event and c not in clock_of.values()],
            )
        for day, clock in clock_of.items():
            if self.labels[clock] and not mentions_time(self.labels[clock]):
                self._report.note(
                    f"read {shown(self.labels[clock])} as the time of day "
                    f"for {shown(self.labels[day])}"
                )
        if clocks and not days:
            raise self.error(
                f"{shown(self.labels[clocks[0]])} holds times of day, but no column holds dates. "
                f"Export the dates too, or name their column with {option('columns', 'date=NAME')}."
            )
        return [self._with_suffix(Stamp(day, clock_of.get(day))) for day in days]

    def _with_suffix(self, stamp: Stamp) -> Stamp:
        """With a column of AM and PM or of offsets from UTC: after it, or before its clock."""
        last = stamp.columns[-1]
        # Footers and repeated headers are among the first rows too.
        rows = [row for row in self.header.sample if re.search(r"\d:\d", row[last])]
        for column in (max(stamp.columns) + 1, last - 1):
            if column not in self.columns:
                continue
            cells = [row[column] for row in rows if row[column].strip()]
            if not cells or not all(map(_SUFFIX.fullmatch, cells)):
                continue
            # Before a whole timestamp, it may complete another one.
            if column < last and (stamp.clock is None or self.kinds[column - 1] == "clock"):
                continue
            if not np.isfinite(dates.parse([row[last] for row in rows]).offsets).any():
                return Stamp(stamp.date, stamp.clock, column)
        return stamp

    def mapped_stamps(self, *roles: str) -> list[Stamp]:
        return [s for s in self.stamps if any(self.roles[c] in roles for c in s.columns)]

    def one_stamp(self, stamps: Sequence[Stamp], role: str, words: Collection[str]) -> Stamp:
        """The best of `stamps` for a role whose usual names are `words`."""
        if not stamps:
            raise self.error(
                f"no column for {role} among {listed(filter(None, self.labels))}. "
                f"Name it with {option('columns', f'{role}=NAME')}."
            )

        def merit(stamp: Stamp) -> tuple[bool, ...]:
            label = self.labels[stamp.date]
            return (
                bool(self.header.cells(stamp.date)),
                self.words[stamp.date] in words or "utc" in label.lower(),
                stamp.clock is not None or not self.is_date_only(stamp.date),
                "utc" in label.lower(),
                name_key(label) == name_key(role),
            )

        best = [stamp for stamp in stamps if merit(stamp) == max(map(merit, stamps))]
        if len({tuple(self.header.cells(stamp.date)) for stamp in best}) > 1:
            raise self.error(
                f"any of {listed(self.labels[stamp.date] for stamp in best)} could be {role}. "
                f"Choose one with {option('columns', f'{role}=NAME')}."
            )
        return best[0]

    def use_stamps(self, stamps: Sequence[Stamp]) -> None:
        self.taken = {column for stamp in stamps for column in stamp.columns}

    def candidates(self, role: str, words: Sequence[str]) -> list[int]:
        """The free columns that may have a role, the likeliest first."""
        free = [column for column in self.columns if column not in self.taken]
        if mapped := [column for column in free if self.roles[column] == role]:
            return mapped
        named = [column for column in free if self.words[column] in words]
        named = [column for column in named if self.roles[column] is None]
        return sorted(named, key=lambda column: words.index(self.words[column]))

    def take(self, role: str, words: Sequence[str]) -> int | None:
        found = [column for column in self.candidates(role, words) if not self.is_known(column)]
        self.taken.update(found[:1])
        return found[0] if found else None

    def long(self, words: Sequence[str]) -> Long | None:
        """None if the table is wide, with a column for each tag or property."""
        noun = self.names.noun
        free = [column for column in self.columns if column not in self.taken]
        named = self.candidates(noun, words)
        values = self.candidates("value", vocabulary.VALUE)

        def matches(column: int) -> int:
            return sum(self.names.match(cell) is not None for cell in self.header.cells(column))

        def holds_names(column: int) -> bool:
            cells = self.header.cells(column)
            return noun in self.words[column] or not cells or not all(map(is_number, cells))

        wide = any(self.is_known(column) for column in free if column not in (*named, *values))
        if named and self.roles[named[0]] == noun:
            choices = named
        else:
            choices = [c for c in (*named, *(() if wide else free)) if matches(c)]
            choices = choices or [c for c in named if values and not wide and holds_names(c)]
        if not choices:
            return None
        name = max(choices, key=matches)
        if not values:
            values = [c for c in free if c != name and any(map(is_number, self.header.cells(c)))]
            values = [column for column in values if self.words[column] not in _OTHER_ROLES]
        elif self.words[values[0]] not in self.words[values[0] + 1 :]:
            values = values[:1]
        if len(values) != 1:
            raise self.error(
                f"cannot tell which of {listed(self.labels[c] for c in values or free)} holds "
                f"the values. Name it with {option('columns', 'value=NAME')}."
            )
        self.taken |= {name, values[0]}
        return Long(name, values[0])

    def wide(self, headings: dict[int, str]) -> dict[int, str]:
        """Our name for each of these columns that is wanted. A closer match shuts out others."""
        closest = self.names.closest(headings.values())
        chosen = {
            column: name
            for column, text in headings.items()
            if (name := self.names.take(text, self._table.origin, self._report, closest))
        }
        self.taken |= set(chosen)
        return chosen

    def nothing_matches(self) -> InputError:
        return self.names.nothing_matches(self._table.origin, self.labels)

    def report_rest(self, roles: Collection[str]) -> None:
        """Tell of the columns that are not read, and of mapped ones that are not there."""
        rest = [column for column in self.columns if column not in self.taken]
        plain = []
        for column in rest:
            label = self.labels[column]
            if miss := self.names.near_miss(label):
                self._report.note(f"skipped the column {shown(label)}{miss}")
            elif label:
                plain.append(label)
            elif self.header.cells(column):
                self._report.note(f"skipped column {column + 1}, which has no name")
        if plain:
            self._report.note(f"skipped the column{'s' * (len(plain) > 1)} {listed(plain, 20)}")
        for role, heading in self.names.roles.items():
            if role in roles and role not in self.roles:
                self._report.note(f"found no column {shown(heading)}, which is mapped to {role}")


def event_of(word: str) -> str:
    """What a heading says happened to a sample: "reported", "received", "sampled" or ""."""
    events = vocabulary.EVENT_STEMS.items()
    return next((event for event, stems in events if any(stem in word for stem in stems)), "")


def _by_position(days: list[int], clocks: list[int]) -> dict[int, int]:
    """In order if there are as many of each; else the nearest, and rather the one to the right."""
    if len(days) == len(clocks):
        return dict(zip(days, clocks, strict=True))
    clock_of: dict[int, int] = {}
    for day, clock in sorted(product(days, clocks), key=lambda pair: abs(pair[0] + 0.5 - pair[1])):
        if clock not in clock_of.values():
            clock_of.setdefault(day, clock)
    return clock_of

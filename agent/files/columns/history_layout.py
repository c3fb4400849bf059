"""The columns of a history file: wide, long, or with a time column for each tag."""

import re
from dataclasses import dataclass
from itertools import compress, pairwise

from ..cells import vocabulary
from ..cells.numbers import is_number
from ..cells.quality import verdict
from ..cells.text import name_key, without_unit, word_key
from ..cells.times import Stamp
from ..options import option
from ..report import listed
from .header import heading_word
from .layout import Layout, Long


@dataclass(frozen=True, slots=True)
class Source:
    """A column of values. In a long table, `tag` is empty and `name` is the column of names."""

    column: int
    tag: str = ""
    quality: int | None = None
    name: int | None = None


def plan_history(layout: Layout) -> dict[Stamp, list[Source]]:
    """Each time column with the values that it dates."""
    stamps = layout.mapped_stamps("time", "date") or layout.stamps
    if long := layout.long(vocabulary.TAG):
        return _plan_long(layout, stamps, long)
    own = _own_stamps(layout, stamps) or [layout.one_stamp(stamps, "time", vocabulary.TIME)]
    layout.use_stamps(own)
    free = [c for c in layout.columns if c not in layout.taken and layout.kinds[c] != "date"]
    times_last = _times_come_last(layout, own)
    stamp_of = {column: _stamp_of(own, column, times_last) for column in free}
    headings = {c: _heading(layout, stamp_of[c], c, several=len(own) > 1) for c in free}
    qualities = _qualities(layout, headings, stamp_of)
    judges = set(qualities.values())
    for column in free:
        unwanted = _is_text(layout, column) and not layout.names.match(headings[column])
        if column in judges or unwanted:
            del headings[column]
    tags = layout.wide(headings)
    if not tags:
        raise layout.nothing_matches()
    layout.taken |= judges
    plan: dict[Stamp, list[Source]] = {}
    for column, tag in tags.items():
        plan.setdefault(stamp_of[column], []).append(Source(column, tag, qualities.get(column)))
    return plan


def _plan_long(layout: Layout, stamps: list[Stamp], long: Long) -> dict[Stamp, list[Source]]:
    stamp = layout.one_stamp(stamps, "time", vocabulary.TIME)
    layout.use_stamps([stamp])
    layout.taken |= {long.name, long.value}
    quality = layout.take("quality", vocabulary.QUALITY)
    return {stamp: [Source(long.value, quality=quality, name=long.name)]}


def _own_stamps(layout: Layout, stamps: list[Stamp]) -> list[Stamp]:
    """The time columns, if each stands beside values of its own; else none."""
    # Time and Time.1 are named alike. Time (UTC) and Time (local) are not.
    names = [
        layout.words[s.date].rstrip("0123456789") + "utc" * ("utc" in layout.labels[s.date].lower())
        for s in stamps
    ]

    def belongs(stamp: Stamp, name: str) -> bool:
        before, after = min(stamp.columns) - 1, max(stamp.columns) + 1
        # A tag's name may stand over its times, with none over its values.
        has_values = after in layout.columns and bool(layout.header.cells(after))
        return (
            not name
            or names.count(name) > 1
            or any(_is_named_after(layout, stamp, column) for column in (before, after))
            or (has_values and not layout.header.names[after])
        )

    belonging = list(map(belongs, stamps, names))
    own = [*stamps[:1], *compress(stamps[1:], belonging[1:])]
    if len(own) < 2 or any(min(b.columns) - max(a.columns) <= 1 for a, b in pairwise(own)):
        return []
    before, after = _outside(layout, own)
    if not before and not after:
        return []
    tags_on_both_sides = all(any(map(layout.is_known, side)) for side in (before, after))
    if not belonging[0] or tags_on_both_sides:
        raise layout.error(
            f"cannot tell which of {listed(layout.labels[stamp.date] for stamp in own)} dates "
            f"which values. Choose one for all with {option('columns', 'time=NAME')}, or give "
            "each tag a time column that is named after it."
        )
    return own


def _is_named_after(layout: Layout, stamp: Stamp, column: int) -> bool:
    """As `TI101 Time` is after `TI101` and `TI101 Value`."""
    word = layout.words[stamp.date]
    if column not in layout.columns or word in vocabulary.TIME:
        return False
    other = heading_word(layout.header.names[column])
    stem = re.sub("|".join(vocabulary.TIME[::-1]), "", word)
    contains = word.startswith(other) or word.endswith(other)
    return bool((other and contains) or (stem and other.startswith(stem)))


def _outside(layout: Layout, stamps: list[Stamp]) -> tuple[list[int], list[int]]:
    """The columns in use before the first time column, and after the last."""
    used = [c for c in layout.columns if layout.labels[c] or layout.header.cells(c)]
    first, last = min(stamps[0].columns), max(stamps[-1].columns)
    return [c for c in used if c < first], [c for c in used if c > last]


def _times_come_last(layout: Layout, stamps: list[Stamp]) -> bool:
    """Row numbers may come before the first time column, and comments after the last."""
    before, after = _outside(layout, stamps)
    named = bool(before) and _is_named_after(layout, stamps[0], before[-1])
    return not after or named or any(map(layout.is_known, before))


def _stamp_of(stamps: list[Stamp], column: int, times_last: bool) -> Stamp:
    if times_last:
        return next((stamp for stamp in stamps if stamp.date > column), stamps[-1])
    return next((stamp for stamp in reversed(stamps) if stamp.date < column), stamps[0])


def _heading(layout: Layout, stamp: Stamp, column: int, *, several: bool) -> str:
    """The column's name, which may stand over its time column or end in `.Value`."""
    name = layout.header.names[column]
    if not name and column == max(stamp.columns) + 1:
        above = layout.header.names[min(stamp.columns)]
        return "" if word_key(above) in vocabulary.TIME else above
    if several and not layout.is_known(column):
        return re.sub(r"(?i)(?<=\w)[ ._-]+(value|wert|valeur|valore)y?$", "", name)
    return name


def _qualities(
    layout: Layout, headings: dict[int, str], stamp_of: dict[int, Stamp]
) -> dict[int, int]:
    """For a column of values, its quality column: `TI101 Status`, or a bare `Status` beside it."""
    stems = {column: _quality_stem(layout, column) for column in headings}
    # Of `TI101 (Status)` and `TI101`, the name goes to the second.
    ranked = sorted(headings, key=lambda column: stems[column] is None)
    by_name = {name_key(without_unit(headings[column])): column for column in ranked}
    siblings = {re.sub(" (value|pv)$", "", name): column for name, column in by_name.items()}
    qualities: dict[int, int] = {}
    bare = []
    for column, stem in stems.items():
        if stem is None:
            continue
        cells = layout.header.cells(column)
        judging = any(verdict(cell) is not None or cell.strip() == "192" for cell in cells)
        judging &= not any(word_key(cell) in vocabulary.STATES for cell in cells)
        if not stem:
            repeated = layout.words.count(layout.words[column]) > 1
            if judging or repeated or layout.roles[column] == "quality":
                bare.append(column)
        elif by_name.get(stem, column) != column:
            qualities[by_name[stem]] = column
        elif stem in siblings and judging:
            qualities[siblings[stem]] = column
    values = sorted(headings.keys() - {*bare, *qualities.values()})
    for column in values:
        if near := [other for other in bare if stamp_of[other] == stamp_of[column]]:
            # Status, TI101, Status, FI102: there is none after the last value.
            leading = near[0] < values[0] and near[-1] < values[-1]
            side = [c for c in near[::-1] if c < column] if leading else []
            qualities.setdefault(column, (side or [c for c in near if c > column] or near[-1:])[0])
    return qualities


def _quality_stem(layout: Layout, column: int) -> str | None:
    """`ti101` for `TI101 Status` and `Status TI101`, empty for `Status`, else None."""
    match = layout.names.match(layout.header.names[column])
    if match and match[1] < 3:
        return None
    if layout.roles[column] == "quality":
        return ""
    parts = name_key(layout.labels[column]).split(" ")
    if word_key(parts[-1]) in vocabulary.QUALITY:
        return " ".join(parts[:-1])
    return " ".join(parts[1:]) if word_key(parts[0]) in vocabulary.QUALITY and not match else None


def _is_text(layout: Layout, column: int) -> bool:
    """Comments and batch names are no tags. A tag that starts with a run of "Bad" is one."""
    cells = layout.header.cells(column)
    return not any(map(is_number, cells)) and any(cell.strip()[0].isdigit() for cell in cells)

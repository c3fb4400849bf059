"""The columns of a history file: wide, long, or with a time column for each tag."""

import re
from dataclasses import dataclass

from . import vocabulary
from .layout import Layout, Long
from .numbers import is_number
from .quality import verdict
from .text import name_key, without_unit, word_key
from .times import Stamp


@dataclass(frozen=True, slots=True)
class Source:
    """A column of values. In a long table, `tag` is empty and `name` is the column of names."""

    column: int
    tag: str = ""
    quality: int | None = None
    name: int | None = None


def plan_history(layout: Layout, every_column: bool) -> dict[Stamp, list[Source]]:
    """Each time column with the values that it dates."""
    stamps = layout.mapped_stamps("time", "date") or layout.stamps
    if long := layout.long(vocabulary.TAG):
        return _plan_long(layout, stamps, long)
    own = _own_stamps(layout, stamps) or [layout.one_stamp(stamps, "time", vocabulary.TIME)]
    layout.use_stamps(own)
    free = [c for c in layout.columns if c not in layout.taken and layout.kinds[c] != "date"]
    headings = {column: _heading(layout, own, column) for column in free}
    qualities = _qualities(layout, headings, own)
    for column in free:
        if column in qualities.values() or (every_column and _is_text(layout, column)):
            del headings[column]
    tags = layout.wide(headings)
    layout.taken |= set(qualities.values())
    plan: dict[Stamp, list[Source]] = {}
    for column, tag in tags.items():
        source = Source(column, tag, qualities.get(column))
        plan.setdefault(_stamp_of(layout, own, column), []).append(source)
    return plan


def _plan_long(layout: Layout, stamps: list[Stamp], long: Long) -> dict[Stamp, list[Source]]:
    stamp = layout.one_stamp(stamps, "time", vocabulary.TIME)
    layout.use_stamps([stamp])
    layout.taken |= {long.name, long.value}
    quality = layout.take("quality", vocabulary.QUALITY)
    return {stamp: [Source(long.value, quality=quality, name=long.name)]}


def _own_stamps(layout: Layout, stamps: list[Stamp]) -> list[Stamp]:
    """The time columns, if each stands beside values of its own; else none."""

    def belongs(stamp: Stamp) -> bool:
        word = layout.words[stamp.date]
        beside = [c for c in (stamp.date - 1, max(stamp.columns) + 1) if c in layout.columns]
        neighbours = [word_key(without_unit(layout.header.names[column])) for column in beside]
        stem = re.sub("|".join(vocabulary.TIME[::-1]), "", word)
        return (
            not word
            or layout.is_known(stamp.date)
            or sum(
                layout.words[s.date].rstrip("0123456789") == word.rstrip("0123456789")
                for s in stamps
            )
            > 1
            or any(other and other in word for other in neighbours)
            or any(stem and other.startswith(stem) for other in neighbours)
            or (max(stamp.columns) + 1 in beside and not neighbours[-1])
        )

    others = [stamp for stamp in stamps[1:] if belongs(stamp)]
    own = [stamps[0], *others] if others else []
    apart = all(min(b.columns) - max(a.columns) > 1 for a, b in zip(own, others, strict=False))
    return own if apart else []


def _stamp_of(layout: Layout, stamps: list[Stamp], column: int) -> Stamp:
    """The nearest to the left, or to the right where the table ends with a time column."""
    if not any(
        layout.header.cells(c) or layout.labels[c]
        for c in layout.columns[max(stamps[-1].columns) + 1 :]
    ):
        return next((stamp for stamp in stamps if stamp.date > column), stamps[-1])
    return next((stamp for stamp in reversed(stamps) if stamp.date < column), stamps[0])


def _heading(layout: Layout, stamps: list[Stamp], column: int) -> str:
    """The column's name, which may stand over its time column or end in `.Value`."""
    name = layout.header.names[column]
    stamp = _stamp_of(layout, stamps, column)
    if not name and column == max(stamp.columns) + 1:
        above = layout.header.names[min(stamp.columns)]
        return "" if word_key(above) in vocabulary.TIME else above
    if len(stamps) > 1 and not layout.is_known(column):
        return re.sub(r"(?i)(?<=\w)[ ._-]+(value|wert|valeur|valore)y?$", "", name)
    return name


def _qualities(layout: Layout, headings: dict[int, str], stamps: list[Stamp]) -> dict[int, int]:
    """For a column of values, its quality column: `TI101 Status`, or a bare `Status` after it."""
    by_name = {name_key(without_unit(text)): column for column, text in headings.items()}
    qualities: dict[int, int] = {}
    bare = []
    for column in headings:
        if layout.is_known(column):
            continue
        stem, _, last = name_key(layout.labels[column]).rpartition(" ")
        cells = layout.header.cells(column)
        judging = any(verdict(cell) is not None or cell.strip() == "192" for cell in cells)
        judging &= not any(word_key(cell) in vocabulary.STATES for cell in cells)
        if layout.roles[column] == "quality":
            bare.append(column)
        elif word_key(last) not in vocabulary.QUALITY:
            continue
        elif stem in by_name and stem:
            qualities[by_name[stem]] = column
        elif not stem and (judging or layout.words.count(layout.words[column]) > 1):
            bare.append(column)
    for column in headings.keys() - {*bare, *qualities.values()}:
        stamp = _stamp_of(layout, stamps, column)
        near = [other for other in bare if _stamp_of(layout, stamps, other) == stamp]
        if near:
            qualities.setdefault(column, next((c for c in near if c > column), near[-1]))
    return qualities


def _is_text(layout: Layout, column: int) -> bool:
    """Comments and batch names are no tags. A tag that starts with a run of "Bad" is one."""
    cells = layout.header.cells(column)
    return not any(map(is_number, cells)) and any(cell.strip()[0].isdigit() for cell in cells)

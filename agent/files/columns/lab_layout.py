"""The columns of a lab file: long, or wide with a column for each property."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...units import is_unit
from ..cells import vocabulary
from ..cells.times import Stamp
from ..options import option
from ..report import Report, shown
from .layout import Layout, event_of


@dataclass(frozen=True, slots=True)
class LabColumns:
    sampled: Stamp
    reported: Stamp | None
    values: dict[int, str]
    """Each column of results with its property; empty where the row's name or point decides."""
    name: int | None
    sample_id: int | None
    statuses: dict[int, int | None]
    """For each column of results, the column of its status."""
    withdrawn: int | None
    qualifiers: dict[int, int | None]
    point: int | None
    units: dict[int, int | None]


def plan_labs(layout: Layout, report: Report) -> LabColumns:
    sampled, reported = _stamps(layout, report)
    long = layout.long(vocabulary.PROPERTY)
    point = layout.take("point", vocabulary.SAMPLE_POINT)
    values = {long.value: ""} if long else _wide(layout, by_point=point is not None)
    unused = {column for stamp in layout.stamps for column in stamp.columns}
    layout.taken -= unused - {*sampled.columns, *(reported.columns if reported else ())}
    return LabColumns(
        sampled,
        reported,
        values,
        name=long.name if long else None,
        sample_id=layout.take("sample_id", vocabulary.SAMPLE_ID),
        statuses=_companions(layout, values, "status", vocabulary.STATUS, shared=True),
        withdrawn=layout.take("withdrawn", ("withdrawn", "cancelled", "canceled", "deleted")),
        qualifiers=_companions(
            layout, values, "qualifier", vocabulary.QUALIFIER, shared=len(values) == 1
        ),
        point=point,
        units=_unit_columns(layout, values, is_long=bool(long)),
    )


def _wide(layout: Layout, by_point: bool) -> dict[int, str]:
    free = {c: layout.header.names[c] for c in layout.columns if c not in layout.taken}
    values = {c: "" for c in free if by_point and layout.names.is_mapped_with_point(free[c])}
    layout.taken |= set(values)
    values |= layout.wide({c: heading for c, heading in free.items() if c not in values})
    if not values:
        raise layout.nothing_matches()
    return values


def _companions(
    layout: Layout, values: dict[int, str], role: str, words: Sequence[str], *, shared: bool
) -> dict[int, int | None]:
    """A property's own column, such as `Flash status`, goes before that of the whole row."""
    own = {
        column: layout.take("", [layout.words[column] + word for word in words])
        for column in values
    }
    of_row = layout.take(role, words) if shared else None
    return {column: of_row if found is None else found for column, found in own.items()}


def _unit_columns(
    layout: Layout, values: dict[int, str], *, is_long: bool
) -> dict[int, int | None]:
    """In a refinery, `Unit` may as well name the plant."""
    units = _companions(layout, values, "unit", vocabulary.UNIT, shared=False)
    shared = layout.candidates("unit", vocabulary.UNIT) if len(values) == 1 else []
    mapped = [column for column in shared if layout.roles[column]]
    likely = [column for column in shared if any(map(is_unit, layout.header.cells(column)))]
    # A mapping to a column that is not there says that the file has none.
    chosen = mapped if "unit" in layout.names.roles else likely or (shared if is_long else [])
    layout.taken.update(chosen[:1])
    return {value: chosen[0] if chosen and own is None else own for value, own in units.items()}


def _stamps(layout: Layout, report: Report) -> tuple[Stamp, Stamp | None]:
    def having(event: str, stamps: Sequence[Stamp]) -> list[Stamp]:
        return [stamp for stamp in stamps if event_of(layout.words[stamp.date]) == event]

    mapped = layout.mapped_stamps("sampled_at")
    rest = [stamp for stamp in layout.stamps if stamp not in mapped]
    reports = layout.mapped_stamps("reported_at") or having("reported", rest)
    rest = [stamp for stamp in rest if stamp not in reports]
    samples = (
        mapped
        or having("sampled", rest)
        or [stamp for stamp in layout.mapped_stamps("time", "date") if stamp in rest]
        or rest
    )
    sampled = layout.one_stamp(samples, "sampled_at", (*vocabulary.SAMPLED, *vocabulary.TIME))
    if reports:
        reported = layout.one_stamp(reports, "reported_at", vocabulary.REPORTED)
        bare = [s.clock is None and layout.is_date_only(s.date) for s in (sampled, reported)]
        if bare == [False, True] and layout.header.cells(reported.date):
            report.note(
                f"{shown(layout.labels[reported.date])} has no time of day, so a result reported "
                "after its sample's day counts as known from the midnight that begins that date"
            )
        return sampled, reported
    for stamp in rest:
        if stamp != sampled:
            report.note(
                f"if {shown(layout.labels[stamp.date])} is when a result became known, "
                f"say so with {option('columns', 'reported_at=NAME')}"
            )
    return sampled, None

"""The columns of a lab file: long, or wide with a column for each property."""

from collections.abc import Sequence
from dataclasses import dataclass

from . import vocabulary
from .layout import Layout
from .options import option
from .report import Report, shown
from .times import Stamp


@dataclass(frozen=True, slots=True)
class LabColumns:
    sampled: Stamp
    reported: Stamp | None
    values: dict[int, str]
    """Each column of results with its property, which is empty in a long table."""
    name: int | None
    sample_id: int | None
    statuses: dict[int, int | None]
    """For each column of results, the column of its status."""
    withdrawn: int | None
    qualifier: int | None
    point: int | None
    unit: int | None


def plan_labs(layout: Layout, report: Report) -> LabColumns:
    sampled, reported = _stamps(layout, report)
    long = layout.long(vocabulary.PROPERTY)
    if long:
        values = {long.value: ""}
    else:
        free = [column for column in layout.columns if column not in layout.taken]
        values = layout.wide({column: layout.header.names[column] for column in free})
    unused = {column for stamp in layout.stamps for column in stamp.columns}
    layout.taken -= unused - {*sampled.columns, *(reported.columns if reported else ())}
    return LabColumns(
        sampled,
        reported,
        values,
        name=long.name if long else None,
        sample_id=layout.take("sample_id", vocabulary.SAMPLE_ID),
        statuses=_statuses(layout, values),
        withdrawn=layout.take("withdrawn", ("withdrawn", "cancelled", "canceled", "deleted")),
        qualifier=layout.take("qualifier", vocabulary.QUALIFIER) if long else None,
        point=layout.take("point", vocabulary.SAMPLE_POINT) if long else None,
        unit=layout.take("unit", vocabulary.UNIT) if long else None,
    )


def _statuses(layout: Layout, values: dict[int, str]) -> dict[int, int | None]:
    """A property's own column, such as `Flash status`, goes before that of the whole row."""
    own = {
        column: layout.take("", [layout.words[column] + word for word in vocabulary.STATUS])
        for column in values
    }
    shared = layout.take("status", vocabulary.STATUS)
    return {column: shared if status is None else status for column, status in own.items()}


def _stamps(layout: Layout, report: Report) -> tuple[Stamp, Stamp | None]:
    def having(stems: Sequence[str], stamps: Sequence[Stamp]) -> list[Stamp]:
        return [s for s in stamps if any(stem in layout.words[s.date] for stem in stems)]

    mapped = layout.mapped_stamps("sampled_at")
    rest = [stamp for stamp in layout.stamps if stamp not in mapped]
    reports = layout.mapped_stamps("reported_at") or having(vocabulary.REPORTED_STEMS, rest)
    rest = [stamp for stamp in rest if stamp not in reports]
    samples = (
        mapped
        or having(vocabulary.SAMPLED_STEMS, rest)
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

"""The historian's views as sheets to export. Memory does not grow with their length."""

import difflib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from ...errors import InputError
from ..db.columns import Moment, Words, bounded
from ..readings.series import Page, Series, limit
from ..readings.windows import by_block
from ..store import Historian
from .formats import Kind, Sheet

_CELLS_A_PIECE = 200_000


class _View(NamedTuple):
    time: str
    subject: str
    """The column that `names` selects by."""
    columns: str


VIEWS = {
    "readings": _View("time", "tag", "time tag value quality"),
    "hourly_readings": _View("time", "tag", "time tag minimum mean maximum readings bad_readings"),
    "lab_results": _View(
        "sampled_at",
        "property",
        "sampled_at reported_at property value censored status reason estimate sample_id source "
        "entered_by judged_by",
    ),
    "setpoint_writes": _View("time", "tag", "time tag plugin requested written outcome reason"),
    "model_versions": _View(
        "trained_at", "plugin", "plugin version trained_at trigger status reason scores data"
    ),
    "events": _View("time", "source", "time severity source message user_name"),
}

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["time", "sampled_at", "reported_at", "trained_at"], "time"),
    **dict.fromkeys(["value", "minimum", "mean", "maximum"], "number"),
    **dict.fromkeys(["estimate", "requested", "written"], "number"),
    **dict.fromkeys(["readings", "bad_readings", "version"], "integer"),
}
_TYPES: dict[Kind, Any] = {
    "time": Moment,
    "number": sa.Double,
    "integer": sa.Integer,
    "text": Words,
}


def view_sheet(
    historian: Historian,
    view: str,
    names: Sequence[str] = (),
    start: float = -math.inf,
    end: float = math.inf,
) -> Sheet:
    """A view's rows from `start` to before `end`, in order of time.

    `names` are tags, lab properties, plugins or sources of events; none means all.
    """
    if view not in VIEWS:
        raise InputError(f"there is no view {view!r}; choose one of {', '.join(VIEWS)}")
    shape = VIEWS[view]
    if view.endswith("readings"):
        _check_tags(historian, names)
    columns = [(name, _KINDS.get(name, "text")) for name in shape.columns.split()]
    table = sa.table(view, *(sa.column(name, _TYPES[kind]) for name, kind in columns))
    time, subject = table.c[shape.time], table.c[shape.subject]
    query = sa.select(table).where(
        sa.column("agent", Words) == historian.database.agent,
        time >= bounded(start),
        time < bounded(end),
    )
    if names:
        query = query.where(subject.in_(names))

    def pieces() -> Iterator[Sequence[Sequence[Any]]]:
        with historian.database.reading(patient=True) as connection:
            streaming = connection.execution_options(yield_per=_CELLS_A_PIECE // len(columns))
            with streaming.execute(query.order_by(time, subject)) as result:
                yield from result.partitions()

    return Sheet(view, columns, pieces)


def history_sheet(
    historian: Historian, tags: Sequence[str] = (), start: float = -math.inf, end: float = math.inf
) -> Sheet:
    """A history file: `time` and a column for each tag, empty where it was bad or not recorded."""
    _check_tags(historian, tags)
    tags = list(dict.fromkeys(tags)) or historian.readings.tags()
    position = {tag: index for index, tag in enumerate(tags, 1)}

    def pieces() -> Iterator[Sequence[Sequence[Any]]]:
        with historian.database.reading(patient=True) as connection:
            found = list(by_block(connection, historian.database.agent, tags))
            size = max(_CELLS_A_PIECE // max(len(tags), 1), 50)
            for pages in _abreast([series for *_, series in found], start, end, size):
                stamps = np.unique(np.concatenate([page.milliseconds for page in pages]))
                table = np.full((len(stamps), 1 + len(tags)), np.nan)
                table[:, 0] = stamps / 1000
                for (_, names, _), page in zip(found, pages, strict=True):
                    rows = np.searchsorted(stamps, page.milliseconds)
                    table[rows[:, None], [position[name] for name in names]] = page.values
                cells = table.astype(object)
                cells[np.isnan(table)] = None
                yield cells.tolist()

    columns: list[tuple[str, Kind]] = [("time", "time")]
    columns += [(tag, "number") for tag in tags]
    return Sheet("readings", columns, pieces)


def _abreast(blocks: list[Series], start: float, end: float, size: int) -> Iterator[list[Page]]:
    """Stretch after stretch of at most `size` times, the rows that each block has in it."""
    first, last = limit(start), limit(end) - 1
    pages = [series.page(first, last, size) for series in blocks]
    more = [len(page.milliseconds) == size for page in pages]
    while any(len(page.milliseconds) for page in pages):
        # A block with more to come has `size` rows at hand, so none is missing up to the horizon.
        horizon = int(np.unique(np.concatenate([page.milliseconds for page in pages]))[:size][-1])
        cuts = [int(np.searchsorted(page.milliseconds, horizon, "right")) for page in pages]
        yield [page.part(slice(cut)) for page, cut in zip(pages, cuts, strict=True)]
        for index, (page, cut) in enumerate(zip(pages, cuts, strict=True)):
            pages[index] = page.part(slice(cut, None))
            if more[index] and cut:
                following = blocks[index].page(int(page.milliseconds[-1]) + 1, last, cut)
                more[index] = len(following.milliseconds) == cut
                pages[index] = Page.joined([pages[index], following])


def _check_tags(historian: Historian, tags: Sequence[str]) -> None:
    known = set(historian.readings.tags()) if tags else set()
    for tag in tags:
        if tag not in known:
            near = difflib.get_close_matches(tag, known, n=1)
            advice = f"; did you mean {near[0]!r}?" if near else ""
            raise InputError(f"the historian has no tag {tag!r}{advice}")

"""Loads the rows that a plugin's `Window` asks for, and few others."""

from collections.abc import Iterator, Sequence

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ...sdk import History, LabResult, Window
from .blocks import find_places
from .series import FIRST, Page, Series, Span, limit, merged

_SAMPLE = 128
_JUMPS = 2048


def load_history(
    connection: sa.Connection,
    agent: str,
    tags: Sequence[str],
    window: Window,
    now: float,
    labs: Sequence[LabResult],
    since: float | None,
) -> History:
    """Loads, block by block, a little more than is wanted, and lets `History.cut` decide."""
    earliest = FIRST if since is None else limit(since)
    loaded: list[tuple[list[str], Page]] = []
    for _, names, series in by_block(connection, agent, tags):
        for start, end in wanted_spans(series, window, now, labs, earliest):
            loaded += [(names, page) for page in _read(series, start, end, window.resolution)]
    stamps = np.unique(np.concatenate([[], *(page.milliseconds for _, page in loaded)]))
    columns = {tag: np.full(len(stamps), np.nan) for tag in tags}
    for names, page in loaded:
        rows = np.searchsorted(stamps, page.milliseconds)
        for name, values in zip(names, page.values.T, strict=True):
            columns[name][rows] = values
    # A row recorded at `now` may have been rounded up.
    return History(now, np.minimum(stamps / 1000, now), columns, labs).cut(window)


def by_block(
    connection: sa.Connection, agent: str, tags: Sequence[str] | None
) -> Iterator[tuple[int, list[str], Series]]:
    """Each block that holds some of the tags (None: all), with their names and their series."""
    slots: dict[int, dict[str, int]] = {}
    for name, place in find_places(connection, agent, tags).items():
        slots.setdefault(place.block, {})[name] = place.slot
    for block, members in sorted(slots.items()):
        yield block, list(members), Series(connection, block, list(members.values()))


def wanted_spans(
    series: Series, window: Window, now: float, labs: Sequence[LabResult], earliest: int = FIRST
) -> list[Span]:
    """Rising, separate spans that hold every row of the series that the window can ask for."""
    spans = []
    if window.rows > 0:
        spans.append((_start_of_newest(series, window, earliest, limit(now)), limit(now)))
    if window.lead > 0:
        for end in [*(lab.sampled_at for lab in History(now, labs=labs).cut(window).labs), now]:
            start = _interval_start(limit(end - window.lead), window.resolution)
            spans.append((max(start, earliest), limit(min(end, now))))
    return merged(spans)


def _start_of_newest(series: Series, window: Window, earliest: int, end: int) -> int:
    """A time from which on there are `window.rows` rows after thinning, if there are so many."""
    missing, resolution = window.rows, window.resolution
    while True:
        start = series.newest(earliest, end, skip=missing - 1)
        if start is None:
            return earliest
        if resolution <= 0:
            return start
        # So many intervals need at least so many rows and at least so much time.
        newest = series.newest(earliest, end) or start
        start = min(start, limit(newest / 1000 - (missing - 1) * resolution))
        start = max(_interval_start(start, resolution), earliest)
        stamps = [page.milliseconds for page in _read(series, start, end, resolution)]
        missing -= len(np.unique(np.concatenate([[], *stamps]) / 1000 // resolution))
        if missing <= 0 or start == earliest:
            return start
        end = start - 1


def _read(series: Series, start: int, end: int, resolution: float) -> Iterator[Page]:
    """The rows of a span; with a resolution, the first of each interval."""
    if resolution <= 0:
        yield from series.pages(start, end)
        return
    size = _SAMPLE
    while start <= end:
        page = series.page(start, end, size)
        intervals = page.milliseconds / 1000 // resolution
        first = np.flatnonzero(np.diff(intervals, prepend=-np.inf))
        yield page.part(first)
        if len(intervals) < size:
            return
        marks = _starts(intervals[-1] + 1 + np.arange(_JUMPS + 1), resolution)
        if len(first) * 4 > size:
            start, size = int(marks[0]), min(size * 4, 8192)
        else:
            # Rows are much closer than the resolution: jump from interval to interval.
            start, size = int(marks[-1]), _SAMPLE
            yield series.first_after(marks[:-1][marks[:-1] <= end], min(end, start - 1))


def _interval_start(time: int, resolution: float) -> int:
    if resolution <= 0:
        return time
    return int(_starts(np.array([time / 1000 // resolution]), resolution)[0])


def _starts(intervals: NDArray[np.float64], resolution: float) -> NDArray[np.int64]:
    """The first millisecond of each interval, by the floating-point division of `History.cut`."""
    near = np.rint(intervals * resolution * 1000)
    return (near + (near / 1000 // resolution < intervals)).astype(np.int64)

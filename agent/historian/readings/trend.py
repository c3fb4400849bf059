"""A tag's past, thinned for drawing."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ..db import tables
from .blocks import HOUR, Place, find_places
from .rollups import hour_span, open_hours
from .series import Series, limit, outside

_RAW_HOURS = 72
"""Longer trends are drawn from the roll-ups, if those save enough."""
_SILENCE = 5
"""A pause this many times longer than the pauses on both sides of it is a gap."""

_Points = tuple[NDArray[np.int64], NDArray[np.float64]]


class Trend(NamedTuple):
    """Readings as they were recorded, in order of time. NaN marks where to lift the pen."""

    times: NDArray[np.float64]
    values: NDArray[np.float64]


def load_trend(
    connection: sa.Connection, agent: str, tag: str, start: float, end: float, points: int
) -> Trend:
    """Cuts the time into points / 3 bins, and keeps the lowest, the highest and the first bad
    reading of each. If all readings fit, all are kept."""
    place = find_places(connection, agent, [tag]).get(tag)
    first, last = limit(start), limit(end)
    if place is None or first > last:
        return Trend(np.empty(0), np.empty(0))
    points = max(points, 3)
    width = (last - first) // (points // 3) + 1
    # Asked first: an hour that is closed now has its roll-up stored already.
    unfinished = open_hours(connection, agent, (first, last))
    hours = _rollups(connection, place, first, last)
    counts = {hour: row.readings + row.bad_readings for hour, row in hours.items()}
    summarised: set[int] = set()
    if last - first > _RAW_HOURS * HOUR and sum(counts.values()) > 10 * points:
        summarised = hours.keys() - unfinished.keys()

    pieces: list[_Points] = []
    found: Counter[int] = Counter()
    series = Series(connection, place.block, [place.slot])
    for span in outside([hour_span(hour) for hour in summarised], first, last):
        for page in series.pages(*span):
            seen, times = np.unique(page.milliseconds // HOUR, return_counts=True)
            found.update(dict(zip(seen.tolist(), times.tolist(), strict=True)))
            pieces.append((page.milliseconds, page.values[:, 0]))
            if found.total() > points:
                pieces = [_thinned(_joined(pieces), first, width)]
    # Besides those that were skipped, these are the hours that retention has emptied.
    missing = {hour: row for hour, row in hours.items() if found[hour] < counts[hour]}
    pieces.append(_extremes(missing))

    spacing = max(HOUR if missing else 0, width if found.total() > points else 0)
    line = _with_gaps(_joined(pieces), spacing)
    if found.total() > points or len(line[0]) > points:
        line = _thinned(line, first, width)
    return Trend(line[0] / 1000, line[1])


def _rollups(connection: sa.Connection, place: Place, first: int, last: int) -> dict[int, Any]:
    """The roll-ups of the hours that lie wholly in the span."""
    rollups = tables.rollups.c
    query = sa.select(tables.rollups).where(
        rollups.block == place.block,
        rollups.slot == place.slot,
        rollups.time.between(first / 1000, max(last + 1 - HOUR, limit(-np.inf)) / 1000),
    )
    return {limit(row.time) // HOUR: row for row in connection.execute(query).all()}


def _extremes(hours: dict[int, Any]) -> _Points:
    times, values = [], []
    for hour, row in hours.items():
        if row.readings:
            times += [hour * HOUR + row.minimum_at, hour * HOUR + row.maximum_at]
            values += [row.minimum, row.maximum]
        if row.bad_readings:
            times.append(hour * HOUR + row.bad_at)
            values.append(np.nan)
    return np.array(times, dtype=np.int64), np.array(values, dtype=np.float64)


def _joined(pieces: Sequence[_Points]) -> _Points:
    times = np.concatenate([np.empty(0, np.int64), *(piece[0] for piece in pieces)])
    values = np.concatenate([np.empty(0), *(piece[1] for piece in pieces)])
    times, index = np.unique(times, return_index=True)
    return times, values[index]


def _thinned(line: _Points, first: int, width: int) -> _Points:
    times, values = line
    if not len(times):
        return line
    _, starts, bins = np.unique((times - first) // width, return_index=True, return_inverse=True)
    kept = np.zeros(len(times), dtype=bool)
    for chosen in (
        values == np.fmin.reduceat(values, starts)[bins],
        values == np.fmax.reduceat(values, starts)[bins],
        np.isnan(values),
    ):
        candidates = np.flatnonzero(chosen)
        kept[candidates[np.unique(bins[candidates], return_index=True)[1]]] = True
    return times[kept], values[kept]


def _with_gaps(line: _Points, spacing: int) -> _Points:
    """Marks where nothing was recorded. `spacing` is the pause that thinning alone may leave."""
    times, values = line
    pauses = np.diff(times)
    if len(pauses) < 2:
        return line
    around = np.maximum(np.append(pauses[1:], 0), np.insert(pauses[:-1], 0, 0))
    after = np.flatnonzero(pauses > _SILENCE * np.maximum(around, spacing)) + 1
    middles = (times[after - 1] + times[after]) // 2
    return np.insert(times, after, middles), np.insert(values, after, np.nan)

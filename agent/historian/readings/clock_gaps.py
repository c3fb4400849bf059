"""Long stretches in which nothing was recorded, which retention does not count as age.

From inside, a clock that has jumped ahead looks the same as a long shutdown. Leaving the gap out is
right for the first, and after the second it only keeps rows for longer: by one retention period
after the gap, all that came before it is too old by either clock.
"""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from ..db import tables
from ..db.columns import EARLIEST
from ..store import Historian

Gap = tuple[float, float]
"""The last time before it and the first after it."""

LONGEST_PAUSE = 10 * 86400.0
"""Seconds. A shorter gap, such as a holiday week with its weekends, counts as age."""

_KEY = "retention"


def cutoff(now: float, age: float, gaps: Sequence[Gap]) -> float:
    """The time that is `age` seconds before `now`, without counting the gaps."""
    time = now - age
    for start, end in reversed(gaps):
        if time < end:
            time -= end - start
    return time


def find_gaps(historian: Historian, now: float) -> tuple[list[Gap], list[Gap]]:
    """All gaps up to `now` in rising order, and those of them that were not known before.

    They are stored, since retention itself thins out the rows that show where they are.
    """
    stored = historian.controls.all().get(_KEY, {"until": EARLIEST, "gaps": []})
    known = [(start, end) for start, end in stored["gaps"] if end <= now]
    time, new = min(stored["until"], now), []
    with historian.database.reading() as connection:
        agent = historian.database.agent
        while time + LONGEST_PAUSE < now:
            later = _recorded(connection, agent, sa.func.max, time, time + LONGEST_PAUSE)
            if not later:
                later = [min([now, *_recorded(connection, agent, sa.func.min, time, now)])]
                if time > EARLIEST:
                    new.append((time, later[0]))
            time = max(later)
    historian.controls.set(_KEY, {"until": now, "gaps": known + new})
    return known + new, new


def _recorded(
    connection: sa.Connection, agent: str, pick: Any, after: float, until: float
) -> list[float]:
    """The first or the last time of a span in each kind of row. Each is a look into an index."""
    tags, blocks, rollups = tables.tags.c, tables.blocks.c, tables.rollups.c

    def picked(time: sa.Column[float], *conditions: sa.ColumnElement[bool]) -> sa.Select[Any]:
        return sa.select(pick(time)).where(time > after, time <= until, *conditions)

    queries = [picked(it.c.time, it.c.agent == agent) for it in (tables.events, tables.writes)]
    queries += [
        sa.select(pick(of_block.scalar_subquery())).where(tags.agent == agent, tags.slot == 0)
        for of_block in (
            picked(blocks.time, blocks.block == tags.block),
            picked(rollups.time, rollups.block == tags.block, rollups.slot == 0),
        )
    ]
    return [time for query in queries if (time := connection.scalar(query)) is not None]

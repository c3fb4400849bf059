"""The hourly housekeeping: roll-ups, then the removal of what has grown too old."""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import sqlalchemy as sa

from ...sdk import LabResult, Window
from ...times import format_time
from ..db import tables
from ..db.columns import bounded
from ..db.database import Database
from ..records import Event
from ..settings import HistorianSettings
from ..store import Historian
from .blocks import HOUR
from .clock_gaps import Gap, cutoff, find_gaps
from .rollups import hour_span, open_hours, roll_up
from .series import FIRST, Series, Span, limit, outside
from .windows import by_block, wanted_spans

_log = logging.getLogger(__name__)

Need = tuple[Sequence[str], Sequence[str], Window]
"""A plugin's tags, its lab properties, and the part of their past that it uses."""

MODELS_KEPT = 50
"""Of each plugin, so many retired and so many rejected versions can still be activated."""
LAB_TURNAROUND = 14 * 86400.0
"""Seconds for which rows stay because a sample taken then may still be in the lab."""

_ROWS_A_TRANSACTION = 5000


@dataclass(frozen=True, slots=True)
class Maintenance:
    """What one round did."""

    hours_rolled_up: int
    rows_removed: int
    models_pruned: int


def maintain(
    historian: Historian,
    settings: HistorianSettings,
    now: float,
    keep: Sequence[Need],
    stopping: threading.Event | None = None,
) -> Maintenance:
    """Works in short transactions, and returns soon after `stopping` is set.

    No reading is removed that one of `keep` asks for, or that no roll-up holds yet. Ages
    are counted without the gaps of `clock_gaps.py`.
    """
    database, stopping = historian.database, stopping or threading.Event()
    hours = roll_up(database, now, stopping)
    removed, gaps = 0, _gaps(historian, settings, bounded(now))
    if settings.retention is not None and not stopping.is_set():
        end = limit(cutoff(now, settings.retention, gaps)) // HOUR * HOUR - 1
        needed = _needed(historian, now, keep, gaps)
        for block, span in _expired(database, needed, end):
            removed += _remove_readings(database, block, span, stopping)
    if settings.rollup_retention is not None:
        before = bounded(cutoff(now, settings.rollup_retention, gaps))
        removed += _remove_rollups(database, before, stopping)
    if settings.audit_retention is not None:
        before = bounded(cutoff(now, settings.audit_retention, gaps))
        for table in (tables.events, tables.writes):
            old = (table.c.agent == database.agent) & (table.c.time < before)
            removed += _remove(database, table, old, stopping)
    return Maintenance(hours, removed, historian.models.prune(MODELS_KEPT))


def _gaps(historian: Historian, settings: HistorianSettings, now: float) -> list[Gap]:
    """Warns, once, of the newest gap that keeps rows from being removed."""
    ages = [settings.retention, settings.rollup_retention, settings.audit_retention]
    if not any(ages):
        return []
    gaps, new = find_gaps(historian, now)
    if new and new[-1][1] > now - max(filter(None, ages)):
        start, end = (format_time(round(time)) for time in new[-1])
        message = (
            f"nothing was recorded from {start} to {end}: the clock has jumped ahead, or the "
            "agent was stopped. Retention does not count that time, and keeps the history before "
            "it. Check the computer's clock"
        )
        _log.warning("%s", message, extra={"source": "historian"})
        historian.events.add(Event(now, "warning", "historian", message))
    return gaps


def _needed(
    historian: Historian, now: float, keep: Sequence[Need], gaps: Sequence[Gap]
) -> dict[int, list[Span]]:
    """For each block, the spans that must stay."""
    needed: dict[int, list[Span]] = {}
    for tags, properties, window in keep:
        labs = [lab for name in properties for lab in _samples(historian, name, window.labs)]
        with historian.database.reading() as connection:
            for block, _, series in by_block(connection, historian.database.agent, tags):
                spans = needed.setdefault(block, [])
                spans += wanted_spans(series, replace(window, labs=len(labs)), now, labs)
                if properties and window.labs:
                    spans.append(
                        (limit(cutoff(now, LAB_TURNAROUND + window.lead, gaps)), limit(now))
                    )
    return needed


def _samples(historian: Historian, property: str, count: int) -> list[LabResult]:
    """The newest `count` accepted results, and as many of each kind that may yet be accepted."""
    return [
        LabResult(property, entry.value, entry.sampled_at, -float("inf"))
        for status in ("accepted", "new", "held", "rejected")
        for entry in historian.labs.list(property, status, count)
    ]


def _expired(database: Database, needed: dict[int, list[Span]], end: int) -> list[tuple[int, Span]]:
    with database.reading() as connection:
        unrolled = [
            hour_span(hour) for hour in open_hours(connection, database.agent, (FIRST, end))
        ]
        return [
            (block, span)
            for block, _, series in by_block(connection, database.agent, None)
            for span in outside([*needed.get(block, []), *unrolled], FIRST, end)
            if series.oldest(*span) is not None
        ]


def _remove_readings(database: Database, block: int, span: Span, stopping: threading.Event) -> int:
    blocks = tables.blocks.c
    (start, end), removed = span, 0
    while start <= end and not stopping.is_set():
        with database.writing("readings") as connection:
            began = time.monotonic()
            series = Series(connection, block, range(tables.SLOTS))
            last = series.oldest(start, end, skip=_ROWS_A_TRANSACTION)
            last = end if last is None else last
            # An import may have opened an hour since the spans were chosen.
            if not open_hours(connection, database.agent, (start, last)):
                old = (blocks.block == block) & blocks.time.between(start / 1000, last / 1000)
                removed += connection.execute(tables.blocks.delete().where(old)).rowcount
        database.make_way(began)
        start = last + 1
    return removed


def _remove_rollups(database: Database, before: float, stopping: threading.Event) -> int:
    rollups = tables.rollups.c
    with database.reading() as connection:
        blocks = [block for block, _, _ in by_block(connection, database.agent, None)]
    old = rollups.slot.in_(range(tables.SLOTS)) & (rollups.time < before)
    return sum(
        _remove(database, tables.rollups, old & (rollups.block == block), stopping)
        for block in blocks
    )


def _remove(
    database: Database, table: sa.Table, old: sa.ColumnElement[bool], stopping: threading.Event
) -> int:
    some = sa.select(*table.primary_key).where(old).limit(_ROWS_A_TRANSACTION).correlate(None)
    delete = table.delete().where(sa.tuple_(*table.primary_key).in_(some))
    removed = 0
    while not stopping.is_set():
        with database.writing() as connection:
            began = time.monotonic()
            count = connection.execute(delete).rowcount
        database.make_way(began)
        removed += count
        if count < _ROWS_A_TRANSACTION:
            break
    return removed

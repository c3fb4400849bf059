"""The hourly minimum, mean and maximum of every tag."""

import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import sqlalchemy as sa

from ..db import tables
from ..db.database import Database
from ..db.tables import SLOTS
from .blocks import HOUR, find_places
from .series import Page, Series, Span, limit, merged

_OPEN = tables.open_hours.c
_HOURS_A_ROUND = 240
_ROWS_A_TRANSACTION = 2000


def open_hours(connection: sa.Connection, agent: str, span: Span) -> dict[int, int]:
    """The hours of a span whose roll-ups are missing or out of date, with their marks."""
    query = sa.select(_OPEN.hour, _OPEN.change).where(
        _OPEN.agent == agent, _OPEN.hour.between(span[0] // HOUR, span[1] // HOUR)
    )
    return {row.hour: row.change for row in connection.execute(query.order_by(_OPEN.hour))}


def hour_span(hour: int) -> Span:
    return hour * HOUR, (hour + 1) * HOUR - 1


def roll_up(database: Database, now: float, stopping: threading.Event | None = None) -> int:
    """Brings every hour that has ended up to date, late and imported readings included.

    Returns the number of hours. What is left when `stopping` is set is done the next time.
    """
    with database.reading() as connection:
        marks = open_hours(connection, database.agent, (limit(-np.inf), limit(now) - HOUR))
        blocks = sorted({place.block for place in find_places(connection, database.agent).values()})
    hours = list(marks)
    for done in range(0, len(hours), _HOURS_A_ROUND):
        chosen = hours[done : done + _HOURS_A_ROUND]
        spans = merged([hour_span(hour) for hour in chosen])
        rows: list[dict[str, Any]] = []
        for block in blocks:
            with database.reading() as connection:
                series = Series(connection, block, range(SLOTS))
                for page in (page for span in spans for page in _whole_hours(series, span)):
                    if stopping is not None and stopping.is_set():
                        return done
                    rows += _summarise(block, page)
            if len(rows) >= _ROWS_A_TRANSACTION or block == blocks[-1]:
                _save(database, rows)
                rows = []
        # An hour that got more readings meanwhile has another mark, and stays open.
        close = tables.open_hours.delete().where(
            _OPEN.agent == database.agent,
            _OPEN.hour == sa.bindparam("done"),
            _OPEN.change == sa.bindparam("mark"),
        )
        with database.writing("readings") as connection:
            connection.execute(close, [{"done": hour, "mark": marks[hour]} for hour in chosen])
    return len(hours)


def _whole_hours(series: Series, span: Span) -> Iterator[Page]:
    """The rows of a span, in pages that split no hour."""
    rest = None
    for page in series.pages(*span):
        if rest is not None:
            page = Page.joined([rest, page])
        cut = int(np.searchsorted(page.milliseconds, page.milliseconds[-1] // HOUR * HOUR))
        if cut:
            yield page.part(slice(cut))
        rest = page.part(slice(cut, None))
    if rest is not None:
        yield rest


def _summarise(block: int, page: Page) -> list[dict[str, Any]]:
    hours, starts, index = np.unique(
        page.milliseconds // HOUR, return_index=True, return_inverse=True
    )
    values, usable = page.values, ~np.isnan(page.values)
    bad = page.present & ~usable
    counts = np.add.reduceat(usable, starts, dtype=np.int64)
    minimum, maximum = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    with np.errstate(all="ignore"):
        # Scaled by a power of two, which is exact, so that the sum cannot overflow.
        mean = np.add.reduceat(np.where(usable, values / 2**22, 0.0), starts) / counts * 2**22

    def first(chosen: Any) -> Any:
        offsets = np.where(chosen, page.milliseconds[:, None] % HOUR, HOUR)
        return np.minimum.reduceat(offsets, starts) % HOUR

    columns = {
        "minimum": minimum,
        "mean": np.clip(mean, minimum, maximum),
        "maximum": maximum,
        "readings": counts,
        "bad_readings": np.add.reduceat(bad, starts, dtype=np.int64),
        "minimum_at": first(values == minimum[index]),
        "maximum_at": first(values == maximum[index]),
        "bad_at": first(bad),
    }
    row, slot = np.nonzero(counts + columns["bad_readings"])
    cells = {name: column[row, slot] for name, column in columns.items()}
    cells |= {"block": np.full(len(row), block), "slot": slot, "time": hours[row] * (HOUR / 1000)}
    lists = [column.tolist() for column in cells.values()]
    return [dict(zip(cells, cell, strict=True)) for cell in zip(*lists, strict=True)]


def _save(database: Database, rows: list[dict[str, Any]]) -> None:
    stored = tables.rollups.c
    insert = database.upsert(tables.rollups)
    new = insert.excluded
    statement = insert.on_conflict_do_update(
        index_elements=list(tables.rollups.primary_key),
        set_={column.name: new[column.name] for column in stored if not column.primary_key},
        # What retention has left of an hour must not replace the roll-up of all of it.
        where=new.readings + new.bad_readings > stored.readings + stored.bad_readings,
    )
    for start in range(0, len(rows), _ROWS_A_TRANSACTION):
        with database.writing("rollups") as connection:
            began = time.monotonic()
            connection.execute(statement, rows[start : start + _ROWS_A_TRANSACTION])
        database.make_way(began)

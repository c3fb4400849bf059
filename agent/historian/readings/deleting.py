"""Removes readings that should never have been stored, such as those of a wrong import."""

from collections.abc import Sequence

import sqlalchemy as sa

from ..db import tables
from ..db.columns import bounded
from ..db.database import Database
from .blocks import HOUR, Place, find_places, reopen_hours
from .series import limit

_BLOCKS, _ROLLUPS = tables.blocks.c, tables.rollups.c


def count_readings(database: Database, tags: Sequence[str], start: float, end: float) -> int:
    with database.reading() as connection:
        return sum(
            connection.scalar(sa.select(sa.func.count()).where(_held(place, start, end))) or 0
            for place in find_places(connection, database.agent, tags).values()
        )


def delete_readings(database: Database, tags: Sequence[str], start: float, end: float) -> int:
    """From `start` up to but not including `end`, a tag at a time. Returns how many went."""
    deleted = 0
    first, last = limit(start) // HOUR, (limit(end) - 1) // HOUR
    with database.reading() as connection:
        places = find_places(connection, database.agent, tags)
    for place in places.values():
        others = ~(1 << place.slot)
        changes = {
            name: _BLOCKS[name].bitwise_and(others) for name in ("present", "uncertain", "bad")
        }
        clear = tables.blocks.update().where(_held(place, start, end))
        rolled_up = tables.rollups.delete().where(
            _ROLLUPS.block == place.block,
            _ROLLUPS.slot == place.slot,
            _ROLLUPS.time.between(first * HOUR / 1000, last * HOUR / 1000),
        )
        with database.writing("readings") as connection:
            deleted += connection.execute(
                clear.values({**changes, f"v{place.slot}": None})
            ).rowcount
            connection.execute(
                tables.blocks.delete().where(_within(place, start, end), _BLOCKS.present == 0)
            )
            connection.execute(rolled_up)
            # Only the two hours at the ends can have readings left to roll up again.
            reopen_hours(database, connection, {first, last})
    return deleted


def _within(place: Place, start: float, end: float) -> sa.ColumnElement[bool]:
    return sa.and_(
        _BLOCKS.block == place.block, _BLOCKS.time >= bounded(start), _BLOCKS.time < bounded(end)
    )


def _held(place: Place, start: float, end: float) -> sa.ColumnElement[bool]:
    return sa.and_(_within(place, start, end), _BLOCKS.present.bitwise_and(1 << place.slot) != 0)

"""Puts items into the database, each exactly once."""

import struct
import zlib
from collections.abc import Callable, Sequence

import numpy as np
import sqlalchemy as sa

from ..db import tables
from ..db.columns import to_milliseconds
from ..errors import RowRefused
from ..readings import blocks
from ..records import Event, LabEntry, WriteAttempt
from ..store import Historian
from .queued_rows import Lane, QueueItem, Scans, decode_record, decode_scans

# The others come from a payload that cannot be decoded.
_FAULTS_OF_A_ROW = (RowRefused, ValueError, TypeError, KeyError, struct.error, zlib.error)

_MARKS = tables.deliveries
_DELIVERED = sa.select(_MARKS).where(_MARKS.c.stream.in_(sa.bindparam("streams", expanding=True)))
_MARK = sa.text(
    f"INSERT INTO {_MARKS.name} (stream, number) VALUES (:stream, :number) "
    "ON CONFLICT (stream) DO UPDATE SET number = excluded.number"
)


def deliver(
    historian: Historian, items: Sequence[QueueItem], on_refusal: Callable[[QueueItem, str], None]
) -> None:
    """Stores the items, except any that the database will never take.

    Raises if the database is down. The same items can then be offered again.
    """
    historian.database.prepare()
    try:
        _store(historian, items)
    except _FAULTS_OF_A_ROW as error:
        if len(items) == 1:
            on_refusal(items[0], str(error))
            return
        half = len(items) // 2
        deliver(historian, items[:half], on_refusal)
        deliver(historian, items[half:], on_refusal)


def _store(historian: Historian, items: Sequence[QueueItem]) -> None:
    """One transaction. It also marks how far each stream has come, since a crash or a lost answer
    can keep the spool from learning that it was committed."""
    database = historian.database
    with database.writing("readings") as connection:
        streams = list({item.stream for item in items})
        marks = {row[0]: row[1] for row in connection.execute(_DELIVERED, {"streams": streams})}
        new = [item for item in items if item.number > marks.get(item.stream, 0)]
        if not new:
            return
        groups: dict[tuple[str, ...], list[Scans]] = {}
        records = []
        for item in new:
            marks[item.stream] = item.number
            if item.lane == Lane.READINGS:
                scans = decode_scans(item.payload)
                groups.setdefault(scans.tags, []).append(scans)
            else:
                records.append(decode_record(item.payload))
        for tags, group in groups.items():
            times = np.concatenate([scans.times for scans in group])
            rows, _ = blocks.pack(
                np.tile(blocks.lay_out(database, connection, tags), len(times)),
                np.repeat(to_milliseconds(times), len(tags)),
                np.concatenate([scans.values for scans in group], axis=None),
                np.concatenate([scans.qualities for scans in group], axis=None),
            )
            blocks.store(database, connection, rows)
        if events := [record for record in records if isinstance(record, Event)]:
            historian.events.add_within(connection, events)
        if attempts := [record for record in records if isinstance(record, WriteAttempt)]:
            historian.writes.add_within(connection, attempts)
        if entries := [record for record in records if isinstance(record, LabEntry)]:
            historian.labs.add_within(connection, entries)
        connection.execute(_MARK, [{"stream": key, "number": it} for key, it in marks.items()])

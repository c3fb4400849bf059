"""Events and the audit of writes."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import sqlalchemy as sa

from ..db import tables
from ..db.columns import bounded
from ..db.database import Part
from ..records import Event, WriteAttempt

_EVENTS = tables.events.c
_WRITES = tables.writes.c
_WRITE_FIELDS = [field.name for field in fields(WriteAttempt)]


class Events(Part):
    """What happened, in words."""

    def add(self, event: Event) -> None:
        with self._database.writing() as connection:
            self.add_within(connection, [event])

    def add_within(self, connection: sa.Connection, events: Sequence[Event]) -> None:
        """Stores events inside the caller's transaction."""
        rows = [
            {
                "agent": self._agent,
                "time": event.time,
                "severity": event.severity,
                "source": event.source,
                "message": event.message,
                "user_name": event.user,
            }
            for event in events
        ]
        connection.execute(tables.events.insert(), rows)

    def list(
        self,
        *,
        severity: str | None = None,
        source: str | None = None,
        text: str | None = None,
        start: float | None = None,
        end: float | None = None,
        limit: int | None = 200,
    ) -> list[Event]:
        """The newest events from `start` to before `end` that contain `text`, newest first."""
        query = sa.select(
            _EVENTS.time, _EVENTS.severity, _EVENTS.source, _EVENTS.message, _EVENTS.user_name
        )
        if text:
            query = query.where(_EVENTS.message.icontains(text, autoescape=True))
        query = query.where(self._matching(tables.events, severity=severity, source=source))
        query = _newest(query, tables.events, start, end).limit(limit)
        return [Event(*row) for row in self._rows(query)]


class Writes(Part):
    """Every attempt to move a setpoint."""

    def add_within(self, connection: sa.Connection, attempts: Sequence[WriteAttempt]) -> None:
        """Stores attempts inside the caller's transaction. Of two with one id the later wins."""
        rows = [
            {"agent": self._agent, **{name: getattr(attempt, name) for name in _WRITE_FIELDS}}
            for attempt in {attempt.id: attempt for attempt in attempts}.values()
        ]
        insert = self._database.upsert(tables.writes)
        changes = {name: insert.excluded[name] for name in _WRITE_FIELDS if name != "id"}
        connection.execute(insert.on_conflict_do_update(index_elements=["id"], set_=changes), rows)

    def list(
        self,
        *,
        tag: str | None = None,
        plugin: str | None = None,
        outcome: str | None = None,
        start: float | None = None,
        end: float | None = None,
        limit: int | None = 200,
    ) -> list[WriteAttempt]:
        """The newest attempts from `start` to before `end`, newest first."""
        query = sa.select(*(_WRITES[name] for name in _WRITE_FIELDS))
        query = query.where(self._matching(tables.writes, tag=tag, plugin=plugin, outcome=outcome))
        query = _newest(query, tables.writes, start, end).limit(limit)
        return [WriteAttempt(*row) for row in self._rows(query)]


def _newest(query: Any, table: sa.Table, start: float | None, end: float | None) -> Any:
    if start is not None:
        query = query.where(table.c.time >= bounded(start))
    if end is not None:
        query = query.where(table.c.time < bounded(end))
    return query.order_by(table.c.time.desc(), table.c.id.desc())

"""Lab results. None is ever deleted or overwritten: a correction is a new row."""

import math
from collections.abc import Container, Iterable
from dataclasses import asdict, fields, replace
from typing import Any

import sqlalchemy as sa

from ..db import tables
from ..db.columns import bounded
from ..db.database import Part
from ..errors import RowRefused
from ..records import HeldFor, LabEntry
from .lab_rules import Outcome, change

_LABS = tables.labs.c
_ENTRIES = sa.select(
    *(_LABS["user_name" if field.name == "user" else field.name] for field in fields(LabEntry))
)
_SAMPLE = _ENTRIES.where(
    _LABS.agent == sa.bindparam("agent"),
    _LABS.property == sa.bindparam("property"),
    _LABS.sampled_at == sa.bindparam("sampled_at"),
).order_by(_LABS.id)
_ENDING = ("status", "reason", "held_for", "withdrawn_by")


class Labs(Part):
    """`lab_rules` decides what is a repeat, a correction or a withdrawal."""

    def add(
        self, entries: Iterable[LabEntry], dated: Container[LabEntry] = ()
    ) -> list[tuple[LabEntry, Outcome]]:
        """Stores all or none, durably. Returns for each the row that holds its value.

        `dated` are those whose source states their reporting time.
        """
        entries = tuple(entries)
        with self._database.writing() as connection:
            return self.add_within(connection, entries, dated)

    def add_within(
        self,
        connection: sa.Connection,
        entries: Iterable[LabEntry],
        dated: Container[LabEntry] = (),
    ) -> list[tuple[LabEntry, Outcome]]:
        """`add`, inside the caller's transaction."""
        self._database.lock(connection, "labs")
        revision = self._revision(connection) + 1
        return [self._add(connection, entry, revision, entry in dated) for entry in entries]

    def _add(
        self, connection: sa.Connection, entry: LabEntry, revision: int, dated: bool
    ) -> tuple[LabEntry, Outcome]:
        value = 0.0 if entry.status == "withdrawn" else entry.value
        if not all(map(math.isfinite, (value, entry.sampled_at, entry.reported_at))):
            raise RowRefused(f"a result for {entry.property} needs a finite value and times")
        entry = replace(
            entry,
            sampled_at=_not_later(entry.sampled_at),
            reported_at=_not_later(entry.reported_at),
        )
        sample = {"agent": self._agent, "property": entry.property, "sampled_at": entry.sampled_at}
        earlier = [LabEntry(*row) for row in connection.execute(_SAMPLE, sample)]
        user = entry.user
        outcome, entry, is_new, ended = change(earlier, entry, dated=dated)
        if ended is not None:
            changes = {name: getattr(ended, name) for name in _ENDING}
            update = tables.labs.update().where(_LABS.id == ended.id)
            connection.execute(update.values(**changes, judged_by=user, revision=revision))
        if not is_new:
            return entry, outcome
        row = asdict(entry) | {"agent": self._agent, "judged_by": "", "revision": revision}
        row["user_name"] = row.pop("user")
        del row["id"]
        key: Any = connection.execute(tables.labs.insert(), row).inserted_primary_key
        return replace(entry, id=key[0]), outcome

    def set_status(
        self,
        id: int,
        status: str,
        reason: str,
        user: str = "",
        estimate: float | None = None,
        expect: str | None = None,
        held_for: HeldFor = "",
    ) -> bool:
        """False if there is no such result, or its status is not `expect`.

        `user` is stored as who judged it, beside who entered it. Without `estimate` the stored
        one stays.
        """
        changes: dict[str, Any] = {"status": status, "reason": reason, "judged_by": user}
        changes["held_for"] = held_for
        if estimate is not None:
            changes["estimate"] = estimate
        update = tables.labs.update().where(self._with_id(id))
        if expect is not None:
            update = update.where(_LABS.status == expect)
        with self._database.writing("labs") as connection:
            changes["revision"] = self._revision(connection) + 1
            return connection.execute(update.values(changes)).rowcount == 1

    def get(self, id: int) -> LabEntry | None:
        rows = self._rows(_ENTRIES.where(self._with_id(id)))
        return LabEntry(*rows[0]) if rows else None

    def revision(self) -> int:
        """A number that rises with every change."""
        with self._database.reading() as connection:
            return self._revision(connection)

    def _revision(self, connection: sa.Connection) -> int:
        query = sa.select(sa.func.max(_LABS.revision)).where(_LABS.agent == self._agent)
        return connection.scalar(query) or 0

    def _with_id(self, id: int) -> sa.ColumnElement[bool]:
        return (_LABS.agent == self._agent) & (_LABS.id == (id if 0 < id < 2**63 else 0))

    def list(
        self,
        property: str | None = None,
        status: str | None = None,
        limit: int | None = None,
        since: float | None = None,
    ) -> list[LabEntry]:
        """The newest `limit` results sampled at or after `since`, in order of sampling."""
        query = _ENTRIES.where(self._matching(tables.labs, property=property, status=status))
        if since is not None:
            query = query.where(_LABS.sampled_at >= bounded(since))
        query = query.order_by(_LABS.sampled_at.desc(), _LABS.id.desc()).limit(limit)
        return [LabEntry(*row) for row in reversed(self._rows(query))]


def _not_later(time: float) -> float:
    """Never rounded up, or a result reported just now would not be known yet."""
    milliseconds = round(time * 1000)
    return (milliseconds - (milliseconds / 1000 > time)) / 1000

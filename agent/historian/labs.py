"""Lab results. None is ever deleted or overwritten: a correction is a new row."""

import math
from collections.abc import Container, Iterable
from dataclasses import asdict, fields, replace
from typing import Any, Literal

import sqlalchemy as sa

from . import tables
from .columns import bounded
from .database import Part
from .errors import RowRefused
from .records import LabEntry

Outcome = Literal["added", "repeated", "corrected"]

_LABS = tables.labs.c
_ENTRIES = sa.select(
    *(_LABS["user_name" if field.name == "user" else field.name] for field in fields(LabEntry))
)
_SAMPLE = _ENTRIES.where(
    _LABS.agent == sa.bindparam("agent"),
    _LABS.property == sa.bindparam("property"),
    _LABS.sampled_at == sa.bindparam("sampled_at"),
).order_by(_LABS.id)
# A person who types a value again means it. A file or a tag that shows it again does not.
_TYPED = ("cli", "console")


class Labs(Part):
    """A sample is a property and a sampling time. At most one of its rows is not superseded."""

    def add(
        self, entries: Iterable[LabEntry], dated: Container[LabEntry] = ()
    ) -> list[tuple[LabEntry, Outcome]]:
        """Stores all or none, durably. Returns for each the row that holds its value.

        `dated` are those whose source states their reporting time. If that is the newest, it
        brings back a value that was superseded or withdrawn.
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
        if not all(map(math.isfinite, (entry.value, entry.sampled_at, entry.reported_at))):
            raise RowRefused(f"a result for {entry.property} needs a finite value and times")
        entry = replace(
            entry,
            sampled_at=_not_later(entry.sampled_at),
            reported_at=_not_later(entry.reported_at),
        )
        sample = {"agent": self._agent, "property": entry.property, "sampled_at": entry.sampled_at}
        earlier = [LabEntry(*row) for row in connection.execute(_SAMPLE, sample)]
        current = next((row for row in reversed(earlier) if row.status != "superseded"), None)
        same = [
            row for row in earlier if (row.value, row.censored) == (entry.value, entry.censored)
        ]
        if entry.source in _TYPED or (
            dated and current and entry.reported_at > current.reported_at
        ):
            same = [row for row in same if row.status not in ("superseded", "withdrawn")]
        if same:
            return (current if current in same else same[-1]), "repeated"
        outcome: Outcome = "added"
        if current is not None and entry.reported_at < current.reported_at:
            reason = f"corrected to {current.censored}{current.value:g}"
            entry = replace(entry, status="superseded", reason=reason)
        elif current is not None:
            outcome = "corrected"
            reason = f"corrected to {entry.censored}{entry.value:g}"
            connection.execute(
                tables.labs.update()
                .where(_LABS.id == current.id)
                .values(status="superseded", reason=reason, judged_by=entry.user, revision=revision)
            )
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
    ) -> bool:
        """False if there is no such result, or its status is not `expect`.

        `user` is stored as who judged it, beside who entered it. Without `estimate` the stored
        one stays.
        """
        changes: dict[str, Any] = {"status": status, "reason": reason, "judged_by": user}
        if estimate is not None:
            changes["estimate"] = estimate
        update = tables.labs.update().where(self._with_id(id))
        if expect is not None:
            update = update.where(_LABS.status == expect)
        with self._database.writing("labs") as connection:
            changes["revision"] = self._revision(connection) + 1
            return connection.execute(update.values(changes)).rowcount == 1

    def get(self, id: int) -> LabEntry | None:
        with self._database.reading() as connection:
            row = connection.execute(_ENTRIES.where(self._with_id(id))).first()
        return None if row is None else LabEntry(*row)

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
        query = _ENTRIES.where(_LABS.agent == self._agent)
        if property is not None:
            query = query.where(_LABS.property == property)
        if status is not None:
            query = query.where(_LABS.status == status)
        if since is not None:
            query = query.where(_LABS.sampled_at >= bounded(since))
        query = query.order_by(_LABS.sampled_at.desc(), _LABS.id.desc()).limit(limit)
        with self._database.reading() as connection:
            return [LabEntry(*row) for row in reversed(connection.execute(query).all())]


def _not_later(time: float) -> float:
    """Never rounded up, or a result reported just now would not be known yet."""
    milliseconds = round(time * 1000)
    return (milliseconds - (milliseconds / 1000 > time)) / 1000

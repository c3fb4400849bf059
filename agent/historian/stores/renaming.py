"""Moves what is stored under one name to another. Events and the audit stay as they are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sqlalchemy as sa

from ..db import tables
from ..db.columns import EARLIEST, LATEST, clean, to_milliseconds
from ..db.database import Database, Part
from ..readings import blocks
from ..readings.deleting import delete_readings

_TAGS, _LABS, _MODELS, _STATES = (
    table.c for table in (tables.tags, tables.labs, tables.models, tables.states)
)
_ROWS_A_TRANSACTION = 5000


@dataclass(frozen=True)
class Refit:
    """A plugin's models and state, which fit its settings again once a name in them is changed."""

    plugin: str
    old_fingerprint: str
    new_fingerprint: str
    convert: Callable[[bytes], bytes | None]
    """Gives None for a payload that cannot follow."""


@dataclass
class Renames:
    """Each maps old names to new ones."""

    tags: dict[str, str] = field(default_factory=dict)
    plugins: dict[str, str] = field(default_factory=dict)
    labs: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.tags or self.plugins or self.labs)


class Renaming(Part):
    """Where the new name has rows already, both are kept."""

    def apply(self, renames: Renames, refits: list[Refit], record: tuple[str, Any]) -> None:
        """All in one transaction, which also stores `record` among the controls."""
        for old, new in renames.tags.items():
            if new not in renames.tags:
                _join_readings(self._database, new, old)
        with self._database.writing("readings") as connection:
            for name in ("labs", "models"):
                self._database.lock(connection, name)
            self._rename_tags(connection, renames.tags)
            for old, new in renames.labs.items():
                self._rename_lab(connection, old, new)
            for old, new in renames.plugins.items():
                self._rename_plugin(connection, old, new)
            for refit in refits:
                self._refit(connection, refit, renames.tags)
            key, value = record
            self._database.put(connection, tables.controls, agent=self._agent, key=key, value=value)
            blocks.forget_layouts(self._database, connection)

    def _rename_tags(self, connection: sa.Connection, names: Mapping[str, str]) -> None:
        places = blocks.find_places(connection, self._agent)
        moves = {clean(old): clean(new) for old, new in names.items() if clean(old) in places}
        # The new name's own place has been emptied, and is given up.
        for name in {*moves, *moves.values()}:
            mine = (_TAGS.agent == self._agent) & (_TAGS.name == name)
            connection.execute(tables.tags.delete().where(mine))
        for old, new in moves.items():
            row = {"name": new, "agent": self._agent, **places[old]._asdict()}
            connection.execute(tables.tags.insert(), row)

    def _rename_lab(self, connection: sa.Connection, old: str, new: str) -> None:
        mine = _LABS.agent == self._agent
        newest = connection.scalar(sa.select(sa.func.max(_LABS.revision)).where(mine)) or 0
        update = tables.labs.update().where(mine, _LABS.property == old).values(revision=newest + 1)
        again = sa.select(_LABS.sampled_at).where(mine, _LABS.property == new).correlate(None)
        connection.execute(
            update.where(_LABS.sampled_at.in_(again), _LABS.status != "superseded").values(
                status="superseded", reason=f"stored again as {new}"
            )
        )
        connection.execute(update.values(property=new))

    def _rename_plugin(self, connection: sa.Connection, old: str, new: str) -> None:
        was, now = ((_MODELS.agent == self._agent) & (_MODELS.plugin == it) for it in (old, new))
        if connection.scalar(sa.select(sa.func.count()).where(was, _MODELS.status == "active")):
            retire = tables.models.update().where(now, _MODELS.status == "active")
            connection.execute(retire.values(status="retired", pinned=False))
        taken = connection.scalar(sa.select(sa.func.max(_MODELS.version)).where(now)) or 0
        connection.execute(
            tables.models.update().where(was).values(plugin=new, version=_MODELS.version + taken)
        )
        was, now = ((_STATES.agent == self._agent) & (_STATES.plugin == it) for it in (old, new))
        if connection.scalar(sa.select(sa.func.count()).where(was)):
            connection.execute(tables.states.delete().where(now))
            connection.execute(tables.states.update().where(was).values(plugin=new))

    def _refit(self, connection: sa.Connection, refit: Refit, tags: Mapping[str, str]) -> None:
        for table in (tables.models, tables.states):
            mine = (table.c.agent == self._agent) & (table.c.plugin == refit.plugin)
            keys = sa.select(*table.primary_key).where(
                mine, table.c.fingerprint == refit.old_fingerprint, table.c.payload.is_not(None)
            )
            for key in connection.execute(keys).all():
                this = sa.and_(*(c == v for c, v in zip(table.primary_key, key, strict=True)))
                row = connection.execute(table.select().where(this)).one()
                if (payload := refit.convert(bytes(row.payload))) is None:
                    continue
                changes: dict[str, Any] = {"fingerprint": refit.new_fingerprint, "payload": payload}
                if table is tables.models:
                    named = row.data.keys() & {"inputs", "dropped"}
                    lists = {it: [tags.get(name, name) for name in row.data[it]] for it in named}
                    changes["data"] = row.data | lists
                connection.execute(table.update().where(this).values(changes))


def _join_readings(database: Database, source: str, target: str) -> None:
    """Moves the readings of one tag to another, whose own stay. It can be repeated."""
    with database.reading() as connection:
        places = blocks.find_places(connection, database.agent, [source, target])
    if len(places) < 2:
        return
    (block, slot), rows = places[source], tables.blocks.c
    address, bit = places[target].block * tables.SLOTS + places[target].slot, 1 << slot
    query = sa.select(
        rows.time, rows[f"v{slot}"], rows.uncertain.bitwise_and(bit), rows.bad.bitwise_and(bit)
    ).where(rows.block == block, rows.present.bitwise_and(bit) != 0)
    after = EARLIEST
    while True:
        with database.writing("readings") as connection:
            page = query.where(rows.time > after).order_by(rows.time).limit(_ROWS_A_TRANSACTION)
            found = np.array(list(map(tuple, connection.execute(page))), dtype=float)
            if not len(found):
                break
            times, values, uncertain, bad = found.T
            qualities = np.where(bad > 0, 2, uncertain > 0).astype(np.uint8)
            addresses = np.full(len(times), address)
            packed, _ = blocks.pack(addresses, to_milliseconds(times), values, qualities)
            blocks.store(database, connection, packed)
        after = float(times[-1])
    if after > EARLIEST:
        delete_readings(database, [source], EARLIEST, LATEST)

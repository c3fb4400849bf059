"""What an agent picks up again after a restart: plugin states, and the operators' choices."""

from collections.abc import Callable, Sequence
from typing import Any

import sqlalchemy as sa

from ..db import tables
from ..db.database import Part

Documents = dict[str, dict[str, Any]]


class States(Part):
    """The newest saved state of each plugin."""

    def save(self, plugin: str, fingerprint: str, time: float, payload: bytes) -> None:
        with self._database.writing() as connection:
            self._database.put(
                connection,
                tables.states,
                agent=self._agent,
                plugin=plugin,
                fingerprint=fingerprint,
                time=time,
                payload=payload,
            )

    def load(self, plugin: str) -> tuple[str, float, bytes] | None:
        """Fingerprint, time and payload."""
        states = tables.states.c
        query = sa.select(states.fingerprint, states.time, states.payload).where(
            states.agent == self._agent, states.plugin == plugin
        )
        with self._database.reading() as connection:
            row = connection.execute(query).first()
        return None if row is None else (row.fingerprint, row.time, bytes(row.payload))


class Controls(Part):
    """Small documents by key: decisions about loops, the names in use, the scans' carryover."""

    def update(self, prefix: str, change: Callable[[Documents], Documents]) -> None:
        """Store what `change` makes of the documents with this prefix, in one transaction."""
        with self._database.writing("controls") as connection:
            for key, value in change(self._read(connection, [prefix])).items():
                row = {"agent": self._agent, "key": key, "value": value}
                self._database.put(connection, tables.controls, **row)

    def set(self, key: str, value: dict[str, Any]) -> None:
        with self._database.writing() as connection:
            self._database.put(connection, tables.controls, agent=self._agent, key=key, value=value)

    def all(self, *prefixes: str) -> Documents:
        """Those whose key begins with one of the prefixes, or all."""
        with self._database.reading() as connection:
            return self._read(connection, prefixes)

    def _read(self, connection: sa.Connection, prefixes: Sequence[str]) -> Documents:
        controls = tables.controls.c
        wanted = sa.or_(*(controls["key"].startswith(prefix) for prefix in prefixes or [""]))
        query = sa.select(controls["key"], controls.value)
        return {
            row[0]: row[1]
            for row in connection.execute(query.where(controls.agent == self._agent, wanted))
        }

"""What an agent picks up again after a restart: plugin states, and the operators' choices."""

from typing import Any

import sqlalchemy as sa

from ..db import tables
from ..db.database import Part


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
    """Choices made while running, such as a controller's mode or narrowed limits."""

    def set(self, key: str, value: dict[str, Any] | None) -> None:
        """None removes the key."""
        controls = tables.controls
        with self._database.writing() as connection:
            if value is None:
                mine = controls.c.agent == self._agent
                connection.execute(controls.delete().where(mine, controls.c["key"] == key))
            else:
                self._database.put(connection, controls, agent=self._agent, key=key, value=value)

    def all(self) -> dict[str, dict[str, Any]]:
        controls = tables.controls.c
        query = sa.select(controls["key"], controls.value).where(controls.agent == self._agent)
        with self._database.reading() as connection:
            return {row[0]: row[1] for row in connection.execute(query)}

"""The versions of each plugin's model."""

from dataclasses import asdict, fields, replace

import sqlalchemy as sa

from ...errors import InputError
from ..db import tables
from ..db.database import Part
from ..records import ModelVersion

_MODELS = tables.models.c
_VERSIONS = sa.select(*(_MODELS[field.name] for field in fields(ModelVersion)))


class Models(Part):
    """A plugin has at most one active version."""

    def add(self, model: ModelVersion, payload: bytes) -> ModelVersion:
        """Numbers and stores a version. An active one retires the former, unless that is pinned."""
        with self._database.writing("models") as connection:
            newest = sa.select(sa.func.max(_MODELS.version)).where(self._of(model.plugin))
            model = replace(model, version=(connection.scalar(newest) or 0) + 1)
            if model.status == "active":
                pinned = connection.scalar(
                    sa.select(_MODELS.version).where(
                        self._active(model.plugin),
                        _MODELS.pinned,
                        _MODELS.fingerprint == model.fingerprint,
                    )
                )
                if pinned is None:
                    self._retire(connection, model.plugin)
                else:
                    reason = f"version {pinned} is pinned"
                    model = replace(model, status="rejected", reason=reason, pinned=False)
            row = asdict(model) | {"agent": self._agent, "payload": payload}
            connection.execute(tables.models.insert(), row)
        return model

    def active(self) -> dict[str, ModelVersion]:
        """The active version of each plugin that has one."""
        query = _VERSIONS.where(_MODELS.agent == self._agent, _MODELS.status == "active")
        return {row.plugin: ModelVersion(*row) for row in self._rows(query)}

    def newest_numbers(self) -> dict[str, int]:
        """The number of each plugin's newest version."""
        query = sa.select(_MODELS.plugin, sa.func.max(_MODELS.version)).group_by(_MODELS.plugin)
        return {row[0]: row[1] for row in self._rows(query.where(_MODELS.agent == self._agent))}

    def payload(self, plugin: str, version: int) -> bytes:
        """The stored model. InputError if there is none."""
        with self._database.reading() as connection:
            return self._payload(connection, plugin, version)

    def activate(self, plugin: str, version: int, pin: bool = True) -> None:
        """Makes a version the active one. While it is pinned, retraining does not replace it."""
        with self._database.writing("models") as connection:
            self._payload(connection, plugin, version)
            self._retire(connection, plugin)
            chosen = tables.models.update().where(self._of(plugin), _MODELS.version == version)
            connection.execute(chosen.values(status="active", pinned=pin))

    def unpin(self, plugin: str) -> None:
        with self._database.writing("models") as connection:
            update = tables.models.update().where(self._active(plugin))
            connection.execute(update.values(pinned=False))

    def prune(self, keep: int) -> int:
        """Drops the payloads of all but the newest `keep` retired and `keep` rejected versions of
        each plugin. Their rows and scores stay. Returns how many were dropped."""
        age = sa.func.row_number().over(
            partition_by=(_MODELS.plugin, _MODELS.status), order_by=_MODELS.version.desc()
        )
        ours = (_MODELS.agent == self._agent) & _MODELS.payload.is_not(None)
        ranked = sa.select(_MODELS.plugin, _MODELS.version, age.label("age"))
        ranks = ranked.where(ours, _MODELS.status != "active").subquery()
        old = sa.select(ranks.c.plugin, ranks.c.version).where(ranks.c.age > keep)
        update = tables.models.update().where(
            ours, sa.tuple_(_MODELS.plugin, _MODELS.version).in_(old)
        )
        with self._database.writing("models") as connection:
            return connection.execute(update.values(payload=None)).rowcount

    def _payload(self, connection: sa.Connection, plugin: str, version: int) -> bytes:
        query = sa.select(_MODELS.payload).where(self._of(plugin), _MODELS.version == version)
        row = connection.execute(query).first() if 0 < version < 2**31 else None
        if row is None:
            raise InputError(f"{plugin} has no model version {version}; see `sidecut models list`")
        if row.payload is None:
            raise InputError(
                f"version {version} of {plugin} is so old that only its scores were kept; "
                "choose a newer one"
            )
        return bytes(row.payload)

    def _retire(self, connection: sa.Connection, plugin: str) -> None:
        update = tables.models.update().where(self._active(plugin))
        connection.execute(update.values(status="retired", pinned=False))

    def _of(self, plugin: str) -> sa.ColumnElement[bool]:
        return (_MODELS.agent == self._agent) & (_MODELS.plugin == plugin)

    def _active(self, plugin: str) -> sa.ColumnElement[bool]:
        return self._of(plugin) & (_MODELS.status == "active")

    def list(self, plugin: str | None = None, limit: int | None = None) -> list[ModelVersion]:
        """The newest `limit` versions, newest first."""
        query = _VERSIONS.where(self._matching(tables.models, plugin=plugin))
        if plugin is None:
            query = query.order_by(_MODELS.trained_at.desc())
        query = query.order_by(_MODELS.version.desc()).limit(limit)
        return [ModelVersion(*row) for row in self._rows(query)]

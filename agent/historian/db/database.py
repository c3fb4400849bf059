"""Connections and transactions, with bounded waits and errors that are safe to show."""

import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from ...errors import InputError
from ..errors import HistorianDown, RowRefused
from ..settings import HistorianSettings
from . import schema

PATIENCE = 3600.0
"""Seconds that one statement of an export, a backup or a migration may take."""


class Database:
    """One agent's way to the database. It connects, and migrates, when it is first used."""

    def __init__(
        self, settings: HistorianSettings, data_dir: Path, agent: str, timeout: float
    ) -> None:
        self.agent = agent
        self.file = settings.sqlite_file(data_dir)
        self._migrated = False
        self._timeout = timeout
        if self.file is not None:
            self.url = sa.URL.create("sqlite", database=str(self.file.absolute()))
            self.where = str(self.file)
            self._engine = self._patient_engine = _sqlite_engine(self.url, timeout)
            return
        try:
            self.url = sa.make_url(settings.url or "")
        except (ValueError, sa.exc.ArgumentError):
            raise InputError(
                "historian.url cannot be read; expected "
                '"postgresql+psycopg://user:password@host:port/database"'
            ) from None
        self.where = self.url.set(query={}).render_as_string(hide_password=True)
        try:
            from .postgres import postgres_engine
        except ImportError:
            raise InputError(
                'historian.url names PostgreSQL, which needs: pip install "sidecut[postgres]"'
            ) from None
        self._engine = postgres_engine(self.url, timeout, timeout)
        self._patient_engine = postgres_engine(self.url, timeout, PATIENCE, pooled=False)

    def migrate(self) -> None:
        """Creates or upgrades the tables. A newer database is refused and left as it is."""
        if self.file is not None:
            try:
                self.file.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise HistorianDown(f"cannot make a folder for the historian: {error}") from None
        with self._translated():
            with self._engine.connect() as connection:
                current = schema.is_current(connection, self.where)
                if self.file is not None:
                    _use_write_ahead_log(connection, self._timeout)
            if not current:
                # Alembic keeps its context in globals, so threads take turns.
                with schema.LOCK, self._patient_engine.begin() as connection:
                    self._begin_writing(connection)
                    self.lock(connection, "schema", every_agent=True)
                    schema.upgrade(connection, self.where)
        self._migrated = True

    def prepare(self) -> None:
        """Migrates at the first use and after an outage: a restored database may have come back."""
        if not self._migrated:
            self.migrate()

    @contextmanager
    def reading(self, patient: bool = False) -> Iterator[sa.Connection]:
        """A connection for queries. It never holds up a writer."""
        self.prepare()
        engine = self._patient_engine if patient else self._engine
        with self._translated(), engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self, lock: str = "") -> Iterator[sa.Connection]:
        """A transaction, durable once it ends. Those that name the same lock take turns."""
        with self.reading() as connection:
            remembered = connection.info.setdefault("remembered", {})
            try:
                with connection.begin():
                    self._begin_writing(connection)
                    if lock:
                        self.lock(connection, lock)
                    yield connection
            except BaseException:
                # It may describe rows that have just been rolled back.
                remembered.clear()
                raise

    def lock(self, connection: sa.Connection, name: str, every_agent: bool = False) -> None:
        """Holds a lock until the transaction ends. SQLite has one writer at a time anyway."""
        if self.file is None:
            key = zlib.crc32(ascii(("sidecut", name, every_agent or self.agent)).encode())
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({key})")

    def upsert(self, table: sa.Table) -> Any:
        """An INSERT that has `on_conflict_do_update`, which both dialects spell alike."""
        if self.file is not None:
            from sqlalchemy.dialects import sqlite

            return sqlite.insert(table)
        from sqlalchemy.dialects import postgresql

        return postgresql.insert(table)

    def put(self, connection: sa.Connection, table: sa.Table, **row: Any) -> None:
        """Inserts a row, or replaces the one with its key."""
        statement = self.upsert(table).values(row)
        rest = {name: statement.excluded[name] for name in row if not table.c[name].primary_key}
        connection.execute(
            statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=rest)
        )

    def make_way(self, began: float) -> None:
        """Pauses a long job after a transaction that began at this monotonic time.

        SQLite's writers do not queue, they poll. Without a pause they would never get a turn.
        """
        if self.file is not None:
            time.sleep(min((time.monotonic() - began) / 2, 0.2))

    def close(self) -> None:
        self._engine.dispose()
        self._patient_engine.dispose()

    def _begin_writing(self, connection: sa.Connection) -> None:
        if self.file is not None:
            # A transaction that reads first could not wait for the write lock later.
            connection.exec_driver_sql("BEGIN IMMEDIATE")

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.SQLAlchemyError, sqlite3.Error) as error:
            cause = getattr(error, "orig", None) or error
            text = " ".join(str(cause).split("\n\t")[0].split())[:400]
            for secret in (self.url.password, *self.url.normalized_query.get("password", ())):
                if secret:
                    text = text.replace(secret, "***")
            if _is_final(error, cause):
                raise RowRefused(f"the historian refuses a row: {text}") from None
            self._migrated = False
            raise HistorianDown(f"cannot use the historian at {self.where}: {text}") from None


class Part:
    """Base of the parts of `Historian`."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._agent = database.agent


def _is_final(error: Exception, cause: Exception) -> bool:
    """Whether the fault lies in the row, not in the state of the database."""
    over_a_limit = str(getattr(cause, "sqlstate", "")).startswith("54")
    return (
        over_a_limit
        or isinstance(error, sa.exc.DataError | sa.exc.IntegrityError)
        or isinstance(cause, ValueError | TypeError | OverflowError)
    )


def _sqlite_engine(url: sa.URL, timeout: float) -> sa.Engine:
    engine = sa.create_engine(
        url,
        connect_args={"timeout": timeout, "isolation_level": None},
        max_overflow=-1,
        # The connection that was used last has the warm cache.
        pool_use_lifo=True,
        hide_parameters=True,
    )

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA synchronous = FULL")
        # Some builds would otherwise write zeros over every page that is freed.
        connection.execute("PRAGMA secure_delete = FAST")
        # A scan of 10,000 tags changes some 1,000 pages, and the next scan the same ones.
        connection.execute("PRAGMA cache_size = -16000")
        connection.execute("PRAGMA wal_autocheckpoint = 8000")
        connection.execute("PRAGMA journal_size_limit = 64000000")

    return engine


def _use_write_ahead_log(connection: sa.Connection, timeout: float) -> None:
    """Lets readers and the writer work at once. SQLite does not wait for this lock itself."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            connection.exec_driver_sql("PRAGMA journal_mode = WAL").all()
            return
        except sa.exc.OperationalError as error:
            if "locked" not in str(error.orig) or time.monotonic() > deadline:
                raise
            time.sleep(0.02)

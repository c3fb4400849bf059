"""Connections and transactions, with bounded waits and errors that are safe to show."""

import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from ...errors import InputError
from ..errors import HistorianDamaged, HistorianDown, HistorianMissing, RowRefused
from ..settings import HistorianSettings
from . import schema
from .sqlite_file import SqliteFile, sqlite_file
from .wal_pairing import is_corruption

PATIENCE = 3600.0
"""Seconds that one statement of an export, a backup or a migration may take."""
# data_corrupted, index_corrupted
_POSTGRES_CORRUPTION = ("XX001", "XX002")


class Database:
    """One agent's way to the database. It connects, and migrates, when it is first used."""

    def __init__(
        self, settings: HistorianSettings, data_dir: Path, agent: str, timeout: float
    ) -> None:
        self.agent = agent
        self.file = settings.sqlite_file(data_dir)
        self.sqlite: SqliteFile | None = None
        self.generation = 0
        """Rises when it has reconnected to what may be another database: after a change of the
        SQLite file, or an outage of PostgreSQL. What was loaded before is then out of date."""
        self._migrated = self._in_use = False
        self._timeout = timeout
        self._data_dir = data_dir
        self._counting = threading.Lock()
        self._outages = self._changes_known = 0
        if self.file is not None:
            self.url = sa.URL.create("sqlite", database=str(self.file.absolute()))
            self.where = str(self.file)
            self.sqlite = sqlite_file(self.file)
            self._engine = self._patient_engine = _sqlite_engine(self.sqlite.path, timeout)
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
        # The pool replaces a broken connection without an error.
        sa.event.listen(self._engine, "invalidate", lambda *_: self._note_outage())

    @property
    def existed(self) -> bool:
        """Whether this process, or another with this data folder, has used the database."""
        return self._in_use or self._marker.exists()

    def migrate(self) -> None:
        """Creates or upgrades the tables. A newer database is refused and left as it is.

        One that has vanished is not created again: HistorianMissing.
        """
        self._migrate(may_create=not self.existed)

    def create(self) -> None:
        """Begins afresh where the database has vanished. InputError if there is one."""
        try:
            self._migrate(may_create=False)
        except HistorianMissing:
            self._migrate(may_create=True)
        else:
            raise InputError(f"there is a historian at {self.where}; it was left as it is")

    def prepare(self) -> None:
        """Migrates at the first use and after an outage: a restored database may have come back."""
        if self.sqlite is not None:
            with self._translated():
                self.sqlite.follow()
        if not self._migrated or self._changes() != self._changes_known:
            self.migrate()

    @contextmanager
    def reading(self, patient: bool = False) -> Iterator[sa.Connection]:
        """A connection for queries. It never holds up a writer."""
        self.prepare()
        engine = self._patient_engine if patient else self._engine
        with self._translated(), self._connect(engine) as connection:
            if self._changes() != self._changes_known:
                self.migrate()
            yield connection

    @contextmanager
    def writing(self, lock: str = "") -> Iterator[sa.Connection]:
        """A transaction, durable once it ends. Those that name the same lock take turns."""
        with self.reading() as connection:
            remembered = connection.info.setdefault("remembered", {})
            if connection.info.get("generation") != self.generation:
                connection.info["generation"] = self.generation
                remembered.clear()
            try:
                with self._transaction(connection):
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

    def checkpoint(self, shrink: bool) -> tuple[int, int]:
        """Copies SQLite's log into its file, waiting for nobody.

        Returns the pages in the log and those of them that are copied; -1 if it could not look.
        """
        with self.reading() as connection:
            run = connection.exec_driver_sql
            _, frames, copied = run("PRAGMA wal_checkpoint(PASSIVE)").one()
            if shrink and frames == copied:
                run("PRAGMA busy_timeout = 0")
                try:
                    _, frames, copied = run("PRAGMA wal_checkpoint(TRUNCATE)").one()
                finally:
                    run(f"PRAGMA busy_timeout = {round(self._timeout * 1000)}")
        return frames, copied

    def close(self) -> None:
        if self.sqlite is not None:
            self.sqlite.release(self._engine)
        self._engine.dispose()
        self._patient_engine.dispose()

    @property
    def _marker(self) -> Path:
        """An empty file that says that there has been a database at this place."""
        place = f"{self.url.host}:{self.url.port}/{self.url.database}"
        if self.file is not None:
            # It still holds after the data folder has been moved.
            inside = self.file.is_relative_to(self._data_dir)
            place = str(self.file.relative_to(self._data_dir) if inside else self.file)
        return self._data_dir / f"database-{zlib.crc32(os.fsencode(place)):08x}.created"

    def _migrate(self, may_create: bool) -> None:
        self._migrated = False
        with self._translated():
            if self.sqlite is not None and not self.sqlite.follow():
                if not may_create:
                    raise HistorianMissing(self.where)
                self.sqlite.create()
            changes = self._changes()
            with self._connect(self._engine) as connection:
                if not may_create and not schema.exists(connection):
                    raise HistorianMissing(self.where)
                current = schema.is_current(connection, self.where)
                if self.file is not None:
                    _use_write_ahead_log(connection, self._timeout)
            if not current:
                # Alembic keeps its context in globals, so threads take turns.
                with (
                    schema.LOCK,
                    self._connect(self._patient_engine) as connection,
                    self._transaction(connection),
                ):
                    self.lock(connection, "schema", every_agent=True)
                    schema.upgrade(connection, self.where)
        with suppress(OSError):
            self._marker.touch(exist_ok=False)
        with self._counting:
            if changes > self._changes_known:
                self._changes_known = changes
                self.generation += self._in_use
            self._migrated = self._in_use = True

    def _changes(self) -> int:
        return self._outages if self.sqlite is None else self.sqlite.changes

    def _note_outage(self) -> None:
        self._outages += 1
        self._migrated = False

    def _connect(self, engine: sa.Engine) -> AbstractContextManager[sa.Connection]:
        return engine.connect() if self.sqlite is None else self.sqlite.using(engine)

    def _transaction(self, connection: sa.Connection) -> AbstractContextManager[object]:
        return connection.begin() if self.sqlite is None else self.sqlite.transaction(connection)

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
            was_usable = self._migrated
            self._note_outage()
            if is_corruption(cause) or getattr(cause, "sqlstate", "") in _POSTGRES_CORRUPTION:
                damaged = HistorianDamaged(self.where, text)
                # A file that cannot even be opened may be a copy that is still being made.
                if self.sqlite is not None and was_usable:
                    self.sqlite.damage = str(damaged)
                raise damaged from None
            raise HistorianDown(f"cannot use the historian at {self.where}: {text}") from None


class Part:
    """Base of the parts of `Historian`."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._agent = database.agent

    def _rows(self, query: sa.Executable) -> Sequence[Any]:
        with self._database.reading() as connection:
            return connection.execute(query).all()

    def _matching(self, table: sa.Table, **wanted: str | None) -> sa.ColumnElement[bool]:
        """This agent's rows that have these values. None stands for any."""
        given = (table.c[name] == value for name, value in wanted.items() if value is not None)
        return sa.and_(table.c.agent == self._agent, *given)


def _is_final(error: Exception, cause: Exception) -> bool:
    """Whether the fault lies in the row, not in the state of the database."""
    over_a_limit = str(getattr(cause, "sqlstate", "")).startswith("54")
    return (
        over_a_limit
        or isinstance(error, sa.exc.DataError | sa.exc.IntegrityError)
        or isinstance(cause, ValueError | TypeError | OverflowError)
    )


def _sqlite_engine(file: Path, timeout: float) -> sa.Engine:
    # With mode=rw, connecting does not create a file that has just been deleted.
    engine = sa.create_engine(
        sa.URL.create("sqlite", database=str(file)),
        creator=lambda: sqlite3.connect(
            f"{file.as_uri()}?mode=rw",
            timeout,
            uri=True,
            isolation_level=None,
            check_same_thread=False,
        ),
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
            busy = getattr(error.orig, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
            if not busy or time.monotonic() > deadline:
                raise
            time.sleep(0.02)

"""The bounded queue on disk that every recorded row passes through.

It is a small SQLite file of its own, which brings checksummed commits: a tail torn by a crash is
dropped when the file is next opened.
"""

import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from ...errors import InputError, SidecutError
from ..db.wal_pairing import is_corruption
from .queued_rows import Lane, QueueItem

FORMAT = 1
"""Of the file and of the payloads in it."""

_CREATE = f"""
BEGIN;
CREATE TABLE parcels (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    stream TEXT NOT NULL,
    number INTEGER NOT NULL,
    lane INTEGER NOT NULL,
    rows INTEGER NOT NULL,
    size INTEGER NOT NULL,
    payload BLOB NOT NULL
);
CREATE INDEX parcels_lane ON parcels (lane, position, size);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class SpoolFailed(SidecutError):
    """The spool cannot be used now; mostly the disk is full."""


class Spool:
    """Thread-safe. After a failure it opens its file afresh at the next call."""

    def __init__(self, folder: Path, limit: int, on_damage: Callable[[str], None]) -> None:
        self.folder = folder
        self._file = folder / "queue.db"
        self._limit = limit
        self._on_damage = on_damage
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._inodes: list[int] = []
        self._sizes = dict.fromkeys(Lane, 0)
        # Up to this position all is in the database, even if a full disk kept us from deleting it.
        self._delivered = 0
        self._appended = 0
        # The position up to which items are on their way, and the rows dropped from among them.
        self._handed_out = self._at_risk = 0
        self._closed = False
        self.lost = 0
        """Rows that had to make room."""

    @property
    def holds_recent(self) -> bool:
        """Whether something that was appended since the start is not delivered yet."""
        return self._appended > self._delivered

    @property
    def size(self) -> int:
        """Bytes that wait."""
        return sum(self._sizes.values())

    def open(self) -> None:
        """InputError for a spool from a newer version, which is left as it is."""
        with self._using():
            pass

    def append(self, items: Sequence[QueueItem]) -> None:
        """Stores all or none, durably. Old readings, and then old events, make room."""
        with self._using() as connection:
            sizes = dict(self._sizes)
            for item in items:
                sizes[item.lane] += item.size
            if sizes[Lane.VITAL] > self._limit:
                raise SpoolFailed(
                    f"the spool in {self.folder} is full of audit rows and lab results; "
                    "bring the database back, or raise historian.spool_megabytes"
                )
            connection.execute("BEGIN IMMEDIATE")
            connection.executemany(
                "INSERT INTO parcels (stream, number, lane, rows, payload, size) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                [(*item, item.size) for item in items],
            )
            last = connection.execute("SELECT last_insert_rowid()").fetchone()[0]
            dropped = self._make_room(connection, sizes)
            connection.execute("COMMIT")
            self._sizes, self._appended = sizes, last
            for position, rows in dropped:
                if position > max(self._handed_out, self._delivered):
                    self.lost += rows
                elif position > self._delivered:
                    self._at_risk += rows

    def _make_room(
        self, connection: sqlite3.Connection, sizes: dict[Lane, int]
    ) -> list[tuple[int, int]]:
        dropped = []
        for lane in (Lane.READINGS, Lane.EVENTS):
            while sum(sizes.values()) > self._limit and sizes[lane] > 0:
                position, rows, size = connection.execute(
                    "SELECT position, rows, size FROM parcels WHERE lane = ? "
                    "ORDER BY position LIMIT 1",
                    (lane,),
                ).fetchone()
                connection.execute("DELETE FROM parcels WHERE position = ?", (position,))
                sizes[lane] -= size
                dropped.append((position, rows))
        return dropped

    def oldest(self, size: int) -> tuple[list[QueueItem], int]:
        """The oldest items, about `size` bytes of them, and the position of the last."""
        items, last = [], 0
        with self._using() as connection:
            cursor = connection.execute(
                "SELECT position, stream, number, lane, rows, payload FROM parcels "
                "WHERE position > ? ORDER BY position",
                (self._delivered,),
            )
            while size > 0 and (row := cursor.fetchone()):
                last, stream, number, lane, rows, payload = row
                items.append(QueueItem(stream, number, Lane(lane), rows, payload))
                size -= items[-1].size
            cursor.close()
            self._take_back()
            self._handed_out = last
        return items, last

    def trim(self, position: int) -> None:
        """Forgets the items up to a position that `oldest` gave."""
        with self._lock:
            # A new spool may have been begun since, with positions that start again.
            if not self._handed_out:
                return
            self._delivered, self._at_risk = position, 0
        try:
            self._delete_delivered()
        except SpoolFailed:
            # Deleting rows needs room too. If the spool has filled the disk, only this frees it.
            with self._using() as connection:
                waiting = "SELECT 1 FROM parcels WHERE position > ? LIMIT 1"
                if not connection.execute(waiting, (self._delivered,)).fetchall():
                    self._disconnect()
                    for file in self._files():
                        file.unlink(missing_ok=True)
                    self._forget()

    def _delete_delivered(self) -> None:
        with self._using() as connection:
            position = self._delivered
            freed = connection.execute(
                "SELECT lane, size FROM parcels WHERE position <= ?", (position,)
            ).fetchall()
            # No need to wait for the disk: what comes back after a power cut is known as delivered.
            connection.execute("PRAGMA synchronous = NORMAL")
            connection.execute("DELETE FROM parcels WHERE position <= ?", (position,))
            connection.execute("PRAGMA synchronous = FULL")
            for lane, size in freed:
                self._sizes[lane] -= size

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._take_back()
            self._disconnect()

    def _take_back(self) -> None:
        """What was handed out and not trimmed did not arrive."""
        self.lost += self._at_risk
        self._at_risk = 0

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            if self._closed:
                raise SpoolFailed("the spool is closed")
            if self._connection is not None and self._find_inodes() != self._inodes:
                self._write_anew(self._connection)
            try:
                yield self._connection or self._connect()
            except (sqlite3.Error, OSError) as error:
                self._disconnect()
                if is_corruption(error):
                    self._set_aside(error)
                raise SpoolFailed(f"cannot use the spool in {self.folder}: {error}") from None

    def _connect(self) -> sqlite3.Connection:
        self.folder.mkdir(parents=True, exist_ok=True)
        connection = self._connection = sqlite3.connect(
            self._file, timeout=0.5, isolation_level=None, check_same_thread=False
        )
        # This needs no shared-memory file, which could not be made on a full disk.
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        found = connection.execute("PRAGMA user_version").fetchone()[0]
        if found > FORMAT:
            self._disconnect()
            raise InputError(
                f"the spool in {self.folder} is from a newer sidecut (format {found}). Nothing was "
                "changed. Run that version until the spool is empty, then remove the folder"
            )
        if found == 0:
            # Gives space back to the disk. Set only once, since setting it is a write.
            connection.execute("PRAGMA auto_vacuum = FULL")
        connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            "PRAGMA secure_delete = FAST; PRAGMA wal_autocheckpoint = 250;"
            "PRAGMA journal_size_limit = 2000000"
        )
        if found == 0:
            self._forget()
            connection.executescript(_CREATE)
        totals = dict(connection.execute("SELECT lane, sum(size) FROM parcels GROUP BY lane"))
        self._sizes = {lane: totals.get(lane, 0) for lane in Lane}
        self._inodes = self._find_inodes()
        return connection

    def _find_inodes(self) -> list[int]:
        try:
            return [file.stat().st_ino for file in self._files()]
        except OSError:
            return []

    def _write_anew(self, connection: sqlite3.Connection) -> None:
        """The files have lost their names, but the open connection still reaches their rows."""
        draft = self._file.with_suffix(".new")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            draft.unlink(missing_ok=True)
            with closing(sqlite3.connect(draft)) as copy:
                connection.backup(copy)
            self._disconnect()
            self._files()[1].unlink(missing_ok=True)
            draft.replace(self._file)
        except (sqlite3.Error, OSError) as error:
            raise SpoolFailed(
                f"the spool in {self.folder} was deleted, and cannot be written anew: {error}"
            ) from None
        self._on_damage(
            f"the spool in {self.folder} was deleted or replaced while in use. It is written anew "
            "with the rows that waited in it; leave that folder to the agent"
        )

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _forget(self) -> None:
        """The file is gone, and positions start again in the next."""
        self._sizes = dict.fromkeys(Lane, 0)
        self._delivered = self._appended = self._handed_out = 0

    def _files(self) -> list[Path]:
        """The database before its log, which alone would be ignored."""
        return [self._file, self._file.with_name(f"{self._file.name}-wal")]

    def _set_aside(self, error: Exception) -> None:
        kept = self.folder / f"damaged-{time.time_ns()}.db"
        try:
            for file in filter(Path.exists, self._files()):
                file.rename(kept.with_suffix(file.suffix))
        except OSError:
            return
        self._forget()
        self._on_damage(
            f"the spool is damaged ({error}); the rows in it are not delivered. "
            f"It is kept as {kept}, and a new one is begun"
        )

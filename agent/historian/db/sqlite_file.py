"""Notices that an SQLite file was deleted, moved, replaced or overwritten, and reconnects.

Left alone, SQLite goes on writing into a file that has lost its name, and lays the old file's
write-ahead log over a new one.
"""

import logging
import os
import shutil
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple
from weakref import WeakValueDictionary

import sqlalchemy as sa
from filelock import FileLock

from ..errors import HistorianDown
from .wal_pairing import Header, belongs, header_of, stamp, stored_header

_log = logging.getLogger(__name__)
_LOCK_WAIT = 10.0
_TRUNCATION_WAIT = 0.2
"""Seconds. A file that is being truncated shows its new size before its new time."""


class _Stat(NamedTuple):
    inode: int
    size: int
    modified: int


def _stat(file: Path | int) -> _Stat | None:
    try:
        found = os.stat(file)  # noqa: PTH116
    except (FileNotFoundError, NotADirectoryError):
        return None
    # A copy may bring its mtime along, and on Windows ctime is the time of creation.
    return _Stat(found.st_ino, found.st_size, max(found.st_mtime_ns, found.st_ctime_ns))


class SqliteFile:
    """Thread-safe."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.changes = 0
        """How often the file was found to be another one."""
        self.change = ""
        """What was found the last time."""
        self.damage = ""
        """What is known to be corrupt in the present file."""
        self._wal, self._shm, self._parked, self._lock_file = (
            Path(f"{path}{ending}") for ending in ("-wal", "-shm", "-wal.parked", ".lock")
        )
        self._lock = threading.Lock()
        self._engines: set[sa.Engine] = set()
        self._users = 0
        self._outdated = False
        # What the open connections are connected to.
        self._seen: _Stat | None = None
        self._stored: Header | None = None
        self._written: Header | None = None
        self._log: BinaryIO | None = None
        self._log_seen: _Stat | None = None
        self._inodes: dict[Path, int] = {}

    @property
    def log_bytes(self) -> int:
        return found.size if (found := _stat(self._wal)) else 0

    def follow(self) -> int:
        """Lets go of a file that is no longer in place. Returns the size of the one that is."""
        with self._locked():
            self._follow()
            return found.size if (found := _stat(self.path)) else 0

    def create(self) -> None:
        with self._locked():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            sqlite3.connect(self.path).close()
            self._follow()

    @contextmanager
    def using(self, engine: sa.Engine) -> Iterator[sa.Connection]:
        with self._lock:
            self._refuse_outdated()
            self._engines.add(engine)
            self._users += 1
        try:
            with engine.connect() as connection:
                self._note_log()
                yield connection
        finally:
            with self._lock:
                self._users -= 1

    @contextmanager
    def transaction(self, connection: sa.Connection) -> Iterator[None]:
        """Fails unless what it wrote is in the file that is in place."""
        plain = connection.connection.driver_connection
        assert plain is not None
        with connection.begin():
            # A transaction that reads first could not wait for the write lock later.
            plain.execute("BEGIN IMMEDIATE")
            before = header_of(plain)
            self._note_log()
            yield
            written = stamp(plain, before)
            self._verify()
        self._written = written
        self._verify()

    def release(self, engine: sa.Engine) -> None:
        """Closing makes a checkpoint, which must not go into a file that was overwritten."""
        with self._lock:
            with suppress(HistorianDown, OSError, sqlite3.Error, sa.exc.SQLAlchemyError):
                if self._seen is not None:
                    self._follow()
            self._engines.discard(engine)
            if not self._engines:
                self._forget()
            engine.dispose()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except OSError as error:
            raise HistorianDown(f"cannot use the historian at {self.path}: {error}") from None

    def _note_log(self) -> None:
        with self._lock, suppress(OSError):
            if self._log is None:
                self._inodes = {file: file.stat().st_ino for file in (self._wal, self._shm)}
                # Held open, so that it can be emptied even after it has been deleted.
                self._log = self._wal.open("r+b", buffering=0)

    def _stat_log(self) -> _Stat | None:
        return None if self._log is None else _stat(self._log.fileno())

    def _verify(self) -> None:
        with self._locked():
            self._look()
            self._refuse_outdated()

    def _refuse_outdated(self) -> None:
        if self._outdated:
            raise HistorianDown(self.change)

    def _follow(self) -> None:
        if not self._engines:
            self._forget()
        self._look()
        if self._outdated:
            # New connections would share the old ones' index of the log.
            if self._users:
                raise HistorianDown(self.change)
            self._disconnect()
        if self._seen is None:
            self._pair_log()
            self._seen = _stat(self.path)
            self._stored = self._seen and stored_header(self.path)

    def _look(self) -> None:
        if self._seen is None or self._outdated:
            return
        log, found = self._stat_log(), _stat(self.path)
        if found is None:
            self._changed("was deleted or moved while in use")
        elif found.inode != self._seen.inode:
            self._changed("was replaced by another file while in use")
        elif found != self._seen and self._is_overwritten(found):
            self._changed("was overwritten while in use")
        elif len(self._files_in_place()) < len(self._inodes):
            self._changed("lost its -wal or -shm file while in use")
        elif found == self._seen:
            self._log_seen = log

    def _changed(self, how: str) -> None:
        self.change, self.damage = f"the historian at {self.path} {how}", ""
        self.changes += 1
        self._outdated = self._seen is not None

    def _is_overwritten(self, found: _Stat) -> bool:
        """The file has been written to, which a checkpoint does too."""
        header, log = stored_header(self.path), self._stat_log()
        if log and not log.size and log.modified < found.modified:
            time.sleep(_TRUNCATION_WAIT)
            log = self._stat_log()
        ours: bool | None
        if self._log and log and log.size:
            ours = belongs(self._log, self.path)
        elif log and log != self._log_seen and log.modified >= found.modified:
            # A checkpoint empties the log after it has written the file.
            ours = True
        else:
            ours = self._stored is None or header in (self._stored, self._written or self._stored)
        if ours:
            self._seen, self._stored = found, header
        return ours is False

    def _disconnect(self) -> None:
        found = _stat(self.path)
        # SQLite makes a checkpoint as it closes, unless the file has lost its name.
        same = found and self._seen and found.inode == self._seen.inode
        if self._log and same:
            with self._turn():
                ours = belongs(self._log, self.path)
                if ours is False:
                    self._set_aside(self._log)
                elif ours and (self._is_in_place(self._log) or not self.log_bytes):
                    self._save_log()
        intact = same and len(self._files_in_place()) == len(self._inodes)
        if not intact and self._unused_files():
            # The index of an empty log still holds the size of the former file.
            with self._turn():
                for file in self._unused_files():
                    file.unlink()
        self._forget()
        while self._engines:
            self._engines.pop().dispose()

    def _save_log(self) -> None:
        """Only the open connections can still reach the rows in a log that was deleted."""
        for engine in self._engines:
            with engine.connect() as connection:
                if connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0]:
                    raise HistorianDown(f"{self.change}; close the programs that read it")

    def _unused_files(self) -> list[Path]:
        return [] if self.log_bytes else self._files_in_place()

    def _files_in_place(self) -> list[Path]:
        """Those of -wal and -shm that are still the ones of the open connections."""
        return [
            file
            for file, inode in self._inodes.items()
            if (found := _stat(file)) and found.inode == inode
        ]

    def _forget(self) -> None:
        if self._log is not None:
            self._log.close()
        self._seen = self._stored = self._written = self._log = self._log_seen = None
        self._inodes, self._outdated = {}, False

    def _pair_log(self) -> None:
        """Before connecting: leaves no log in place but the file's own."""
        if not self.path.exists():
            if self.log_bytes:
                # It holds the newest rows of a file that may be moved back.
                with self._turn(), suppress(FileNotFoundError):
                    if not self.path.exists():
                        self._wal.replace(self._parked)
                        self._shm.unlink()
        elif self._is_stale(self._wal) or self._parked.exists() or self._lock_file.exists():
            # With a lock file, another process may be halfway through this.
            with self._turn():
                if self._is_stale(self._wal):
                    with self._wal.open("r+b", buffering=0) as log:
                        self._set_aside(log)
                    if not self.changes:
                        self._changed("is not the file that was last in use")
                if self._parked.exists():
                    if self.log_bytes or self._is_stale(self._parked, unless_proven=True):
                        self._parked.replace(self._stale_name())
                    else:
                        self._shm.unlink(missing_ok=True)
                        self._parked.replace(self._wal)

    def _is_stale(self, wal: Path, unless_proven: bool = False) -> bool:
        with suppress(FileNotFoundError), wal.open("rb", buffering=0) as log:
            ours = belongs(log, self.path)
            return not ours if unless_proven else ours is False
        return False

    def _is_in_place(self, log: BinaryIO) -> bool:
        found = _stat(self._wal)
        return found is not None and found.inode == os.fstat(log.fileno()).st_ino

    def _set_aside(self, log: BinaryIO) -> None:
        """A copy is kept. The log itself is emptied, since other processes may have it open."""
        kept = self._stale_name()
        kept.touch(0o600)
        try:
            with kept.open("wb") as copy:
                log.seek(0)
                shutil.copyfileobj(log, copy)
        except OSError:
            kept.unlink()
            _log.warning("the log of the former %s cannot be kept, and is dropped", self.path)
        else:
            _log.warning("the log of the former %s is kept as %s", self.path, kept)
        log.truncate(0)
        if self._is_in_place(log):
            log.close()
            self._shm.unlink(missing_ok=True)
            self._wal.unlink()

    def _stale_name(self) -> Path:
        return Path(f"{self._wal}.stale-{time.time_ns()}")

    def _turn(self) -> FileLock:
        """The agent, its console and commands may all notice a change at once."""
        return FileLock(self._lock_file, timeout=_LOCK_WAIT)


_files: WeakValueDictionary[Path, SqliteFile] = WeakValueDictionary()
_files_lock = threading.Lock()


def sqlite_file(path: Path) -> SqliteFile:
    """One for each file, as SQLite shares locks and the log's index within a process."""
    path = path.resolve()
    with _files_lock:
        return _files.setdefault(path, SqliteFile(path))

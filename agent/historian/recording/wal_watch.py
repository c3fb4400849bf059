"""Watches SQLite's write-ahead log, which grows without end while a reader keeps a snapshot."""

from time import monotonic

from ..db.database import Database

_LOOK_EVERY = 10.0
_HELD_FOR = 30.0
"""Seconds. The agent's own queries are over sooner."""
_LARGE = 48_000_000
"""Bytes. Left alone, SQLite begins the log again at about 33 MB."""
_DELIVER_EVERY = 30.0
"""Seconds between deliveries while a large log is held. Each commit adds whole pages to it."""


class WalWatch:
    """For the recorder's delivering thread. On PostgreSQL it does nothing."""

    def __init__(self, database: Database) -> None:
        self.trouble = ""
        self._database = database
        self._looked = self._advanced = self._delivered = monotonic()
        self._copied = 0

    def look(self) -> None:
        """Makes a checkpoint now and then, and shrinks the log once that is possible."""
        file = self._database.sqlite
        if file is None:
            return
        size = file.log_bytes
        if size < _LARGE and monotonic() < self._looked + _LOOK_EVERY:
            return
        self._looked = monotonic()
        frames, copied = self._database.checkpoint(shrink=size >= _LARGE or bool(self.trouble))
        if frames < 0:
            return
        if copied == frames or copied != self._copied:
            self._advanced, self._copied = monotonic(), copied
        held = copied < frames and (size >= _LARGE or monotonic() > self._advanced + _HELD_FOR)
        if held:
            self.trouble = (
                f"{file.path}-wal keeps growing ({size / 1e6:,.1f} MB), because a reader keeps a "
                "query or a transaction open. Unless that is a backup or an export, close the "
                "program that shows the database; do not delete the file"
            )
        elif not frames:
            self.trouble = ""

    def allows_delivery(self) -> bool:
        """False while rows had better gather in the spool."""
        file = self._database.sqlite
        throttled = self.trouble and file is not None and file.log_bytes >= _LARGE
        if throttled and monotonic() < self._delivered + _DELIVER_EVERY:
            return False
        self._delivered = monotonic()
        return True

"""The decisions in the data folder, which work while the database is down or the disk is full.

A second file, the seal, holds the time at which the file system last saw the first one change. No
copy can keep that time, so a folder that was restored from a backup has a broken seal.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from ..json_file import read_json, write_json
from .ledger import Ledger

_LOCK_WAIT = 3.0
_COPIED = "the data folder was restored or copied"
_NOT_STORED = "a change of mode or limits was not stored in full"


class LocalCopy:
    def __init__(self, data_dir: Path) -> None:
        self._file = data_dir / "decisions.json"
        self._seal = data_dir / "decisions.seal"
        self._lock = data_dir / "decisions.lock"

    def signature(self) -> object:
        """Changes whenever the copy does."""
        return _times(self._file), _times(self._seal)

    def read(self) -> Ledger:
        """Changes nothing. What cannot be trusted shows in `doubt`."""
        if self._file.exists():
            with suppress(OSError), FileLock(self._lock, timeout=_LOCK_WAIT):
                return self._read(None)[0]
        return self._read(None)[0]

    @contextmanager
    def editing(self, remembered: Ledger | None = None) -> Iterator[Ledger]:
        """The ledger, which is stored if it has changed. Raises OSError.

        A running agent gives what it `remembered`, which is as new as any restored file.
        """
        self._file.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self._lock, timeout=_LOCK_WAIT):
            ledger, stored = self._read(remembered)
            yield ledger
            if ledger != stored:
                ledger.revision = max(ledger.revision + 1, ledger.next_stamp())
                write_json(self._file, ledger.stored(), durable=True)
                write_json(self._seal, _times(self._file), durable=True)

    def break_seal(self) -> None:
        """Puts every loop in shadow, and needs no room on the disk. Raises OSError."""
        self._seal.unlink()

    def _read(self, remembered: Ledger | None) -> tuple[Ledger, Ledger | None]:
        """The ledger, and a copy of it unless it needs to be stored again as it is."""
        try:
            ledger = Ledger.from_stored(read_json(self._file))
        except (OSError, ValueError, LookupError, TypeError) as error:
            ledger = Ledger()
            missing = isinstance(error, FileNotFoundError)
            if missing and remembered is None and not self._seal.exists():
                return ledger, ledger.copy()
            doubt = f"{self._file} {'is gone' if missing else f'cannot be read ({error})'}"
        else:
            try:
                sealed = read_json(self._seal) == _times(self._file)
                doubt = "" if sealed or remembered else _COPIED
            except (OSError, ValueError):
                sealed, doubt = False, _NOT_STORED
            if sealed and (remembered is None or remembered.revision <= ledger.revision):
                stored = ledger.copy()
                ledger.add(*(remembered.decisions.values() if remembered else ()))
                return ledger, stored
        if remembered is not None:
            ledger.add(*remembered.decisions.values())
            ledger.running, ledger.followed = remembered.running, remembered.followed
        if doubt:
            ledger.doubt, ledger.confirmed = doubt, []
        return ledger, None


def _times(path: Path) -> list[int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return [found.st_ctime_ns, found.st_mtime_ns]

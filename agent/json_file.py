"""Small JSON files in the data folder, which can still be rewritten when the disk is full."""

import json
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

# Each file is padded with blanks, so that a longer content fits where it already lies.
_SPARE_BYTES = 8192
_READ_TRIES = 10
_READ_PAUSE = 0.02


def write_json(path: Path, content: object, *, durable: bool = False) -> None:
    """Replace the file in one step or, failing that, overwrite it in place. Raises OSError."""
    text = json.dumps(content).encode()
    draft = path.with_suffix(".tmp")
    try:
        _write(draft, "wb", text.ljust(len(text) * 5 // 4 + _SPARE_BYTES), durable)
        if sys.platform != "win32":
            # A command that root runs must not take the file from the service's user.
            with suppress(OSError):
                os.chown(draft, path.parent.stat().st_uid, path.parent.stat().st_gid)
        draft.replace(path)
    except OSError:
        # The disk is full or, on Windows, a reader has the file open.
        with suppress(OSError):
            draft.unlink()
        if not path.is_file() or len(text) > path.stat().st_size:
            raise
        _write(path, "r+b", text.ljust(path.stat().st_size), durable)
    if durable and sys.platform != "win32":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            with suppress(OSError):  # Some file systems cannot sync a folder.
                os.fsync(folder)
        finally:
            os.close(folder)


def read_json(path: Path) -> Any:
    """Raises OSError or ValueError, but not for a file that is only being rewritten."""
    for _ in range(_READ_TRIES - 1):
        # Windows reports a sharing violation as PermissionError.
        with suppress(PermissionError, ValueError):
            return json.loads(path.read_text(encoding="utf-8"))
        time.sleep(_READ_PAUSE)
    return json.loads(path.read_text(encoding="utf-8"))


def _write(path: Path, mode: str, content: bytes, durable: bool) -> None:
    with path.open(mode) as file:
        file.write(content)
        if durable:
            file.flush()
            os.fsync(file.fileno())

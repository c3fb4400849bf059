"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError, SidecutError


@contextmanager
def replacing(target: Path, mode: int = 0o666) -> Iterator[Path]:
    """An empty file to fill. It takes the place of `target` only if all goes well."""
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is not an ordinary file; give the name of one")
    partial = target.with_name(f".{secrets.token_hex(4)}.partial")
    try:
        partial.touch(mode, exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write in {target.parent}: {error.strerror}") from None
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    except OSError as error:
        raise SidecutError(f"cannot write {target}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)

"""Tells whether a write-ahead log (WAL) belongs to the SQLite file beside it.

SQLite does not check this: it lays any log over any file of that name, which corrupts a restored
backup. So each of our transactions leaves two numbers in the database's header, a random one in
`user_version` and the fingerprint of the header before it in `application_id`. The header is part
of page 1, and so gets into the log. A file belongs to a log if its header is the one that the log
began from, or one that a checkpoint has copied out of the log.

The offsets are those of SQLite's "Database File Format", sections 1.3 and 4.1.
"""

import secrets
import sqlite3
import struct
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import BinaryIO, NamedTuple

# Page size, salt.
_LOG_HEADER = struct.Struct(">8xI4x8s8x")
# Page number and salt; then from the page schema_version, user_version and application_id.
_FRAME = struct.Struct(">I4x8s8x40xi16xi4xi")
_FRAME_HEADER_BYTES = 24
# SQLite's backup copies `user_version`, and begins `schema_version` again at this value.
_SCHEMA_VERSION_OF_A_BACKUP = 1


class Header(NamedTuple):
    schema_version: int
    user_version: int

    @property
    def fingerprint(self) -> int:
        return zlib.crc32(struct.pack(">ii", *self)) >> 1


def is_corruption(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def header_of(connection: sqlite3.Connection) -> Header:
    return Header(*(connection.execute(f"PRAGMA {name}").fetchone()[0] for name in Header._fields))


def stamp(connection: sqlite3.Connection, before: Header) -> Header:
    """Marks the open transaction, which began at the header `before`. Returns the new header."""
    connection.execute(f"PRAGMA application_id = {before.fingerprint}")
    connection.execute(f"PRAGMA user_version = {secrets.randbits(31)}")
    return header_of(connection)


def stored_header(file: Path) -> Header | None:
    """The header in the file itself, whatever its log says. None if it is no database."""
    if not file.stat().st_size:
        return None
    # Through SQLite, since closing a descriptor of our own would drop this process's POSIX locks.
    with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro&immutable=1", uri=True)) as connection:
        try:
            # In the middle of a checkpoint the file is shorter than its header says.
            connection.execute("PRAGMA writable_schema = ON")
            return header_of(connection)
        except sqlite3.Error as error:
            if is_corruption(error):
                return None
            raise


def belongs(log: BinaryIO, file: Path) -> bool | None:
    """None if the log holds nothing to tell by. It must be open without a buffer."""
    while True:
        header, start = stored_header(file), _read(log, 0, _LOG_HEADER.size)
        verdict = _judge(header, _logged_headers(log, start))
        # Another process may have made a checkpoint, or begun the log again, meanwhile.
        if verdict or (header, start) == (stored_header(file), _read(log, 0, _LOG_HEADER.size)):
            return verdict


def _judge(stored: Header | None, frames: Iterator[tuple[Header, int] | None]) -> bool | None:
    verdict, first = None, True
    for frame in frames:
        # A frame may be half written, so it speaks against the file only once another follows.
        if not first:
            verdict = False
        if frame is None:
            continue
        logged, before = frame
        if stored == logged or (first and stored and _precedes(stored, logged, before)):
            return True
        first = False
    return verdict


def _precedes(stored: Header, logged: Header, before: int) -> bool:
    # Other programs, and sidecut 0.1.0, leave no stamp, but may change the schema.
    return stored.fingerprint == before or (
        stored.user_version == logged.user_version
        and _SCHEMA_VERSION_OF_A_BACKUP != stored.schema_version <= logged.schema_version
    )


def _logged_headers(log: BinaryIO, start: bytes) -> Iterator[tuple[Header, int] | None]:
    """For each frame of page 1 its header and the fingerprint before it; None for other pages."""
    if len(start) < _LOG_HEADER.size:
        return
    page_size, salt = _LOG_HEADER.unpack(start)
    offset = _LOG_HEADER.size
    while len(frame := _read(log, offset, _FRAME.size)) == _FRAME.size:
        page, frame_salt, schema_version, user_version, before = _FRAME.unpack(frame)
        if frame_salt != salt:
            return
        yield (Header(schema_version, user_version), before) if page == 1 else None
        offset += _FRAME_HEADER_BYTES + page_size


def _read(log: BinaryIO, offset: int, size: int) -> bytes:
    log.seek(offset)
    return log.read(size)

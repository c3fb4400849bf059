"""Imports history without holding up an agent that runs on the same database."""

import tempfile
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, SidecutError
from ..db.columns import clean, to_milliseconds
from ..db.database import Database
from ..db.tables import SLOTS
from ..errors import HistorianDown
from ..records import ImportCounts
from . import blocks
from .series import Series

Chunk = tuple[NDArray[np.float64], Sequence[str], NDArray[np.float64]]
"""Times of shape (rows,), tags, and values of shape (rows, tags) with NaN for none."""

UNFINISHED = "The import is incomplete: run the same command again to add the rest"

_READING = np.dtype([("tag", "<i4"), ("milliseconds", "<i8"), ("value", "<f8")])
_READINGS_A_BATCH = 400_000
# About a tenth of a second of holding the write lock.
_ROWS_A_TRANSACTION = 8192
# Seconds.
_PATIENCE = 60.0


def import_rows(database: Database, folder: Path, chunks: Iterable[Chunk]) -> ImportCounts:
    """Reads everything into a scratch file in `folder` first, so that bad input stores nothing.

    The rows then go in by short transactions: a single long one would lock the agent out of
    SQLite. If that fails part way the error says so, and importing the rows again completes it.
    """
    database.migrate()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as scratch:
            tags = _stage(chunks, scratch)
            scratch.seek(0)
            return _store(database, tags, scratch) if tags else ImportCounts()
    except OSError as error:
        raise SidecutError(
            f"cannot import by way of a scratch file in {folder}: {error}. Nothing was stored"
        ) from None


def _stage(chunks: Iterable[Chunk], scratch: IO[bytes]) -> tuple[str, ...]:
    """Saves the readings, and returns the tags that have any."""
    numbers: dict[str, int] = {}
    for times, tags, values in chunks:
        if values.shape != (len(times), len(tags)):
            raise ValueError("a chunk needs a row for each time and a column for each tag")
        rows, columns = np.nonzero(~np.isnan(values))
        number = np.zeros(len(tags), dtype=np.int32)
        for column in np.flatnonzero(np.bincount(columns)).tolist():
            number[column] = numbers.setdefault(clean(tags[column]), len(numbers))
        readings = np.empty(len(rows), _READING)
        readings["tag"], readings["value"] = number[columns], values[rows, columns]
        try:
            readings["milliseconds"] = to_milliseconds(times[rows])
        except ValueError as error:
            raise InputError(f"cannot import: {error}. Nothing was stored") from None
        scratch.write(readings.tobytes())
    return tuple(numbers)


def _store(database: Database, tags: tuple[str, ...], scratch: IO[bytes]) -> ImportCounts:
    given = added = differing = 0
    ends = []
    try:
        with database.writing("readings") as connection:
            addresses = blocks.lay_out(database, connection, tags)
        while batch := scratch.read(_READINGS_A_BATCH * _READING.itemsize):
            readings = np.frombuffer(batch, _READING)
            stamps, values = readings["milliseconds"], readings["value"]
            good = np.zeros(len(readings), dtype=np.uint8)
            rows, cells = blocks.pack(addresses[readings["tag"]], stamps, values, good)
            for start in range(0, len(rows.blocks), _ROWS_A_TRANSACTION):
                part = rows.part(slice(start, start + _ROWS_A_TRANSACTION))
                added += _add_patiently(database, part) if added else _add(database, part)
            given += len(readings)
            differing += int((rows.values.ravel()[cells] != values).sum())
            ends += [int(stamps.min()) / 1000, int(stamps.max()) / 1000]
    except (SidecutError, OSError) as error:
        outcome = f"{UNFINISHED} ({added:,} readings are in)" if added else "Nothing was stored"
        raise SidecutError(f"{error}. {outcome}") from None
    return ImportCounts(added, given - added, differing, len(tags), min(ends), max(ends))


def _add_patiently(database: Database, rows: blocks.Rows) -> int:
    """Once some rows are in, a lock or a restart of the database is worth waiting out."""
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with suppress(HistorianDown):
            return _add(database, rows)
        time.sleep(_PATIENCE / 60)
    return _add(database, rows)


def _add(database: Database, rows: blocks.Rows) -> int:
    """Returns how many readings were new. The others' values become those that are stored."""
    new = rows.qualities != blocks.ABSENT
    numbers, starts, counts = np.unique(rows.blocks, return_index=True, return_counts=True)
    with database.writing("readings") as connection:
        began = time.monotonic()
        for block, start, count in zip(numbers.tolist(), starts, counts, strict=True):
            stamps = rows.milliseconds[start : start + count]
            series = Series(connection, block, range(SLOTS))
            if series.oldest(stamps[0], stamps[-1]) is not None:
                stored = series.at(stamps)
                same = start + np.searchsorted(stamps, stored.milliseconds)
                new[same] &= ~stored.present
                rows.values[same] = np.where(stored.present, stored.values, rows.values[same])
        if new.any():
            blocks.store(database, connection, rows)
    database.make_way(began)
    return int(new.sum())

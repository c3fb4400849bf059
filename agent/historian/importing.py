"""Imports history without holding up an agent that runs on the same database."""

import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ..errors import InputError, SidecutError
from . import blocks
from .columns import to_milliseconds
from .database import Database
from .errors import HistorianDown
from .records import ImportCounts
from .series import Series
from .tables import SLOTS

Chunk = tuple[NDArray[np.float64], Sequence[str], NDArray[np.float64]]
"""Times of shape (rows,), tags, and values of shape (rows, tags) with NaN for none."""

# About a tenth of a second of holding the write lock.
_ROWS_A_TRANSACTION = 8192


def import_rows(database: Database, folder: Path, chunks: Iterable[Chunk]) -> ImportCounts:
    """Reads everything into a scratch file in `folder` first, so that bad input stores nothing.

    The rows then go in by short transactions: a single long one would lock the agent out of
    SQLite. If that is interrupted, importing the same rows again completes it.
    """
    database.migrate()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as scratch:
            groups = _stage(chunks, scratch)
            scratch.seek(0)
            return _store(database, groups, scratch)
    except OSError as error:
        raise SidecutError(f"cannot import by way of a scratch file in {folder}: {error}") from None


def _stage(chunks: Iterable[Chunk], scratch: IO[bytes]) -> list[tuple[str, ...]]:
    """Saves the chunks without their empty rows and columns, and returns the tags of each."""
    groups: list[tuple[str, ...]] = []
    distinct: dict[tuple[str, ...], tuple[str, ...]] = {}
    for times, tags, values in chunks:
        if values.shape != (len(times), len(tags)) or len(set(tags)) < len(tags):
            raise InputError("cannot import: expected one column for each tag, and no tag twice")
        filled = ~np.isnan(values)
        rows, columns = filled.any(axis=1), filled.any(axis=0)
        try:
            to_milliseconds(times[rows])
        except ValueError as error:
            raise InputError(f"cannot import: {error}. Nothing was stored") from None
        if rows.any():
            np.save(scratch, times[rows].astype(np.float64))
            np.save(scratch, values[np.ix_(rows, columns)].astype(np.float64))
            names = tuple(tag for tag, used in zip(tags, columns, strict=True) if used)
            groups.append(distinct.setdefault(names, names))
    return groups


def _store(database: Database, groups: list[tuple[str, ...]], scratch: IO[bytes]) -> ImportCounts:
    if not groups:
        return ImportCounts()
    every_tag = tuple(dict.fromkeys(tag for names in dict.fromkeys(groups) for tag in names))
    given = added = differing = 0
    first, last = np.inf, -np.inf
    try:
        with database.writing("readings") as connection:
            blocks.lay_out(database, connection, every_tag)
        for names, times, values in _pieces(groups, scratch):
            qualities = np.where(np.isnan(values), blocks.ABSENT, 0).astype(np.uint8)
            with database.writing("readings") as connection:
                began = time.monotonic()
                layout = blocks.lay_out(database, connection, names)
                rows = blocks.pack(layout, times, values, qualities)
                present, stored = _stored(connection, rows)
                new = (rows.qualities != blocks.ABSENT) & ~present
                if new.any():
                    blocks.store(database, connection, rows)
            database.make_way(began)
            given += int((qualities == 0).sum())
            added += int(new.sum())
            differing += _differing(layout, rows, np.where(new, rows.values, stored), times, values)
            first, last = min(first, times.min()), max(last, times.max())
    except HistorianDown as error:
        raise HistorianDown(
            f"{error}. The import stopped after {added:,} new readings; run it again for the rest"
        ) from None
    return ImportCounts(added, given - added, differing, len(every_tag), float(first), float(last))


def _pieces(
    groups: list[tuple[str, ...]], scratch: IO[bytes]
) -> Iterator[tuple[tuple[str, ...], NDArray[np.float64], NDArray[np.float64]]]:
    for names in groups:
        times, values = np.load(scratch), np.load(scratch)
        order = np.argsort(times, kind="stable")
        size = max(_ROWS_A_TRANSACTION // (len(names) // SLOTS + 1), 1)
        for start in range(0, len(order), size):
            chosen = order[start : start + size]
            yield names, times[chosen], values[chosen]


def _stored(
    connection: sa.Connection, rows: blocks.Rows
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Where the database already has a reading in the cells of `rows`, and its value."""
    present = np.zeros(rows.values.shape, dtype=bool)
    values = np.full(rows.values.shape, np.nan)
    numbers, starts, counts = np.unique(rows.blocks, return_index=True, return_counts=True)
    for block, start, count in zip(numbers.tolist(), starts, counts, strict=True):
        stamps = rows.milliseconds[start : start + count]
        series = Series(connection, block, range(SLOTS))
        if series.oldest(stamps[0], stamps[-1]) is not None:
            page = series.at(stamps)
            same = start + np.searchsorted(stamps, page.milliseconds)
            present[same], values[same] = page.present, page.values
    return present, values


def _differing(
    layout: blocks.Layout,
    rows: blocks.Rows,
    kept: NDArray[np.float64],
    times: NDArray[np.float64],
    values: NDArray[np.float64],
) -> int:
    """How many of the given values are not what the cells of `rows` hold now."""
    stamps, at = np.unique(to_milliseconds(times), return_inverse=True)
    wide = np.full((len(stamps), len(layout.blocks), SLOTS), np.nan)
    place = np.searchsorted(stamps, rows.milliseconds), np.searchsorted(layout.blocks, rows.blocks)
    wide[place] = kept
    held = wide.reshape(len(stamps), -1)[np.ix_(at, layout.cells)]
    return int((~np.isnan(values) & (values != held)).sum())

"""Packs readings into the rows of the `blocks` table and stores them."""

import functools
import secrets
import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ...sdk import Quality
from ..db import tables
from ..db.columns import clean, time_texts
from ..db.database import Database
from ..db.tables import SLOTS

ABSENT = 3
"""In place of a quality: this tag has no reading at this time."""
HOUR = 3_600_000
"""In milliseconds."""

_VALUES = [f"v{slot}" for slot in range(SLOTS)]
_COLUMNS = ["block", "time", "present", "uncertain", "bad", *_VALUES]
_BITS = 1 << np.arange(SLOTS)
# sqlite3 gives up the GIL for each statement, and beside a busy thread getting it back takes 5 ms.
# Before 3.32 a statement had at most 999 parameters.
_ROWS_A_STATEMENT = (256, 16, 1) if sqlite3.sqlite_version_info >= (3, 32) else (16, 1)

# A reading that is already stored stays. That makes every delivery and import safe to repeat.
_MERGE = (
    "ON CONFLICT (block, time) DO UPDATE SET present = stored.present | excluded.present, "
    "uncertain = stored.uncertain | (excluded.uncertain & ~stored.present), "
    "bad = stored.bad | (excluded.bad & ~stored.present), "
    + ", ".join(
        f"{name} = CASE WHEN stored.present & {bit} = 0 THEN excluded.{name} ELSE stored.{name} END"
        for name, bit in zip(_VALUES, _BITS, strict=True)
    )
    + " WHERE excluded.present & ~stored.present <> 0"
)
_INSERT = f"INSERT INTO {tables.blocks.name} AS stored"
_POSTGRES_INSERT = (
    f"{_INSERT} ({', '.join(_COLUMNS)}) "
    "SELECT block, timestamptz 'epoch' + time * interval '1 millisecond', "
    "present, uncertain, bad, "
    + ", ".join(f"NULLIF({name}, 'NaN')" for name in _VALUES)
    + f" FROM unnest({', '.join(['%b'] * len(_COLUMNS))}) AS given({', '.join(_COLUMNS)}) {_MERGE}"
)
_LAYOUT_MARK = sa.text(
    f"SELECT value FROM {tables.controls.name} WHERE agent = :agent AND key = 'layout'"
)


class Place(NamedTuple):
    """Where a tag's readings are."""

    block: int
    slot: int


class Rows(NamedTuple):
    """Rows for the `blocks` table, ordered by block and time."""

    blocks: NDArray[np.int64]
    milliseconds: NDArray[np.int64]
    values: NDArray[np.float64]
    """Shape (rows, SLOTS)."""
    qualities: NDArray[np.uint8]
    """Shape (rows, SLOTS)."""

    def part(self, rows: slice) -> "Rows":
        return Rows._make(array[rows] for array in self)


def find_places(
    connection: sa.Connection, agent: str, names: Sequence[str] | None = None
) -> dict[str, Place]:
    """The places of those tags that have one, or of all tags."""
    tags = tables.tags.c
    query = sa.select(tags.name, tags.block, tags.slot).where(tags.agent == agent)
    if names is not None and len(names) < 500:
        query = query.where(tags.name.in_(names))
    found = {name: Place(block, slot) for name, block, slot in connection.execute(query).all()}
    if names is None:
        return found
    return {name: place for name in names if (place := found.get(clean(name)))}


def lay_out(
    database: Database, connection: sa.Connection, names: tuple[str, ...]
) -> NDArray[np.int64]:
    """The address of each tag: SLOTS times its block, plus its slot.

    New tags get a place beside those they come with. Needs the "readings" lock.
    """
    remembered: dict[tuple[str, ...], NDArray[np.int64]] = connection.info["remembered"]
    mark = connection.scalar(_LAYOUT_MARK, {"agent": clean(database.agent)})
    if mark != connection.info.get("layout"):
        connection.info["layout"] = mark
        remembered.clear()
    if (addresses := remembered.get(names)) is not None:
        return addresses
    stored = [clean(name) for name in names]
    places = find_places(connection, database.agent)
    if new := [name for name in dict.fromkeys(stored) if name not in places]:
        database.lock(connection, "tags", every_agent=True)
        unused = (connection.scalar(sa.select(sa.func.max(tables.tags.c.block))) or 0) + 1
        ours = sorted({places[name].block for name in stored if name in places})
        taken = set(places.values())
        free = (
            Place(block, slot)
            for block in [*ours, *range(unused, unused + len(new))]
            for slot in range(SLOTS)
            if (block, slot) not in taken
        )
        places.update(zip(new, free, strict=False))
        connection.execute(
            tables.tags.insert(),
            [{"name": name, "agent": database.agent, **places[name]._asdict()} for name in new],
        )
    if len(remembered) > 256:
        remembered.clear()
    remembered[names] = np.array([places[name] for name in stored]) @ [SLOTS, 1]
    return remembered[names]


def forget_layouts(database: Database, connection: sa.Connection) -> None:
    """Tells `lay_out`, in every process, that tags have changed places."""
    mark = {"mark": secrets.token_hex(8)}
    database.put(connection, tables.controls, agent=database.agent, key="layout", value=mark)


def pack(
    addresses: NDArray[np.int64],
    milliseconds: NDArray[np.int64],
    values: NDArray[np.float64],
    qualities: NDArray[np.uint8],
) -> tuple[Rows, NDArray[np.intp]]:
    """Rows from a list of readings, and for each reading its index in the rows' flat values.

    Of readings with the same address and time, the first counts.
    """
    stamps, moment = np.unique(milliseconds, return_inverse=True)
    keys, row = np.unique(addresses // SLOTS * len(stamps) + moment, return_inverse=True)
    cells = row * SLOTS + addresses % SLOTS
    first = np.full((len(keys), SLOTS), len(cells))
    np.minimum.at(first.ravel(), cells, np.arange(len(cells)))
    rows = Rows(
        keys // len(stamps),
        stamps[keys % len(stamps)],
        np.append(values, np.nan)[first],
        np.append(qualities, np.uint8(ABSENT))[first],
    )
    return rows, cells


def store(database: Database, connection: sa.Connection, rows: Rows) -> None:
    """Adds the readings that are not there yet. Needs the "readings" lock."""
    if not len(rows.blocks):
        return
    masks = [
        chosen @ _BITS
        for chosen in (
            rows.qualities != ABSENT,
            rows.qualities == Quality.UNCERTAIN.value,
            rows.qualities == Quality.BAD.value,
        )
    ]
    if database.file is None:
        columns = (rows.blocks, rows.milliseconds, *masks, *rows.values.T)
        connection.exec_driver_sql(_POSTGRES_INSERT, columns)
    else:
        distinct, index = np.unique(rows.milliseconds, return_inverse=True)
        slots = int(masks[0].max()).bit_length()
        cells = np.empty((len(rows.blocks), 5 + slots), dtype=object)
        cells[:, 0] = rows.blocks
        cells[:, 1] = np.array(time_texts(distinct), dtype=object)[index]
        cells[:, 2:5] = np.column_stack(masks)
        # SQLite turns NaN into NULL.
        cells[:, 5:] = rows.values[:, :slots]
        for size in _ROWS_A_STATEMENT:
            if whole := len(cells) // size * size:
                parameters = cells[:whole].reshape(whole // size, -1).tolist()
                statement = _sqlite_insert(size, cells.shape[1])
                connection.exec_driver_sql(statement, list(map(tuple, parameters)))
                cells = cells[whole:]
    reopen_hours(database, connection, np.unique(rows.milliseconds // HOUR).tolist())


@functools.cache
def _sqlite_insert(rows: int, columns: int) -> str:
    values = ", ".join([f"({', '.join('?' * columns)})"] * rows)
    return f"{_INSERT} ({', '.join(_COLUMNS[:columns])}) VALUES {values} {_MERGE}"


_OPEN_HOUR = sa.text(
    f"INSERT INTO {tables.open_hours.name} (agent, hour, change) VALUES (:agent, :hour, :change) "
    "ON CONFLICT (agent, hour) DO UPDATE SET change = excluded.change"
)


def reopen_hours(database: Database, connection: sa.Connection, hours: Iterable[int]) -> None:
    # A new mark each time, by which a roll-up in progress sees that it has missed something.
    mark = {"agent": clean(database.agent), "change": secrets.randbits(62)}
    connection.execute(_OPEN_HOUR, [{"hour": hour, **mark} for hour in hours])

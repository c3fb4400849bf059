"""Packs readings into the rows of the `blocks` table and stores them."""

import functools
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ..sdk import Quality
from . import tables
from .columns import clean, time_texts, to_milliseconds
from .database import Database
from .tables import SLOTS

ABSENT = 3
"""In place of a quality: this tag has no reading at this time."""
HOUR = 3_600_000
"""In milliseconds."""

_VALUES = [f"v{slot}" for slot in range(SLOTS)]
_COLUMNS = ["block", "time", "present", "uncertain", "bad", *_VALUES]
_BITS = 1 << np.arange(SLOTS)
# sqlite3 gives up the GIL for each statement, and beside a busy thread getting it back takes 5 ms.
_ROWS_A_STATEMENT = (256, 16, 1)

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
_INSERT = f"INSERT INTO {tables.blocks.name} AS stored ({', '.join(_COLUMNS)})"
_POSTGRES_INSERT = (
    f"{_INSERT} SELECT block, timestamptz 'epoch' + time * interval '1 millisecond', "
    "present, uncertain, bad, "
    + ", ".join(f"NULLIF({name}, 'NaN')" for name in _VALUES)
    + f" FROM unnest({', '.join(['%b'] * len(_COLUMNS))}) AS given({', '.join(_COLUMNS)}) {_MERGE}"
)


class Place(NamedTuple):
    """Where a tag's readings are."""

    block: int
    slot: int


@dataclass(frozen=True, slots=True)
class Layout:
    """Where the tags of a scan or a file are."""

    blocks: NDArray[np.int64]
    cells: NDArray[np.int64]
    """For each tag, SLOTS times the index of its block in `blocks`, plus its slot."""


@dataclass(frozen=True, slots=True)
class Rows:
    """Rows for the `blocks` table, ordered by block and time."""

    blocks: NDArray[np.int64]
    milliseconds: NDArray[np.int64]
    values: NDArray[np.float64]
    """Shape (rows, SLOTS)."""
    qualities: NDArray[np.uint8]
    """Shape (rows, SLOTS)."""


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


def lay_out(database: Database, connection: sa.Connection, names: tuple[str, ...]) -> Layout:
    """Gives new tags a place beside those they come with. Needs the "readings" lock."""
    remembered: dict[tuple[str, ...], Layout] = connection.info["remembered"]
    if layout := remembered.get(names):
        return layout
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
    block, slot = np.array([places[name] for name in stored], dtype=np.int64).reshape(-1, 2).T
    blocks, index = np.unique(block, return_inverse=True)
    if len(remembered) > 256:
        remembered.clear()
    remembered[names] = Layout(blocks, index * SLOTS + slot)
    return remembered[names]


def pack(
    layout: Layout,
    times: NDArray[np.float64],
    values: NDArray[np.float64],
    qualities: NDArray[np.uint8],
) -> Rows:
    """Rows from readings of shape (times, tags). Of those at the same time, the first counts."""
    milliseconds, values, qualities = _one_row_a_time(to_milliseconds(times), values, qualities)
    count, width = len(milliseconds), len(layout.blocks)

    def spread(table: NDArray[np.generic], filler: float) -> NDArray[np.generic]:
        wide = np.full((count, width * SLOTS), filler, dtype=table.dtype)
        wide[:, layout.cells] = table
        return wide.reshape(count, width, SLOTS).swapaxes(0, 1).reshape(-1, SLOTS)

    packed = spread(qualities, ABSENT)
    used = (packed != ABSENT).any(axis=1)
    return Rows(
        np.repeat(layout.blocks, count)[used],
        np.tile(milliseconds, width)[used],
        spread(values, np.nan)[used],
        packed[used],
    )


def _one_row_a_time(
    milliseconds: NDArray[np.int64], values: NDArray[np.float64], qualities: NDArray[np.uint8]
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.uint8]]:
    if (np.diff(milliseconds) > 0).all():
        return milliseconds, values, qualities
    order = np.argsort(milliseconds, kind="stable")
    distinct, starts = np.unique(milliseconds[order], return_index=True)
    values, qualities = values[order], qualities[order]
    count = len(order)
    candidates = np.where(qualities != ABSENT, np.arange(count)[:, None], count)
    first = np.minimum.reduceat(candidates, starts)
    first = np.where(first == count, starts[:, None], first)
    return distinct, np.take_along_axis(values, first, 0), np.take_along_axis(qualities, first, 0)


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
        cells = np.empty((len(rows.blocks), len(_COLUMNS)), dtype=object)
        cells[:, 0] = rows.blocks
        cells[:, 1] = np.array(time_texts(distinct), dtype=object)[index]
        cells[:, 2:5] = np.column_stack(masks)
        # SQLite turns NaN into NULL.
        cells[:, 5:] = rows.values
        for size in _ROWS_A_STATEMENT:
            if whole := len(cells) // size * size:
                parameters = cells[:whole].reshape(whole // size, -1).tolist()
                connection.exec_driver_sql(_sqlite_insert(size), list(map(tuple, parameters)))
                cells = cells[whole:]
    _open_hours(database, connection, np.unique(rows.milliseconds // HOUR).tolist())


@functools.cache
def _sqlite_insert(rows: int) -> str:
    row = f"({', '.join('?' * len(_COLUMNS))})"
    return f"{_INSERT} VALUES {', '.join([row] * rows)} {_MERGE}"


_OPEN_HOUR = sa.text(
    f"INSERT INTO {tables.open_hours.name} (agent, hour, change) VALUES (:agent, :hour, :change) "
    "ON CONFLICT (agent, hour) DO UPDATE SET change = excluded.change"
)


def _open_hours(database: Database, connection: sa.Connection, hours: Iterable[int]) -> None:
    # A new mark each time, by which a roll-up in progress sees that it has missed something.
    mark = {"agent": clean(database.agent), "change": secrets.randbits(62)}
    connection.execute(_OPEN_HOUR, [{"hour": hour, **mark} for hour in hours])

"""Tag readings: inputs and plugin outputs."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import sqlalchemy as sa

from ...sdk import History, LabResult, Window
from ..db import tables
from ..db.columns import bounded
from ..db.database import Database, Part
from ..records import ImportCounts
from .blocks import find_places
from .importing import Chunk, import_rows
from .trend import Trend, load_trend
from .windows import load_history


class Readings(Part):
    """A tag has at most one reading for each millisecond, and the first one stored stays."""

    def __init__(self, database: Database, data_dir: Path) -> None:
        super().__init__(database)
        self._data_dir = data_dir

    def history(
        self,
        tags: Sequence[str],
        window: Window,
        now: float,
        labs: Sequence[LabResult] = (),
        since: float | None = None,
    ) -> History:
        """What `History.cut` gives on all rows, from `since` on, that hold one of the tags."""
        with self._database.reading() as connection:
            return load_history(connection, self._agent, tags, window, now, labs, since)

    def value_at(self, tag: str, time: float, max_age: float) -> float | None:
        """The last value that was not bad, at `time` or at most `max_age` seconds before it."""
        blocks = tables.blocks.c
        with self._database.reading() as connection:
            place = find_places(connection, self._agent, [tag]).get(tag)
            if place is None:
                return None
            value = blocks[f"v{place.slot}"]
            found: float | None = connection.scalar(
                sa.select(value)
                .where(
                    blocks.block == place.block,
                    blocks.time.between(bounded(time - max_age), bounded(time)),
                    blocks.bad.bitwise_and(1 << place.slot) == 0,
                    value.is_not(None),
                )
                .order_by(blocks.time.desc())
                .limit(1)
            )
        return found

    def trend(self, tag: str, start: float, end: float, points: int = 2000) -> Trend:
        """At most `points` readings to draw, with every peak, trough and gap among them."""
        with self._database.reading() as connection:
            return load_trend(connection, self._agent, tag, start, end, points)

    def newest_time(self) -> float | None:
        """The time of the newest reading of any tag."""
        tags, blocks = tables.tags.c, tables.blocks.c
        newest = sa.select(sa.func.max(blocks.time)).where(blocks.block == tags.block)
        query = sa.select(sa.func.max(newest.scalar_subquery())).select_from(tables.tags)
        query = query.where(tags.agent == self._agent, tags.slot == 0)
        found: float | None = self._rows(query)[0][0]
        return found

    def tags(self) -> list[str]:
        """The name of every tag that was ever recorded or imported, sorted."""
        with self._database.reading() as connection:
            return sorted(find_places(connection, self._agent))

    def import_rows(self, chunks: Iterable[Chunk]) -> ImportCounts:
        """Stores past values as good readings. If `chunks` raises, nothing is stored."""
        return import_rows(self._database, self._data_dir, chunks)

"""Takes lab results from the OPC UA tags in which a DCS shows the newest one."""

import asyncio
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Future

import numpy as np

from ..config.model import Config
from ..errors import InputError
from ..events import Emit, OnceReporter
from ..files.cells.numbers import parse_lab_value
from ..files.cells.times import parse_time
from ..historian.records import LabEntry
from ..opcua.link import Link
from ..scan.clock import Clock
from ..scan.tag_io import Frame, OpcTagIO
from ..sdk import Quality
from ..units import is_unit

# A DCS that has no result yet shows 1601, 1900 or 1970 as its time.
_EARLIEST = 631152000.0
_LATEST = 32503680000.0


class LabTagReader:
    def __init__(
        self,
        name: str,
        config: Config,
        links: Mapping[str, Link],
        clock: Clock,
        store: Callable[[LabEntry], "Future[None]"],
        emit: Emit,
        last: LabEntry | None,
    ) -> None:
        """`last` is the newest stored result that came from these tags."""
        self._name = name
        self._config = config
        self._settings = config.labs[name]
        assert self._settings.tags is not None
        self._tags = self._settings.tags
        used = filter(None, (self._tags.value, self._tags.sampled_at, self._tags.id))
        tags = {tag: config.tags[tag] for tag in used}
        self._indexes = {tag: index for index, tag in enumerate(tags)}
        self._tag_io = OpcTagIO(tags, links)
        self._clock = clock
        self._store = store
        self._once = OnceReporter(emit)
        self._seen: tuple[object, ...] | None = None
        self._taken = None if last is None else self._identity(last)

    async def run(self) -> None:
        while True:
            await self._clock.sleep(self._tags.poll)
            frame = await self._tag_io.read(min(self._clock.patience(self._tags.poll), 10.0))
            trouble = ""
            try:
                await self._look(frame)
            except (InputError, OSError, TimeoutError) as error:
                trouble = f"no {self._name} result was taken from its tags: {error}"
            self._once.update("labs", self._name, trouble, f"the {self._name} tags work again")

    async def _look(self, frame: Frame) -> None:
        seen, self._seen = self._seen, None
        entry = self._entry(frame)
        if entry is None:
            return
        # A DCS sets value, time and id one after another; two equal looks show that it is done.
        self._seen = self._identity(entry)
        if self._seen == seen != self._taken:
            marker = self._tags.id or self._tags.sampled_at
            if marker and self._taken and self._seen[0] == self._taken[0]:
                # Storing it would overwrite the last sample's result with the next one's.
                raise InputError(f"the other tags have changed, but {marker} has not")
            stored = asyncio.shield(asyncio.wrap_future(self._store(entry)))
            try:
                async with asyncio.timeout(10.0):
                    await stored
            except Exception as error:
                raise OSError(f"it could not be stored: {error}") from error
            self._taken = seen

    def _identity(self, entry: LabEntry) -> tuple[object, ...]:
        """First comes what must change with each result."""
        sampled_at = round(entry.sampled_at, 3) if self._tags.sampled_at else None
        return (entry.sample_id or sampled_at, sampled_at, entry.value, entry.censored)

    def _entry(self, frame: Frame) -> LabEntry | None:
        now = self._clock.now()
        number, text = self._cell(frame, self._tags.value)
        if not math.isfinite(number) and not text:
            return None
        value, censored = parse_lab_value(text) if text else (_as_typed(number), "")
        if self._tags.sampled_at is None:
            appeared = frame.source_times[self._indexes[self._tags.value]]
            sampled_at = float(appeared if _EARLIEST < appeared < now else now)
            sampled_at -= self._settings.delay
        else:
            sampled_at, text = self._cell(frame, self._tags.sampled_at)
            if text:
                sampled_at = parse_time(text, self._config.files)
            if not _EARLIEST < sampled_at < _LATEST:
                return None
        sample_id = ""
        if self._tags.id is not None:
            number, text = self._cell(frame, self._tags.id)
            sample_id = text or f"{number:.15g}"
        unit = self._config.tags[self._tags.value].unit
        unit = unit if is_unit(unit) else ""
        return LabEntry(self._name, value, sampled_at, now, "tag", censored, sample_id, unit=unit)

    def _cell(self, frame: Frame, tag: str) -> tuple[float, str]:
        index = self._indexes[tag]
        if frame.qualities[index] != Quality.GOOD:
            raise InputError(f"{tag} is {Quality(frame.qualities[index])}: {frame.reason(index)}")
        return float(frame.values[index]), frame.texts.get(index, "").strip()


def _as_typed(number: float) -> float:
    """85.3 for the Float 85.30000305, so that it equals the same result from a file."""
    with np.errstate(over="ignore"):
        single = np.float32(number)
    return float(str(single)) if float(single) == number else number

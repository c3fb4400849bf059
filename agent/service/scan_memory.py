"""Keeps the scans' carryover on disk and, for a standby, in the historian."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ..config.addresses import AddressBook
from ..config.model import Config
from ..historian.errors import HistorianDown
from ..historian.store import Historian
from ..json_file import read_json, write_json
from ..scan.carryover import Carryover
from ..scan.clock import Clock
from ..scan.scanner import Scanner
from ..tasks import within
from ..threads import Worker

_KEY = "carryover"
_UNREADABLE = (OSError, ValueError, LookupError, TypeError)
# Real seconds. It is saved at once when a check begins to fail, and else the less often the more
# tags there are, since a save takes about 10 µs for each.
_LOOK_EVERY = 0.25
_SAVE_EVERY = 1.0
_TAGS_A_SECOND = 500
_LONGEST_WAIT = 5.0


class ScanMemory:
    def __init__(self, config: Config, historian: Historian, clock: Clock) -> None:
        self._file = config.data_dir / "carryover.json"
        self._historian = historian if config.standby is not None else None
        self._clock = clock
        self._book = AddressBook.of(config)
        self._carryover = Carryover(complete=False)
        self._disk, self._database = Worker("carryover"), Worker("carryover for the standby")
        self._sharing: asyncio.Future[None] | None = None

    async def open(self, *, first_start: bool) -> None:
        """Until `close`, what is stored says that the agent may have written since."""
        found = []
        with suppress(*_UNREADABLE):
            found.append(self._read(await self._disk.run(partial(read_json, self._file))))
        complete = found[0].complete if found else first_start
        if (historian := self._historian) is not None:
            complete = False
            with suppress(HistorianDown, *_UNREADABLE):
                async with asyncio.timeout(_LONGEST_WAIT):
                    rows = await self._database.run(partial(historian.controls.all, _KEY))
                found.append(self._read(rows[_KEY]))
        memory = self._carryover
        for older in found:
            memory.add_checks(older)
        try:
            await self._disk.run(partial(write_json, self._file, self._stored(), durable=True))
        except OSError:
            complete = False
        memory.complete, memory.writes = complete, found[0].writes if found and complete else {}

    def take_from(self, scanners: Sequence[Scanner]) -> None:
        self._carryover.take_from(scanners, self._book)

    def give_to(self, scanners: Sequence[Scanner], config: Config) -> None:
        self._book = AddressBook.of(config)
        self._carryover.give_to(scanners, self._book, self._clock.monotonic())

    async def keep_saving(self, scanners: Callable[[], Sequence[Scanner]]) -> None:
        saved, seen = -math.inf, None
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            checked = [scanner for scanner in scanners() if len(scanner.checks.remembering)]
            news = [(scanner.checks.failures, scanner.checks.has_run) for scanner in checked]
            every = max(_SAVE_EVERY, len(self._carryover.checks) / _TAGS_A_SECOND)
            if checked and time.monotonic() - saved >= (every if news == seen else every / 10):
                saved, seen = time.monotonic(), news
                self.take_from(checked)
                await self._save(self._stored())

    async def close(self, *, share: bool) -> None:
        """Call it after the last write. Without `share`, another agent may have stored a newer."""
        self._historian = self._historian if share else None
        await within(_LONGEST_WAIT, self._save(self._stored(complete=True)))
        if self._sharing is not None:
            await asyncio.wait([self._sharing], timeout=1.0)
        self._disk.close()
        self._database.close()

    def _read(self, stored: dict[str, Any]) -> Carryover:
        return Carryover.from_stored(stored, self._clock.now(), self._clock.monotonic())

    def _stored(self, *, complete: bool = False) -> dict[str, Any]:
        return self._carryover.stored(self._clock.now(), self._clock.monotonic(), complete=complete)

    async def _save(self, stored: dict[str, Any]) -> None:
        if self._historian is not None and (self._sharing is None or self._sharing.done()):
            self._sharing = asyncio.wrap_future(self._database.submit(partial(self._share, stored)))
        with suppress(OSError):
            await self._disk.run(partial(write_json, self._file, stored))

    def _share(self, stored: dict[str, Any]) -> None:
        if (historian := self._historian) is not None:
            with suppress(HistorianDown):
                historian.controls.set(_KEY, stored)

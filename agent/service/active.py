"""All that an agent does while it is the active one. A standby runs none of it."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial

from ..config.model import Config, ScanConfig
from ..events import Emit, OnceReporter
from ..historian.errors import HistorianDown
from ..historian.recording.recorder import Recorder
from ..historian.records import LabEntry
from ..historian.store import Historian
from ..labs.from_tags import LabTagReader
from ..opcua.link import Link
from ..scan.clock import Clock
from ..scan.pacer import Pacer
from ..scan.scanner import Scanner, SharedOutputs
from ..scan.tag_io import OpcTagIO
from ..sdk.loading import describe_error
from ..threads import Worker
from ..training.trainer import Trainer
from .periodic_jobs import PeriodicJobs
from .plugin_sync import PluginSync

# Real seconds to wait for the database at a start and at a stop, before going on without it.
_DATABASE_WAIT = 10.0
_LAST_SAVE_WAIT = 5.0


class ActiveAgent:
    def __init__(
        self,
        config: Config,
        historian: Historian,
        recorder: Recorder,
        clock: Clock,
        emit: Emit,
        *,
        may_write_until: Callable[[], float],
        sync_every: float,
    ) -> None:
        self.config = config
        self.pacers: dict[str, Pacer] = {}
        self.trainer = Trainer(lambda: self.config, clock.now, emit)
        self._historian = historian
        self._recorder = recorder
        self._clock = clock
        self._emit = emit
        self._once = OnceReporter(emit)
        self._may_write_until = may_write_until
        self._sync_every = sync_every
        self._shared = SharedOutputs()
        self._plugin_sync = PluginSync(historian, self._flush, emit)
        self._database = Worker("plugin sync")
        self._controls = Worker("controls")
        self._migrated = False
        self._scanners: dict[str, Scanner] = {}
        self._links: dict[str, dict[str, Link]] = {}
        self._stopping: set[Scanner] = set()
        self._helpers: list[asyncio.Task[None]] = []
        self._jobs: PeriodicJobs | None = None

    async def apply(self, config: Config, links: Mapping[str, Link]) -> list[str]:
        """Run this configuration, leaving alone the scans that it does not touch.

        Returns the names of the scans that were started or restarted.
        """
        await self._stop_helpers()
        await self._stop_scans(
            [
                name
                for name, scanner in self._scanners.items()
                if config.scans.get(name) != scanner.config
                or _links_of(scanner.config, links) != self._links[name]
            ]
        )
        self.config = config
        started = [name for name in config.scans if name not in self._scanners]
        for name in started:
            self._links[name] = _links_of(config.scans[name], links)
            self._scanners[name] = self._create_scanner(config.scans[name], links)
        # Models, state and modes come first, so that the first scan goes on where the last ended.
        with suppress(TimeoutError):
            await asyncio.wait_for(self._sync(), _DATABASE_WAIT)
        for name in started:
            self.pacers[name] = Pacer(self._scanners[name], self._clock, self._emit)
        self._helpers = [
            self._clock.spawn(self._read_lab_tags(name, links))
            for name, lab in config.labs.items()
            if lab.tags is not None
        ]
        self._helpers += [
            self._clock.spawn(self._repeat(job)) for job in (self._sync, self._follow_controls)
        ]
        self._jobs = PeriodicJobs(
            config, self._historian, self.trainer, self._clock.now, self._emit
        )
        return started

    def raise_crash(self) -> None:
        """These tasks never end by themselves, so one that has ended shows a fault in sidecut."""
        for task in (*self._helpers, *(pacer.task for pacer in self.pacers.values())):
            if task.done():
                task.result()

    async def stop(self, *, save: bool) -> None:
        """Without `save`, the state is dropped: another agent may have stored a newer one."""
        await self._stop_helpers()
        await self._stop_scans(list(self._scanners), save=save)
        await self.trainer.close()
        self._database.close()
        self._controls.close()

    def _create_scanner(self, scan: ScanConfig, links: Mapping[str, Link]) -> Scanner:
        def may_write_until() -> float:
            return -math.inf if scanner in self._stopping else self._may_write_until()

        written = {scan.watchdog or "", *(tag for plugin in scan.plugins for tag in plugin.written)}
        tag_io = OpcTagIO(scan.tags, links, written)
        scanner = Scanner(
            scan, tag_io, self._recorder, self._emit, self._shared, may_write_until=may_write_until
        )
        return scanner

    async def _stop_scans(self, names: list[str], *, save: bool = True) -> None:
        scanners = [self._scanners.pop(name) for name in names]
        self._stopping.update(scanners)
        await asyncio.gather(*(self.pacers.pop(n).stop() for n in names if n in self.pacers))
        self._stopping.difference_update(scanners)
        plugins = [running for scanner in scanners for running in scanner.runner.plugins]
        if save and plugins:
            store = partial(self._plugin_sync.save_states, plugins, self._clock.now())
            try:
                await asyncio.wait_for(self._database.run(store), _LAST_SAVE_WAIT)
            except (HistorianDown, TimeoutError):
                self._emit("warning", "agent", "the plugins' last state could not be stored")

    async def _stop_helpers(self) -> None:
        if self._jobs is not None:
            self._jobs.close()
            self._jobs = None
        for task in self._helpers:
            task.cancel()
        await asyncio.gather(*self._helpers, return_exceptions=True)
        self._helpers = []

    async def _repeat(self, job: Callable[[], Awaitable[None]]) -> None:
        while True:
            await self._clock.sleep(self._sync_every)
            await job()

    async def _follow_controls(self) -> None:
        if self._migrated:
            scanners = list(self._scanners.values())
            with suppress(HistorianDown):
                await self._controls.run(
                    partial(self._plugin_sync.follow_controls, self.config, scanners)
                )

    async def _sync(self) -> None:
        config, scanners = self.config, list(self._scanners.values())

        def sync() -> None:
            if not self._migrated:
                self._historian.migrate()
                self._migrated = True
            self._plugin_sync.sync(config, scanners, self._clock.now)

        trouble = ""
        try:
            await self._database.run(sync)
        except (HistorianDown, TimeoutError):
            return  # The recorder reports that.
        except Exception as error:
            trouble = f"lab results and models are not followed: {describe_error(error)}"
        self._once.update("agent", "sync", trouble, "the historian is followed again", "error")
        while not self._plugin_sync.outdated.empty():
            self.trainer.request(self._plugin_sync.outdated.get(), "lab")
        for running in (running for scanner in scanners for running in scanner.runner.plugins):
            self.trainer.catch_up(running.name, lacks_model=self._plugin_sync.lacks_model(running))

    def _flush(self) -> None:
        self._recorder.flush().result(_DATABASE_WAIT)

    async def _read_lab_tags(self, name: str, links: Mapping[str, Link]) -> None:
        def newest_from_tags() -> LabEntry | None:
            entries = self._historian.labs.list(property=name, limit=100)
            return max((e for e in entries if e.source == "tag"), key=lambda e: e.id, default=None)

        last = None
        with suppress(HistorianDown, TimeoutError):
            last = await asyncio.wait_for(self._database.run(newest_from_tags), _DATABASE_WAIT)
        store = self._recorder.lab
        await LabTagReader(name, self.config, links, self._clock, store, self._emit, last).run()


def _links_of(scan: ScanConfig, links: Mapping[str, Link]) -> dict[str, Link]:
    servers = {tag.server for tag in scan.tags.values()}
    return {name: link for name, link in links.items() if name in servers}

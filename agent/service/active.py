"""All that an agent does while it is the active one. A standby runs none of it."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial

from ..config.model import Config, ScanConfig
from ..errors import InputError
from ..events import Emit, OnceReporter
from ..historian.errors import HistorianDown
from ..historian.recording.recorder import Recorder
from ..historian.records import LabEntry
from ..historian.store import Historian
from ..labs.from_tags import LabTagReader
from ..opcua.link import Link
from ..scan.clock import Clock
from ..scan.pacer import Pacer
from ..scan.running_plugin import RunningPlugin
from ..scan.scanner import Scanner, SharedOutputs
from ..scan.tag_io import OpcTagIO
from ..sdk.loading import describe_error
from ..tasks import cancel, within
from ..threads import Worker
from ..training.trainer import Trainer
from .decision_sync import DecisionSync
from .periodic_jobs import PeriodicJobs
from .plugin_sync import PluginSync
from .scan_memory import ScanMemory

# Real seconds to wait for the database at a start and at a stop, before going on without it.
_DATABASE_WAIT = 10.0
_LAST_SAVE_WAIT = 5.0
# And for plugins to be created, before their scan begins without them.
_LAUNCH_WAIT = 15.0


class ActiveAgent:
    def __init__(
        self,
        config: Config,
        historian: Historian,
        recorder: Recorder,
        decisions: DecisionSync,
        clock: Clock,
        emit: Emit,
        *,
        may_write_until: Callable[[], float],
        sync_every: float,
    ) -> None:
        self.config = config
        self.pacers: dict[str, Pacer] = {}
        self.trainer = Trainer(clock, emit)
        self.plugin_sync = PluginSync(historian, lambda wait: recorder.flush().result(wait), emit)
        self.jobs: PeriodicJobs | None = None
        self._historian = historian
        self._recorder = recorder
        self._decisions = decisions
        self._clock = clock
        self._emit = emit
        self._once = OnceReporter(emit)
        self._may_write_until = may_write_until
        self._sync_every = sync_every
        self._shared = SharedOutputs()
        self._memory = ScanMemory(config, historian, clock)
        self._loader, self._database = Worker("plugin loader"), Worker("plugin sync")
        self._scanners: dict[str, Scanner] = {}
        self._links: dict[str, dict[str, Link]] = {}
        self._helpers: list[asyncio.Task[None]] = []

    @property
    def scanners(self) -> list[Scanner]:
        return list(self._scanners.values())

    async def start(self, links: Mapping[str, Link], *, first_start: bool) -> None:
        """`first_start` says that no agent has ever run on the data folder."""
        await self._memory.open(first_start=first_start)
        await within(_DATABASE_WAIT, self._decisions.fetch())
        await self.apply(self.config, links)

    async def apply(
        self,
        config: Config,
        links: Mapping[str, Link],
        *,
        renaming: bool = False,
        told: Mapping[str, str] = {},
    ) -> list[str]:
        """Run this configuration, leaving alone the scans that it does not touch.

        `told` are renames that a person has named. Returns the scans that were started anew.
        """
        kept = {
            name
            for name, scanner in self._scanners.items()
            if config.scans.get(name) == scanner.config
            and _links_of(scanner.config, links) == self._links[name]
            and not told
        }
        fresh = {
            n: self._create_scanner(s, links) for n, s in config.scans.items() if n not in kept
        }
        # The old scans run on meanwhile, so that no watchdog waits for a process to start.
        await asyncio.gather(*(scanner.runner.launch(_LAUNCH_WAIT) for scanner in fresh.values()))
        await self._stop_helpers()
        await self._stop_scans([name for name in self._scanners if name not in kept])
        if renaming:
            # A training that is under way would store its model under the old names.
            await self.trainer.close()
            self.trainer = Trainer(self._clock, self._emit)
        self.config = config
        await self._decisions.use(config, told)
        self._scanners |= fresh
        self._links = {name: _links_of(scan, links) for name, scan in config.scans.items()}
        self._decisions.apply()
        # Models and state come first, so that the first scan goes on where the last ended.
        await within(_DATABASE_WAIT, self._load(told))
        self._memory.give_to(list(fresh.values()), config)
        for name, scanner in self._scanners.items():
            if name in fresh:
                self.pacers[name] = Pacer(scanner, self._clock, self._emit)
            elif scanner.watchdog is not None:
                scanner.watchdog.listen_again()
        self._start_helpers(links)
        return list(fresh)

    def raise_crash(self) -> None:
        """These tasks never end by themselves, so one that has ended shows a fault in sidecut."""
        for task in (*self._helpers, *(pacer.task for pacer in self.pacers.values())):
            if task.done():
                task.result()
        self.trainer.raise_crash()

    async def stop(self, *, save: bool) -> None:
        """Without `save`, the state is dropped: another agent may have stored a newer one."""
        await self._stop_helpers()
        await self._stop_scans(list(self._scanners))
        await self._memory.close(share=save)
        await self.trainer.close()
        if save:
            saved = False
            with suppress(HistorianDown):
                store = partial(self.plugin_sync.save_states, self._clock.now())
                saved = await within(_LAST_SAVE_WAIT, self._loader.run(store))
            if not saved:
                self._emit("warning", "agent", "the plugins' last state could not be stored")
        self._loader.close()
        self._database.close()

    def _create_scanner(self, scan: ScanConfig, links: Mapping[str, Link]) -> Scanner:
        def may_write_until() -> float:
            running = self._scanners.get(scan.name) is scanner
            return self._may_write_until() if running else -math.inf

        scanner = Scanner(
            scan,
            OpcTagIO(scan.tags, links, set(scan.written)),
            self._recorder,
            self._emit,
            self._shared,
            may_write_until=may_write_until,
            now=self._clock.monotonic,
        )
        return scanner

    async def _stop_scans(self, names: list[str]) -> None:
        scanners = [self._scanners.pop(name) for name in names]
        await asyncio.gather(*(self.pacers.pop(n).stop() for n in names if n in self.pacers))
        self._memory.take_from(scanners)
        self.plugin_sync.retire(_plugins(scanners))

    def _start_helpers(self, links: Mapping[str, Link]) -> None:
        tagged = [name for name, lab in self.config.labs.items() if lab.tags is not None]
        self._helpers = [
            *(self._clock.spawn(self._read_lab_tags(name, links)) for name in tagged),
            *(self._clock.spawn(self._repeat(job)) for job in (self._load, self._sync)),
            asyncio.create_task(self._memory.keep_saving(lambda: self.scanners)),
        ]
        self.jobs = PeriodicJobs(self.config, self._historian, self._clock.now, self._emit)

    async def _stop_helpers(self) -> None:
        if self.jobs is not None:
            self.jobs.close()
            self.jobs = None
        await cancel(*self._helpers)
        self._helpers = []

    async def _repeat(self, job: Callable[[], Awaitable[None]]) -> None:
        while True:
            await job()
            await self._clock.sleep(self._sync_every)

    async def _load(self, told: Mapping[str, str] = {}) -> None:
        plugins = _plugins(self.scanners)
        if self.plugin_sync.has_to_load(self.config, plugins):
            load = partial(self.plugin_sync.load, self.config, plugins, self._clock.now, told)
            await self._follow("loading", self._loader, load)

    async def _sync(self) -> None:
        config = self.config
        sync = partial(self.plugin_sync.sync, config, self._clock.now)
        if not await self._follow("sync", self._database, sync):
            return
        for running in _plugins(self.scanners):
            handed = self.plugin_sync.handed.get(running)
            if handed is not None and running.config.training is not None:
                has_model = handed.model is not None and not running.refused_model
                age = self._clock.now() - handed.newest.trained_at if handed.newest else None
                self.trainer.consider(
                    config, running.name, handed.schedule, has_model=has_model, age=age
                )

    async def _follow(self, topic: str, worker: Worker, job: Callable[[], None]) -> bool:
        trouble = ""
        try:
            await worker.run(job)
        except (HistorianDown, TimeoutError):
            return False  # The recorder reports that.
        except InputError as error:
            trouble = str(error)
        except Exception as error:
            trouble = f"lab results and models are not followed: {describe_error(error)}"
        self._once.update("agent", topic, trouble, "the historian is followed again", "error")
        return not trouble

    async def _read_lab_tags(self, name: str, links: Mapping[str, Link]) -> None:
        def newest_from_tags() -> LabEntry | None:
            entries = self._historian.labs.list(property=name, limit=100)
            return max((e for e in entries if e.source == "tag"), key=lambda e: e.id, default=None)

        last = None
        with suppress(HistorianDown, TimeoutError):
            async with asyncio.timeout(_DATABASE_WAIT):
                last = await self._loader.run(newest_from_tags)
        store = self._recorder.lab
        await LabTagReader(name, self.config, links, self._clock, store, self._emit, last).run()


def _plugins(scanners: list[Scanner]) -> list[RunningPlugin]:
    return [running for scanner in scanners for running in scanner.runner.plugins]


def _links_of(scan: ScanConfig, links: Mapping[str, Link]) -> dict[str, Link]:
    servers = {tag.server for tag in scan.tags.values()}
    return {name: link for name, link in links.items() if name in servers}

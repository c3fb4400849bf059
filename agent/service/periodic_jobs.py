"""The periodic jobs: retention and lab polling. No scan is paced here."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from functools import partial

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from ..config.model import Config
from ..events import Emit, OnceReporter
from ..historian.errors import HistorianDown
from ..historian.readings.retention import maintain
from ..historian.store import Historian
from ..labs.from_folder_or_lims import LabSource
from ..sdk.loading import describe_error
from ..threads import Worker

_MAINTAIN_EVERY = 3600.0
_FIRST_MAINTENANCE = 60.0


class PeriodicJobs:
    """Each job has a thread of its own, so a LIMS that hangs holds up nothing else."""

    def __init__(
        self,
        config: Config,
        historian: Historian,
        now: Callable[[], float],
        emit: Emit,
    ) -> None:
        self._config = config
        self._historian = historian
        self._now = now
        self._once = OnceReporter(emit)
        self._workers: dict[str, Worker] = {}
        self._failures: dict[str, str] = {}
        self._sources: dict[str, LabSource] = {}
        self._closed = threading.Event()
        self._scheduler = AsyncIOScheduler(
            timezone=UTC, job_defaults={"coalesce": True, "misfire_grace_time": None}
        )
        self._add("maintenance", self._maintain, _MAINTAIN_EVERY, _FIRST_MAINTENANCE)
        for name, source in config.lab_sources.items():
            job = f"lab source {name}"
            self._sources[job] = LabSource(name, config, historian, now, emit)
            self._add(job, self._sources[job].poll, source.poll, 0.0)
        self._scheduler.start()

    def troubles(self) -> dict[str, str]:
        """What is wrong at present, by the name of the job."""
        left_out = {name: it.trouble for name, it in self._sources.items() if it.trouble}
        return left_out | {name: failure for name, failure in self._failures.items() if failure}

    def close(self) -> None:
        self._closed.set()
        for source in self._sources.values():
            source.close()
        self._scheduler.shutdown(wait=False)
        for worker in self._workers.values():
            worker.close()

    def _add(self, name: str, work: Callable[[], None], every: float, first: float) -> None:
        self._workers[name] = Worker(name)
        job: Callable[[], Awaitable[None]] = partial(self._run, name, work)
        start = datetime.now(UTC) + timedelta(seconds=first)
        self._scheduler.add_job(job, "interval", seconds=every, next_run_time=start, name=name)

    async def _run(self, name: str, work: Callable[[], None]) -> None:
        trouble = ""
        try:
            await self._workers[name].run(work)
        except (HistorianDown, asyncio.CancelledError):
            return  # The recorder reports the first; the second is the agent stopping.
        except Exception as error:
            trouble = f"the job failed: {describe_error(error)}"
        self._failures[name] = trouble
        self._once.update(name, "job", trouble, "the job works again", "error")

    def _maintain(self) -> None:
        plugins = self._config.plugins.values()
        keep = [(p.tags, p.labs, w) for p in plugins for w in (p.training, p.memory) if w]
        maintain(self._historian, self._config.historian, self._now(), keep, stopping=self._closed)

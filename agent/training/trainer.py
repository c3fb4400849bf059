"""Decides what is trained when."""

import asyncio
import time
from collections.abc import Callable

from ..config.model import Config
from ..errors import SidecutError
from ..events import Emit, OnceReporter
from ..sdk import NotReady
from .job import Job
from .process import TrainingProcess

# Real seconds before a training that gave no model is tried again; each further try waits longer.
_FIRST_RETRY = 5.0
_LAST_RETRY = 600.0


class Trainer:
    """Requests for a plugin that is already waiting merge into one.

    Plugins that learn from lab results have a process of their own, so that a soft sensor never
    waits behind the long training of another kind of model.
    """

    def __init__(self, config: Callable[[], Config], now: Callable[[], float], emit: Emit) -> None:
        self.states: dict[str, str] = {}
        """For each plugin with a training under way or in trouble, a line that says so."""
        self._config = config
        self._now = now
        self._emit = emit
        self._once = OnceReporter(emit)
        self._queues: dict[bool, dict[str, str]] = {False: {}, True: {}}
        self._processes = {lane: TrainingProcess() for lane in self._queues}
        self._tasks: dict[bool, asyncio.Task[None]] = {}
        self._running: set[str] = set()
        self._retries: dict[str, tuple[float, float]] = {}
        self._owed: dict[str, str] = {}

    @property
    def idle(self) -> bool:
        return all(task.done() for task in self._tasks.values())

    def request(self, name: str, trigger: str) -> None:
        """Train as soon as a process is free."""
        plugin = self._config().plugins.get(name)
        if plugin is None or plugin.training is None:
            return
        lane = bool(plugin.labs)
        if trigger == "lab" or name not in self._queues[lane]:
            self._queues[lane][name] = trigger
        if name not in self._running:
            self.states[name] = self.states.get(name) or "queued"
        if lane not in self._tasks or self._tasks[lane].done():
            self._tasks[lane] = asyncio.create_task(self._work_off(lane))

    def request_unless_busy(self, name: str, trigger: str) -> None:
        if name not in self._running and not any(name in q for q in self._queues.values()):
            self.request(name, trigger)

    def catch_up(self, name: str, *, lacks_model: bool) -> None:
        """Call it often. It retries for a plugin with no model, or whose last training failed."""
        trigger = self._owed.get(name, "start" if lacks_model else None)
        if trigger and time.monotonic() >= self._retries.get(name, (0.0, 0.0))[0]:
            self.request_unless_busy(name, trigger)

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        for process in self._processes.values():
            process.close()

    async def _work_off(self, lane: bool) -> None:
        queue = self._queues[lane]
        while queue:
            name = next(iter(queue))
            trigger, plugin = queue.pop(name), self._config().plugins.get(name)
            if plugin is not None and plugin.training is not None:
                self._running.add(name)
                await self._train(self._processes[lane], name, trigger)
                self._running.discard(name)

    async def _train(self, process: TrainingProcess, name: str, trigger: str) -> None:
        config, began = self._config(), time.monotonic()
        self.states[name] = "training"
        self._owed.pop(name, None)
        trouble, promoted = "", False
        try:
            job = Job.of(config, name, trigger, self._now())
            version = await process.run(job, config.training.timeout)
        except NotReady as waiting:
            trouble = f"not trained: {waiting}"
        except SidecutError as error:
            trouble, self._owed[name] = f"training failed: {error}", trigger
        else:
            promoted = version.status == "active"
            verdict = "promoted" if promoted else "not promoted"
            reason = f": {version.reason}" if version.reason else ""
            self._emit("info", name, f"model {version.version} ({trigger}) is {verdict}{reason}")
        self.states[name] = trouble
        self._once.update(name, "training", trouble, "")
        # A model for a plugin that lacked one may yet be refused by it, so that waits on too.
        last_delay = (
            0.0 if promoted and trigger != "start" else self._retries.get(name, (0.0, 0.0))[1]
        )
        delay = max(min(1.5 * last_delay, _LAST_RETRY), _FIRST_RETRY, time.monotonic() - began)
        self._retries[name] = (time.monotonic() + delay, delay)

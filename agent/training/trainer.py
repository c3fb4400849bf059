"""Runs the trainings of a live agent when their schedules say so."""

import asyncio
from typing import NamedTuple

from ..config.model import Config
from ..errors import SidecutError
from ..events import Emit, OnceReporter
from ..scan.clock import Clock
from ..sdk import NotReady
from ..tasks import cancel
from .job import Job, describe_version
from .process import TrainingProcess
from .schedule import Outcome, TrainingSchedule, Trigger


class _Due(NamedTuple):
    config: Config
    schedule: TrainingSchedule
    trigger: Trigger


class Trainer:
    """Plugins that learn from lab results have a process of their own, so that a soft sensor never
    waits behind the long training of another kind of model."""

    def __init__(self, clock: Clock, emit: Emit) -> None:
        self.states: dict[str, str] = {}
        """For each plugin with a training under way or in trouble, a line that says so."""
        self._clock = clock
        self._emit = emit
        self._once = OnceReporter(emit)
        self._queues: dict[bool, dict[str, _Due]] = {False: {}, True: {}}
        self._processes = {lane: TrainingProcess() for lane in self._queues}
        self._tasks: dict[bool, asyncio.Task[None]] = {}

    @property
    def idle(self) -> bool:
        return all(task.done() for task in self._tasks.values())

    def consider(
        self,
        config: Config,
        name: str,
        schedule: TrainingSchedule,
        *,
        has_model: bool,
        age: float | None,
    ) -> None:
        """Call it often, for each plugin that can be trained."""
        if any(name in queue for queue in self._queues.values()):
            return
        if trigger := schedule.take(self._clock.monotonic(), has_model=has_model, age=age):
            lane = bool(config.plugins[name].labs)
            self._queues[lane][name] = _Due(config, schedule, trigger)
            self.states[name] = self.states.get(name) or "queued"
            if lane not in self._tasks or self._tasks[lane].done():
                self._tasks[lane] = asyncio.create_task(self._work_off(lane))

    def raise_crash(self) -> None:
        for task in self._tasks.values():
            if task.done():
                task.result()

    async def close(self) -> None:
        await cancel(*self._tasks.values())
        for process in self._processes.values():
            process.close()

    async def _work_off(self, lane: bool) -> None:
        queue = self._queues[lane]
        while queue:
            name = next(iter(queue))
            try:
                await self._train(self._processes[lane], name, queue[name])
            finally:
                del queue[name]

    async def _train(self, process: TrainingProcess, name: str, due: _Due) -> None:
        self.states[name] = "training"
        # This training reads the results that have come in while it waited.
        trigger: Trigger = "lab" if due.schedule.labs_changed else due.trigger
        due.schedule.labs_changed = False
        outcome: Outcome
        try:
            job = Job.of(due.config, name, trigger, self._clock.now())
            version = await process.run(job, due.config.training.timeout)
        except NotReady as waiting:
            outcome, trouble = "not ready", f"not trained: {waiting}"
        except SidecutError as error:
            outcome, trouble = "failed", f"training failed: {error}"
        else:
            outcome, trouble = "promoted" if version.status == "active" else "rejected", ""
            self._emit("info", name, describe_version(version))
        self.states[name] = trouble
        self._once.update(name, "training", trouble, "")
        due.schedule.ended(self._clock.monotonic(), trigger, outcome)

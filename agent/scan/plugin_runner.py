"""Runs the plugins of one scan in dependency order, and survives one that hangs."""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from ..config.catalogue import runs_users_code
from ..config.model import ScanConfig
from ..events import Emit
from ..sdk import Value
from ..sdk.stepping import Step
from ..tasks import within
from ..threads import Worker
from .plugin_process import PluginProcess
from .running_plugin import RunningPlugin
from .writable_tag import WritableTag

T = TypeVar("T")


class PluginRunner:
    def __init__(
        self, scan: ScanConfig, writable: Mapping[str, WritableTag], emit: Emit, *, threaded: bool
    ) -> None:
        """Without `threaded`, as in a replay, plugins run in the caller with no time limit."""
        processes = _processes(scan) if threaded else {}
        self.plugins = [RunningPlugin(p, emit, processes.get(p.name)) for p in scan.plugins]
        self._writable = writable
        self._thread_name = f"scan {scan.name}"
        self._worker = Worker(self._thread_name) if threaded and scan.plugins else None
        used = [tag for plugin in scan.plugins for tag in plugin.tags]
        used += [target.permit_tag for target in writable.values() if target.permit_tag]
        self._expected = {
            plugin.name: [tag for tag in used if tag.startswith(f"{plugin.name}.")]
            for plugin in scan.plugins
        }

    async def run(self, scan_time: float, values: dict[str, Value], deadline: float) -> None:
        """Step every plugin, set its `last`, and add its outputs to `values`.

        What is not ready by `deadline` (on `time.monotonic`) is bad, and is dropped when it comes.
        """
        steps: list[Step] = []
        # The worker gets its own copy: it may still be running long after this scan has ended.
        private = dict(values)

        def chain() -> None:
            for running in self.plugins:
                if time.monotonic() > deadline:
                    return
                mvs = running.config.mvs
                actuators = {mv: self._writable[mv].actuator(running.name, private) for mv in mvs}
                step = _in_turn(running, partial(running.step, scan_time, private, actuators))
                step = step or running.failed("it has not returned from an earlier call")
                self._share(running, step, private)
                steps.append(step)

        await self._run(chain, deadline - time.monotonic())
        finished = list(steps)
        for index, running in enumerate(self.plugins):
            if index < len(finished):
                running.last = finished[index]
            elif running.turn.locked():
                running.last = running.failed("its step did not end within the scan")
            else:
                running.last = running.failed("the scan ran out of time before its step")
            self._share(running, running.last, values)

    async def call_each(self, method: Callable[[RunningPlugin], None], timeout: float) -> None:
        """Call `prepare` or `capture` of every plugin, between scans, for at most `timeout`."""

        def call() -> None:
            for running in self.plugins:
                _in_turn(running, partial(method, running))

        await self._run(call, timeout)

    async def launch(self, timeout: float) -> None:
        """Create the plugins' instances, and wait for their processes for at most `timeout`."""
        starting: list[Future[None] | None] = []
        await self.call_each(lambda running: starting.append(running.launch()), timeout)
        if waiting := [asyncio.wrap_future(future) for future in starting if future]:
            await asyncio.wait(waiting, timeout=timeout)

    def close(self) -> None:
        for running in self.plugins:
            running.close()
        if self._worker is not None:
            self._worker.close()

    async def _run(self, job: Callable[[], None], timeout: float) -> None:
        if self._worker is None:
            job()
            return
        if not await within(timeout, self._worker.run(job)):
            # A thread cannot be killed, so it is left behind with the plugin that holds it.
            self._worker.close()
            self._worker = Worker(self._thread_name)

    def _share(self, running: RunningPlugin, step: Step, values: dict[str, Value]) -> None:
        for tag in self._expected[running.name]:
            values[tag] = Value.bad(step.reason or f"{running.name} gave no such output")
        for output, value in step.outputs.items():
            values[f"{running.name}.{output}"] = value


def _processes(scan: ScanConfig) -> dict[str, PluginProcess]:
    """The process of each plugin that does not run inside the agent."""
    create = partial(PluginProcess, scan.period, scan.max_megabytes)
    if scan.isolate is None:
        return {
            plugin.name: create()
            for plugin in scan.plugins
            if runs_users_code(plugin.spec.type_name, plugin.spec.table)
        }
    names = [plugin.name for plugin in scan.plugins]
    return dict.fromkeys(names, create()) if scan.isolate and names else {}


def _in_turn(running: RunningPlugin, call: Callable[[], T]) -> T | None:
    """None if a thread that was left behind is still inside the plugin."""
    if not running.turn.acquire(blocking=False):
        return None
    try:
        return call()
    finally:
        running.turn.release()

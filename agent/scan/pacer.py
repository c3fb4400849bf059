"""Repeats a scan on monotonic deadlines."""

import asyncio
import math
import time

from ..events import Emit, OnceReporter
from ..tasks import cancel, within
from .clock import Clock
from .running_plugin import RunningPlugin
from .scanner import Scanner, Tick

# Real seconds between two captures of the plugins' state.
_CAPTURE_EVERY = 5.0
_LONGEST_START = 5.0
_LONGEST_STOP = 3.0


class Pacer:
    """A scan that overruns skips the ticks it has missed; they are counted, never made up."""

    def __init__(self, scanner: Scanner, clock: Clock, emit: Emit) -> None:
        self.scanner = scanner
        self.scans = 0
        self.skipped = 0
        self.last_time: float | None = None
        self.duration = 0.0
        """Real seconds that the last scan took."""
        self._clock = clock
        self._once = OnceReporter(emit)
        self._idle = asyncio.Event()
        self._idle.set()
        self.task = clock.spawn(self._run())

    async def stop(self) -> None:
        """Let a scan that is under way end, so that its audit rows get their outcome."""
        await within(_LONGEST_STOP, self._idle.wait())
        await cancel(self.task)
        await self.scanner.runner.call_each(RunningPlugin.capture, _LONGEST_STOP)
        self.scanner.runner.close()

    async def _run(self) -> None:
        clock, config = self._clock, self.scanner.config
        # Loading a model can take longer than a quick scan's period.
        await self.scanner.runner.call_each(RunningPlugin.prepare, clock.patience(_LONGEST_START))
        origin, number = clock.monotonic(), 0
        captured = time.monotonic()
        while True:
            await clock.sleep_until(origin + number * config.period)
            # A tick that is more than half gone leaves too little time to act on it.
            current = math.floor((clock.monotonic() - origin) / config.period + 0.5)
            if current > number:
                self.skipped += current - number
                self._tell(f"overrun; scans skipped so far: {self.skipped}")
                number = current
                continue
            due = origin + number * config.period
            began = time.monotonic()
            allowance = clock.patience(due + config.period - clock.monotonic())
            scan_time = clock.utc(due)
            self._idle.clear()
            try:
                await self.scanner.scan(Tick(scan_time, due, allowance))
            finally:
                self._idle.set()
            self.scans += 1
            self.last_time, self.duration = scan_time, time.monotonic() - began
            number += 1
            self._tell("")
            if began - captured >= _CAPTURE_EVERY:
                captured = began
                await self.scanner.runner.call_each(
                    RunningPlugin.capture, clock.patience(config.period / 2)
                )

    def _tell(self, trouble: str) -> None:
        self._once.update(f"scan {self.scanner.config.name}", "overrun", trouble, "")

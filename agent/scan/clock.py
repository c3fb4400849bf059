"""The one source of time: real, or stepped for the demo and for tests."""

import asyncio
import heapq
import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from typing import Any


class Clock(ABC):
    @abstractmethod
    def monotonic(self) -> float:
        """Seconds that never go back. Deadlines are kept in these."""

    @abstractmethod
    def utc(self, monotonic: float) -> float:
        """The UTC time of a moment."""

    @abstractmethod
    async def sleep_until(self, monotonic: float) -> None:
        """Only for tasks that came from `spawn`."""

    @abstractmethod
    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a task that keeps time by this clock."""

    @abstractmethod
    def patience(self, seconds: float) -> float:
        """The real seconds to allow for work that is due in `seconds`."""

    def now(self) -> float:
        return self.utc(self.monotonic())

    async def sleep(self, seconds: float) -> None:
        await self.sleep_until(self.monotonic() + seconds)


class RealClock(Clock):
    """Real time. Setting the wall clock changes the time stamps, but not the pace of scans."""

    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()

    def monotonic(self) -> float:
        return time.monotonic()

    def utc(self, monotonic: float) -> float:
        # Jitter between the two clocks is ignored, so that scans get evenly spaced times.
        offset = time.time() - time.monotonic()
        if abs(offset - self._offset) > 0.25:
            self._offset = offset
        return round(monotonic + self._offset, 3)

    async def sleep_until(self, monotonic: float) -> None:
        await asyncio.sleep(monotonic - time.monotonic())

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        return asyncio.create_task(work)

    def patience(self, seconds: float) -> float:
        return seconds


class SteppedClock(Clock):
    """Simulated time, which jumps to the next deadline once all its tasks are asleep.

    With `speed` it runs at most that many times faster than real time, so a slow machine slows it
    down and causes no overruns. Tasks that are due together wake one by one, oldest first.
    """

    def __init__(self, start: float, speed: float | None = None, patience: float = 20.0) -> None:
        self._now = start
        self._speed = speed
        self._patience = patience
        self._counter = itertools.count()
        self._ranks: dict[asyncio.Task[Any] | None, int] = {}
        self._sleepers: list[tuple[float, int, asyncio.Future[None]]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._paced = time.monotonic()

    def monotonic(self) -> float:
        return self._now

    def utc(self, monotonic: float) -> float:
        return monotonic

    def patience(self, seconds: float) -> float:
        return self._patience

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._ranks[task] = next(self._counter)
        task.add_done_callback(self._leave)
        return task

    async def sleep_until(self, monotonic: float) -> None:
        alarm: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        entry = (max(monotonic, self._now), self._ranks[asyncio.current_task()], alarm)
        heapq.heappush(self._sleepers, entry)
        self._schedule()
        try:
            await alarm
        except asyncio.CancelledError:
            self._sleepers = sorted(other for other in self._sleepers if other is not entry)
            raise

    def _leave(self, task: asyncio.Task[None]) -> None:
        del self._ranks[task]
        self._schedule()

    def _all_asleep(self) -> bool:
        return 0 < len(self._sleepers) == len(self._ranks)

    def _schedule(self) -> None:
        if self._timer is not None or not self._all_asleep():
            return
        real = time.monotonic()
        if self._speed is not None:
            # Up to half a second of lost time is made up; more would be a visible rush.
            ahead = (self._sleepers[0][0] - self._now) / self._speed
            self._paced = max(self._paced + ahead, real - 0.5)
        self._timer = asyncio.get_running_loop().call_later(self._paced - real, self._wake)

    def _wake(self) -> None:
        self._timer = None
        if self._all_asleep():
            self._now, _, alarm = heapq.heappop(self._sleepers)
            if not alarm.done():
                alarm.set_result(None)

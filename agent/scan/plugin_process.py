"""A process for plugins, so that one that crashes, hangs or leaks takes nothing else with it."""

import logging
import math
import threading
import time
from collections import Counter, deque
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any

import psutil

from ..processes import describe_end, spawn
from ..sdk.settings import format_duration
from ..threads import Worker
from .plugin_instance import PluginFailed, PluginInstance

# Real seconds. A step may take the longer of this and three periods before its process is ended;
# loading a model or warming up may take longer.
_LONGEST_STEP = 30.0
_LONGEST_CALL = 300.0
_LOOK_EVERY = 0.1
_MOST_LOG_LINES = 1000
# Before a new start. The wait doubles while the process keeps ending within the longest wait.
_FIRST_WAIT = 1.0
_LONGEST_WAIT = 300.0


class ProcessEnded(Exception):
    """The message says how, and `culprit` is the plugin that was the cause."""

    def __init__(self, culprit: str, how: str) -> None:
        super().__init__(how)
        self.culprit = culprit


class PluginProcess:
    """Starts when an instance is asked for, and again after it has ended."""

    def __init__(self, period: float, max_megabytes: float) -> None:
        self.starter = Worker("plugin process")
        """Call `instance` on this thread. The process does not outlive it."""
        self._limits = (max(_LONGEST_STEP, 3 * period), max_megabytes)
        self._child: _Child | None = None
        self._wait = _FIRST_WAIT / 2
        self._closed = threading.Event()

    @property
    def busy_with(self) -> str:
        """The plugin whose call is under way, if any."""
        return self._child.busy_with if self._child else ""

    def instance(self, plugin: str) -> "RemoteInstance":
        """Raises OSError if no process can be started."""
        child = self._child
        if child is not None and child.end is not None:
            steady = time.monotonic() - child.started_at > _LONGEST_WAIT
            self._wait = _FIRST_WAIT if steady else min(2 * self._wait, _LONGEST_WAIT)
            self._closed.wait(self._wait)
        if child is None or child.end is not None:
            if self._closed.is_set():
                raise OSError("its scan has stopped")
            child = self._child = _Child(*self._limits)
        return RemoteInstance(child, plugin)

    def close(self) -> None:
        self._closed.set()
        self._kill()
        # Once more, for a process that is only just being started.
        self.starter.submit(self._kill)
        self.starter.close()

    def _kill(self) -> None:
        if self._child is not None:
            self._child.process.kill()


class RemoteInstance:
    def __init__(self, child: "_Child", plugin: str) -> None:
        self._child, self._plugin = child, plugin

    def call(self, method: str, *arguments: object) -> Any:
        """Raises PluginFailed or ProcessEnded."""
        answer = self._child.exchange(self._plugin, method, arguments)
        if isinstance(answer, PluginFailed):
            raise answer
        return answer


class _Child:
    def __init__(self, longest_step: float, max_megabytes: float) -> None:
        self.process: BaseProcess
        self.process, self._pipe = spawn(_serve, urgent=True)
        self.started_at = time.monotonic()
        self.busy_with = ""
        self.end: tuple[str, str] | None = None
        self._longest_step, self._max_megabytes = longest_step, max_megabytes
        self._gauge = psutil.Process(self.process.pid)
        self._megabytes = 0.0
        self._growth: Counter[str] = Counter()
        self._turn = threading.Lock()

    def exchange(self, plugin: str, method: str, arguments: tuple[object, ...]) -> Any:
        with self._turn:
            if self.end is None:
                self.busy_with = plugin
                try:
                    return self._ask(plugin, method, arguments)
                except (EOFError, OSError, psutil.Error):
                    self.end = (plugin, f"{describe_end(self.process)} in `{method}`")
                except ProcessEnded as ended:
                    self.end = (ended.culprit, str(ended))
                finally:
                    self.busy_with = ""
                self.process.kill()
                self._pipe.close()
            raise ProcessEnded(*self.end)

    def _ask(self, plugin: str, method: str, arguments: tuple[object, ...]) -> Any:
        limit = self._longest_step if method == "step" else _LONGEST_CALL
        deadline = time.monotonic() + limit
        self._pipe.send((plugin, method, arguments))
        while True:
            answered = self._pipe.poll(_LOOK_EVERY)
            self._check_memory(plugin, method)
            if answered:
                answer, lines = self._pipe.recv()
                for name, level, text in lines:
                    logging.getLogger(name).log(level, "%s", text)
                return answer
            if not self.process.is_alive():  # A child of its own can keep the pipe open.
                raise EOFError
            if time.monotonic() > deadline:
                took = f"was ended, because `{method}` took over {format_duration(limit)}"
                raise ProcessEnded(plugin, took)

    def _check_memory(self, plugin: str, method: str) -> None:
        before, self._megabytes = self._megabytes, self._gauge.memory_info().rss / 1e6
        if method != "create":  # That loads libraries, which all the plugins share.
            self._growth[plugin] += math.ceil(1000 * (self._megabytes - before))
        if self._megabytes > self._max_megabytes:
            [(culprit, _)] = self._growth.most_common(1) or [(plugin, 0)]
            raise ProcessEnded(
                culprit,
                f"was ended, because it held {self._megabytes:,.0f} MB of memory, and "
                f"max_megabytes is {self._max_megabytes:g}",
            )


class _LogRelay(logging.Handler):
    """Keeps what a plugin logs for the agent, which writes it in its own format."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[tuple[str, int, str]] = deque(maxlen=_MOST_LOG_LINES)

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.name, record.levelno, self.format(record)))


def _serve(pipe: Any) -> None:
    logging.basicConfig(handlers=[log := _LogRelay()], format="%(message)s")
    logging.getLogger("sidecut").setLevel(logging.INFO)
    logging.captureWarnings(True)
    instances: dict[str, PluginInstance] = {}
    with suppress(EOFError, OSError):
        while True:
            plugin, method, arguments = pipe.recv()
            try:
                answer = instances.setdefault(plugin, PluginInstance()).call(method, *arguments)
            except PluginFailed as failure:
                answer = failure
            pipe.send((answer, [log.lines.popleft() for _ in range(len(log.lines))]))

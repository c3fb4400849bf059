"""Starting the agent's child processes, which run plugins, train models and serve the console."""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

_PR_SET_PDEATHSIG = 1
# Of 1000. When memory runs out, Linux then ends a child sooner than the agent.
_OOM_SCORE = "500"


def spawn(
    target: Callable[..., None], *arguments: object, urgent: bool = False
) -> tuple[BaseProcess, Any]:
    """A process that runs `target(pipe, *arguments)`, and our end of that pipe.

    It ignores Ctrl-C, ends when the agent does and, unless it is `urgent`, yields the processor to
    the scans. Keep the calling thread for as long as the process is needed.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with theirs, _deaf():
        everything = (urgent, target, theirs, *arguments)
        process = context.Process(target=_enter, args=everything, daemon=True)
        process.start()
    return process, ours


def describe_end(process: BaseProcess) -> str:
    """How a process that has closed its pipe came to its end."""
    process.join(1.0)
    code = process.exitcode
    with suppress(ValueError):
        if code is not None and code < 0:
            return f"was killed by {signal.Signals(-code).name}"
    return "stopped answering" if code is None else f"ended with status {code}"


@contextmanager
def _deaf() -> Iterator[None]:
    """A child inherits this thread's signal mask, and so is deaf to Ctrl-C while it imports."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # Starting it would clear the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _enter(urgent: bool, target: Callable[..., None], *arguments: object) -> None:
    # These reach the whole process group; it is the agent that decides when this process ends.
    for name in ("SIGINT", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    if sys.platform != "win32" and not urgent:
        os.nice(5)
    if sys.platform == "linux":
        # Code that keeps the interpreter's lock would hold up `_exit_with_parent`.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text(_OOM_SCORE)
    with suppress(RuntimeError):  # A Windows service may have no standard error.
        faulthandler.enable()
    # A daemon may have no children, and a plugin or the console can need some.
    multiprocessing.current_process().daemon = False
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    target(*arguments)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        wait([parent.sentinel])
        os._exit(1)

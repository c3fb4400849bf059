"""Starting the agent's child processes, which train models and serve the console."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any


def spawn(target: Callable[..., None], *arguments: object) -> tuple[BaseProcess, Any]:
    """A process that runs `target(pipe, *arguments)`, and our end of that pipe.

    It yields the processor to the scans, ignores Ctrl-C, and ends when the agent does. Call this
    on a worker thread, whose signal mask it changes.
    """
    if sys.platform != "win32":
        # The child inherits this thread's mask, and so is deaf to Ctrl-C while it imports.
        # Starting the tracker would clear the mask, so that comes first.
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with theirs:
        process = context.Process(target=_enter, args=(target, theirs, *arguments), daemon=True)
        process.start()
    return process, ours


def _enter(target: Callable[..., None], *arguments: object) -> None:
    # These reach the whole process group; it is the agent that decides when this process ends.
    for name in ("SIGINT", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    if sys.platform != "win32":
        os.nice(5)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    target(*arguments)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        wait([parent.sentinel])
        os._exit(1)

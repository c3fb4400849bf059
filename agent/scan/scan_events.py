"""Says what went wrong in a scan: each cause once, and not each of its consequences."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..events import OnceReporter
from ..historian.records import WriteAttempt
from ..sdk import Quality
from .guard import PENDING
from .tag_io import Frame

if TYPE_CHECKING:
    from .scanner import Scanner

_MOST_NAMED = 5


def announce(scanner: "Scanner", frame: Frame, once: OnceReporter) -> None:
    source, update = f"scan {scanner.config.name}", once.update
    # A lost link has its own event.
    doubtful = (frame.qualities != Quality.GOOD) & ~frame.offline
    if doubtful.any() or not np.any(frame.offline):
        inputs = describe_inputs(scanner.tags, frame, doubtful)
        update(source, "inputs", inputs, "all inputs are good again")

    failed = set()
    for running in scanner.runner.plugins:
        step = running.last
        if step.quality is Quality.BAD:
            failed.add(running.name)
        if any(
            step.reason.startswith(f"{tag} is bad") for tag in running.config.tags if step.quality
        ):
            continue
        trouble = f"outputs are {step.quality}: {step.reason}" if step.quality else ""
        update(
            running.name,
            "outputs",
            trouble,
            "outputs are good",
            "error" if step.error else "warning",
        )

    for attempt in scanner.attempts:
        if (
            attempt.outcome != "shadow"
            and attempt.reason != PENDING
            and attempt.plugin not in failed
        ):
            trouble = "" if attempt.outcome == "written" else describe_attempt(attempt)
            update(attempt.plugin, attempt.tag, trouble, f"{attempt.tag} is being written")
    for target in scanner.guard.writable.values():
        update(target.tag, "readback", target.mismatch, "")

    if scanner.config.watchdog:
        trouble = scanner.watchdog_fault and f"the watchdog has stopped: {scanner.watchdog_fault}"
        update(source, "watchdog", trouble, "the watchdog is running")
    else:
        idle = [
            p.name for p in scanner.runner.plugins if p.active and p.config.mvs and p.name in failed
        ]
        trouble = f"no moves by {', '.join(idle)}: {scanner.fault}" if idle else ""
        update(source, "moves", trouble, "the controllers are computing again")


def describe_inputs(tags: Sequence[str], frame: Frame, chosen: NDArray[np.bool_]) -> str:
    indexes = np.flatnonzero(chosen)
    named = [
        f"{tags[i]} is {Quality(frame.qualities[i])} ({frame.reason(i)})"
        for i in indexes[:_MOST_NAMED].tolist()
    ]
    more = len(indexes) - _MOST_NAMED
    return "; ".join(named) + (f"; and {more} more" if more > 0 else "")


def describe_attempt(attempt: WriteAttempt) -> str:
    if attempt.outcome == "unknown":
        return f"it is unknown whether {attempt.tag} was written: {attempt.reason}"
    return f"{attempt.tag} was not written: {attempt.reason}"

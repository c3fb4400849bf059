"""Says what went wrong in a scan: each cause once, and not each of its consequences."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config.model import ScanConfig
from ..events import Emit, OnceReporter
from ..historian.records import WriteAttempt
from ..sdk import Quality, Value
from ..sdk.plugin import Severity
from .guard import Decision
from .running_plugin import RunningPlugin
from .tag_io import Frame
from .writable_tag import WritableTag

_MOST_NAMED = 5


class Fault(NamedTuple):
    """Why a scan was not a whole good one."""

    text: str = ""
    kind: Hashable = None
    """While this stays the same, it is the same fault."""


class ScanEvents:
    def __init__(self, scan: ScanConfig, plugins: Sequence[RunningPlugin], emit: Emit) -> None:
        self._scan, self._plugins = scan, plugins
        self._source = f"scan {scan.name}"
        self._tags = tuple(scan.tags)
        self._update = OnceReporter(emit).update

    def inputs(self, frame: Frame) -> None:
        # A lost link has its own event.
        doubtful = (frame.qualities != Quality.GOOD) & ~frame.offline
        if doubtful.any() or not np.any(frame.offline):
            trouble = describe_inputs(self._tags, frame, doubtful)
            kind = (frame.qualities * doubtful).tobytes()
            self._update(self._source, "inputs", trouble, "all inputs are good again", kind=kind)

    def outputs(self, values: Mapping[str, Value]) -> None:
        for running in self._plugins:
            step = running.last
            spoiled = any(values[tag].quality is Quality.BAD for tag in running.config.tags)
            if step.quality and spoiled and not running.raised:
                continue
            trouble = f"outputs are {step.quality}: {step.reason}" if step.quality else ""
            severity: Severity = "error" if running.raised else "warning"
            self._update(running.name, "outputs", trouble, "outputs are good", severity)

    def writes(
        self,
        decisions: Sequence[Decision],
        attempts: Sequence[WriteAttempt],
        writable: Iterable[WritableTag],
    ) -> None:
        failed = {plugin.name for plugin in self._plugins if plugin.last.quality is Quality.BAD}
        for decision, attempt in zip(decisions, attempts, strict=True):
            if decision.verdict not in ("shadow", "wait") and attempt.plugin not in failed:
                trouble = "" if attempt.outcome == "written" else describe_attempt(attempt)
                self._update(
                    attempt.plugin, attempt.tag, trouble, f"{attempt.tag} is being written"
                )
        for target in writable:
            self._update(target.tag, "readback", target.mismatch, "")

    def watchdog(self, fault: Fault, *, rival: bool) -> None:
        if self._scan.watchdog:
            trouble = fault.text and f"the watchdog has stopped: {fault.text}"
            over = "the watchdog is running"
            severity: Severity = "error" if rival else "warning"
            self._update(self._source, "watchdog", trouble, over, severity, kind=fault.kind)
            return
        idle = [
            plugin.name
            for plugin in self._plugins
            if plugin.active and plugin.config.mvs and plugin.last.quality is Quality.BAD
        ]
        trouble = f"no moves by {', '.join(idle)}: {fault.text}" if idle else ""
        over = "the controllers are computing again"
        self._update(self._source, "moves", trouble, over, kind=(tuple(idle), fault.kind))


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

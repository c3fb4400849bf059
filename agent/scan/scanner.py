"""One scan. Live operation, the demo, replay and the tests all run this code."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..config.model import ScanConfig
from ..events import Emit
from ..historian.records import WriteAttempt
from ..sdk import Quality, Value
from .guard import Decision, Guard, Result
from .input_checks import InputChecks
from .plugin_runner import PluginRunner
from .scan_events import Fault, ScanEvents, describe_attempt, describe_inputs
from .tag_io import Frame, TagIO
from .watchdog import Watchdog
from .writable_tag import WritableTag
from .writing import AuditedWriter, ResultSink

# Shares of a scan's time after which the read, and then the plugins, are given up.
_READ_SHARE = 0.6
_PLUGIN_SHARE = 0.9
_LONGEST_READ = 10.0


class Tick(NamedTuple):
    time: float
    """UTC."""
    monotonic: float
    """On the agent's clock."""
    allowance: float
    """The real seconds that the scan may take."""


class SharedOutputs:
    """The newest outputs of all scans, for the plugins of other scans."""

    def __init__(self) -> None:
        self._posted: dict[str, tuple[Value, float]] = {}

    def post(self, tag: str, value: Value, expires: float) -> None:
        self._posted[tag] = (value, expires)

    def get(self, tag: str, monotonic: float) -> Value:
        value, expires = self._posted.get(tag, (None, -math.inf))
        if value is None or monotonic > expires:
            return Value.bad("its scan has given no recent value")
        return value


class Scanner:
    def __init__(
        self,
        config: ScanConfig,
        tag_io: TagIO,
        sink: ResultSink,
        emit: Emit,
        shared: SharedOutputs,
        *,
        may_write_until: Callable[[], float],
        now: Callable[[], float],
        threaded: bool = True,
    ) -> None:
        """`may_write_until` is on `time.monotonic`, and `now` on the agent's monotonic clock."""
        self.config = config
        writable = {t: WritableTag(t, config.tags[t].write, config.period) for t in config.written}
        self.guard = Guard(writable, tag_io.fit)
        self.watchdog = None
        if config.watchdog is not None:
            self.watchdog = Watchdog(writable[config.watchdog], config.period, tag_io.fit)
        self.runner = PluginRunner(config, writable, emit, threaded=threaded)
        self.checks = InputChecks(config.tags)
        plugins = {plugin.name: plugin for plugin in self.runner.plugins}
        self.writer = AuditedWriter(
            tag_io, writable, sink, may_write_until, lambda name: plugins[name].active, now
        )
        self.attempts: list[WriteAttempt] = []
        self.fault = "no scan has run yet"
        """Why the last scan was not a whole good one."""
        self.watchdog_fault = self.fault
        self.doubtful_inputs = ""
        self._tag_io = tag_io
        self._sink = sink
        self._shared = shared
        self.tags = tuple(config.tags)
        self._events = ScanEvents(config, self.runner.plugins, emit)
        used = {tag for plugin in config.plugins for tag in plugin.tags}
        for target in writable.values():
            used |= {target.readback_tag, target.permit_tag or target.readback_tag}
        # Tags that are only recorded never become Python objects, which keeps large scans cheap.
        self._used = [(tag, index) for index, tag in enumerate(self.tags) if tag in used]
        self.is_used = np.array([tag in used for tag in self.tags], dtype=bool)
        self._kept = np.array([tag != config.watchdog for tag in self.tags], dtype=bool)
        self._kept_tags = tuple(tag for tag in self.tags if tag != config.watchdog)
        self._output_tags: tuple[str, ...] = ()

    async def scan(self, tick: Tick) -> None:
        began = time.monotonic()
        deadline = began + tick.allowance

        frame = await self._tag_io.read(min(_READ_SHARE * tick.allowance, _LONGEST_READ))
        frame = self.checks.apply(frame, tick.time, tick.monotonic)
        values = self._gather(frame, tick)
        self._observe(values, tick)
        await self.runner.run(tick.time, values, began + _PLUGIN_SHARE * tick.allowance)
        results = [Result(p.config, p.active, p.last.outputs) for p in self.runner.plugins]
        decisions = self.guard.judge(results, values)
        attempts = await self.writer.carry_out(tick.time, decisions, began, deadline)
        written = [d for d, a in zip(decisions, attempts, strict=True) if a.outcome == "written"]
        decisions += (qualities := self.guard.quality_writes(results, values, written))
        attempts += await self.writer.carry_out(tick.time, qualities, began, deadline)
        fault = self._find_fault(values, decisions, attempts)
        watchdog_fault = fault if fault.text else await self._beat(values, deadline)
        self._record(tick, frame)

        self.attempts, self.fault, self.watchdog_fault = attempts, fault.text, watchdog_fault.text
        self.doubtful_inputs = describe_inputs(self.tags, frame, frame.qualities != Quality.GOOD)
        if not self.writer.interrupted:
            self._events.inputs(frame)
            self._events.outputs(values)
            if not self.guard.veto:
                self._events.writes(decisions, attempts, self.guard.writable.values())
            self._events.watchdog(
                watchdog_fault, rival=bool(self.watchdog and self.watchdog.has_rival)
            )

    def _observe(self, values: dict[str, Value], tick: Tick) -> None:
        self.guard.observe(values, tick.monotonic)
        if self.watchdog is not None:
            self.watchdog.observe(tick.monotonic)
            self.guard.veto = self.watchdog.silence

    def _gather(self, frame: Frame, tick: Tick) -> dict[str, Value]:
        values = {tag: self._shared.get(tag, tick.monotonic) for tag in self.config.foreign_outputs}
        for tag, index in self._used:
            quality = frame.qualities[index]
            if quality == Quality.GOOD:
                values[tag] = Value(float(frame.values[index]))
            elif quality == Quality.BAD:
                values[tag] = Value.bad(frame.reason(index))
            else:
                values[tag] = Value(
                    float(frame.values[index]), Quality.UNCERTAIN, frame.reason(index)
                )
        return values

    def _find_fault(
        self,
        values: dict[str, Value],
        decisions: Sequence[Decision],
        attempts: Sequence[WriteAttempt],
    ) -> Fault:
        """A loop in local is no fault: the operator needs a live watchdog to give it back."""
        if self.guard.veto:
            return Fault(self.guard.veto)
        for running in self.runner.plugins:
            step, plugin = running.last, running.config
            bad = tuple(tag for tag in plugin.tags if values[tag].quality is Quality.BAD)
            if step.quality is Quality.BAD:
                return Fault(f"{plugin.name} is bad: {step.reason}", bad and (plugin.name, bad))
            if bad and step.quality is Quality.UNCERTAIN and not plugin.common.accept_uncertain:
                return Fault(f"{bad[0]} is bad: {values[bad[0]].reason}", bad)
        for decision, attempt in zip(decisions, attempts, strict=True):
            if decision.verdict in ("write", "refuse") and attempt.outcome != "written":
                return Fault(describe_attempt(attempt))
        return Fault()

    async def _beat(self, values: dict[str, Value], deadline: float) -> Fault:
        if self.watchdog is None:
            return Fault()
        beat = self.watchdog.next_count(values)
        outcome, reason = "blocked", beat.reason
        if beat.verdict == "write":
            outcome, reason = (await self.writer.send({beat.tag: beat.value}, deadline))[beat.tag]
        return Fault("" if outcome == "written" else f"{beat.tag} was not written: {reason}")

    def _record(self, tick: Tick, frame: Frame) -> None:
        if self._kept_tags:
            kept = self._kept
            self._sink.readings(
                tick.time, self._kept_tags, frame.values[kept], frame.qualities[kept]
            )
        outputs = {
            f"{running.name}.{name}": value
            for running in self.runner.plugins
            for name, value in running.last.outputs.items()
        }
        if not outputs:
            return
        for tag, value in outputs.items():
            self._shared.post(tag, value, tick.monotonic + 2 * self.config.period)
        if (tags := tuple(outputs)) != self._output_tags:
            self._output_tags = tags
        self._sink.readings(
            tick.time,
            self._output_tags,
            np.array([value.value for value in outputs.values()]),
            np.array([value.quality for value in outputs.values()], dtype=np.uint8),
        )

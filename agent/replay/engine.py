"""Steps the scans through recorded rows, with lab results and training in between."""

import asyncio
import math
from bisect import bisect_left
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
from numpy.typing import NDArray

from ..config.model import Config, PluginConfig, ScanConfig, within_ranges
from ..errors import InputError
from ..events import OnceReporter
from ..historian.records import Event, LabEntry
from ..labs.blunder_rule import Expectation
from ..labs.book import LabBook
from ..labs.judging import compared_at, expectation
from ..scan.running_plugin import RunningPlugin
from ..scan.scanner import Scanner, SharedOutputs, Tick
from ..sdk import History, State, Trained, Window
from ..sdk.plugin import Severity
from ..sdk.settings import format_duration
from ..times import format_time
from ..training.inline import InlineTrainer
from ..training.job import fit
from ..training.schedule import TrainingSchedule
from .recorded_plant import RecordedPlant, RecordedTagIO

_SHOWN = 3


@dataclass
class Outcome:
    """What a replay gave."""

    record: RecordedPlant
    start: float
    rows: list[int] = field(default_factory=list)
    """The rows at which a scan ran."""
    outputs: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    """Each output at those rows; NaN where it was bad."""
    labs: dict[str, list[LabEntry]] = field(default_factory=dict)
    """The accepted and held results of each property."""
    models: dict[str, Trained] = field(default_factory=dict)
    """The last promoted training of each plugin."""
    events: list[Event] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def times(self) -> NDArray[np.float64]:
        return self.record.times[self.rows]

    def summary(self) -> list[str]:
        """What ran, and for each plugin how often it gave nothing and its first warnings."""
        span = f"{format_time(self.times[0])} to {format_time(self.times[-1])}"
        lines = [f"{len(self.rows):,} scans, {span}, after {self.rows[0]:,} rows of past."]
        lines += self.notes
        for name in dict.fromkeys(output.partition(".")[0] for output in self.outputs):
            own = [column for tag, column in self.outputs.items() if tag.startswith(f"{name}.")]
            if blank := int(np.isnan(own).all(axis=0).sum()):
                lines.append(f"{name} gave no value in {blank:,} scans.")
            troubles = [e for e in self.events if e.source == name and e.severity != "info"]
            lines += [f"{format_time(e.time)} {name}: {e.message}" for e in troubles[:_SHOWN]]
            if len(troubles) > _SHOWN:
                lines.append(f"... and {len(troubles) - _SHOWN} more warnings from {name}.")
        return lines


def replay(
    config: Config,
    history: History,
    labs: Sequence[LabEntry],
    start: float,
    progress: Callable[[int, int], None] = lambda done, total: None,
    dated: Container[LabEntry] = (),
) -> Outcome:
    """Run the configuration over the rows from `start` on; those before are the past."""
    if not len(history.times) or start > history.times[-1]:
        end = f"ends at {format_time(history.times[-1])}" if len(history.times) else "is empty"
        raise InputError(f"--start is {format_time(start)}, but the history {end}")
    if not config.plugins:
        raise InputError(f"{config.path} has no plugin to replay")
    return asyncio.run(_Replay(config, history, labs, dated, start).run(progress))


class _Replay:
    def __init__(
        self,
        config: Config,
        history: History,
        labs: Sequence[LabEntry],
        dated: Container[LabEntry],
        start: float,
    ) -> None:
        record = self._record = RecordedPlant(history)
        record.row = int(np.searchsorted(history.times, start))
        ranges = {name: tag.range for name, tag in config.tags.items() if tag.range}
        record.columns |= within_ranges(replace(history, columns=record.columns), ranges).columns
        self._config = config
        self._outcome = Outcome(record, start)
        self._once = OnceReporter(self._emit)
        self._book = LabBook(labs, config.labs, self._expect, dated)
        steps = np.diff(history.times[: max(record.row + 1, 2)])
        self._spacing = float(np.median(steps)) if len(steps) else 0.0
        shared = SharedOutputs()
        self._scanners = [
            Scanner(
                self._at_row_spacing(scan),
                RecordedTagIO(record, list(scan.tags)),
                record,
                self._emit,
                shared,
                may_write_until=lambda: -math.inf,
                now=lambda: float(record.times[record.row]),
                threaded=False,
            )
            for scan in _in_order(config)
        ]
        self._plugins = [
            running for scanner in self._scanners for running in scanner.runner.plugins
        ]
        self._trainers = {
            plugin.name: InlineTrainer(
                TrainingSchedule(plugin.spec.period, plugin.common.retrain_every),
                closed_loop=any(
                    user.common.publish or user.common.mode == "active"
                    for user in config.downstream(config.plugins[plugin.name])
                ),
            )
            for plugin in (running.config for running in self._plugins)
            if plugin.training is not None
        }

    async def run(self, progress: Callable[[int, int], None]) -> Outcome:
        record, outcome = self._record, self._outcome
        first = record.row
        last_scan = dict.fromkeys(self._scanners, -math.inf)
        for record.row in range(first, len(record.times)):  # noqa: B020
            now = float(record.times[record.row])
            due = [s for s, last in last_scan.items() if now - last >= self._shortest_gap(s)]
            if due:
                self._between_scans(now, starting=record.row == first)
                for scanner in due:
                    await scanner.scan(Tick(now, now, math.inf))
                    last_scan[scanner] = now
                outcome.rows.append(record.row)
                self._repeat_slower_scans(due)
            progress(record.row + 1 - first, len(record.times) - first)
            if record.row % 100 == 0:
                await asyncio.sleep(0)  # Lets Ctrl-C through.
        self._book.advance(math.inf)
        outcome.labs = self._book.standing
        names = [f"{it.name}.{output}" for it in self._plugins for output in it.known_outputs]
        blank = np.full(len(record.times), np.nan)
        outcome.outputs = {name: record.columns.get(name, blank)[outcome.rows] for name in names}
        return outcome

    def _at_row_spacing(self, scan: ScanConfig) -> ScanConfig:
        """The scan as it is replayed: no faster than the rows come, and with nothing to write."""
        period = scan.period
        if self._spacing > 1.05 * period:
            period = self._spacing
            self._outcome.notes.append(
                f"The scan {scan.name} has a period of {format_duration(scan.period)}, but the "
                f"rows are {format_duration(period)} apart, so it ran once for each row."
            )
        plugins = []
        for plugin in scan.plugins:
            common = plugin.common.model_copy(update={"publish": {}, "publish_quality": {}})
            spec = replace(plugin.spec, period=period)
            try:
                plugins.append(PluginConfig.of(common, spec, plugin.kind, scan.name, plugin.ranges))
            except ValueError as error:
                raise InputError(
                    f"{self._config.path}: {plugin.name} does not suit rows that are "
                    f"{format_duration(period)} apart: {error}"
                ) from None
        return replace(scan, period=period, plugins=tuple(plugins), watchdog=None)

    def _shortest_gap(self, scanner: Scanner) -> float:
        """A row that comes a little early still gets its scan."""
        period = self._config.scans[scanner.config.name].period
        return 0.0 if self._spacing > 0.75 * period else period - self._spacing / 2

    def _repeat_slower_scans(self, due: list[Scanner]) -> None:
        for scanner in self._scanners:
            for running in () if scanner in due else scanner.runner.plugins:
                for name, value in running.last.outputs.items():
                    self._record.columns[f"{running.name}.{name}"][self._record.row] = value.value

    def _between_scans(self, now: float, *, starting: bool) -> None:
        changes = self._book.advance(now)
        for running in self._plugins:
            plugin, trainer = running.config, self._trainers.get(running.name)
            own = [change for change in changes if change.property in plugin.labs]
            if own and not starting:
                running.give_labs(own, self._past(plugin, running.memory, now))
            if trainer is not None:
                trainer.schedule.labs_changed |= bool(own)
                self._train(running, trainer, now)
            if starting:
                running.begin(None, self._past(plugin, running.memory, now))

    def _train(self, running: RunningPlugin, trainer: InlineTrainer, now: float) -> None:
        plugin = running.config

        def train(current: State | None) -> Trained:
            assert plugin.training is not None
            return fit(plugin.spec, self._past(plugin, plugin.training, now), current, plugin.kind)

        if trainer.run_if_due(now, train, refused=running.refused_model):
            model = trainer.model
            assert model is not None and trainer.promoted is not None
            running.give_model(trainer.version, model)
            running.prepare()
            if not running.refused_model:
                self._outcome.models[plugin.name] = trainer.promoted
        self._once.update(plugin.name, "training", trainer.trouble, "")

    def _past(self, plugin: PluginConfig, window: Window, now: float) -> History:
        return self._record.past(plugin.tags, window, self._book.accepted(plugin.labs), now)

    def _expect(self, entry: LabEntry) -> Expectation:
        plugins = self._config.estimators(entry.property)
        periods = {plugin.name: max(plugin.spec.period, self._spacing) for plugin in plugins}
        return expectation(entry, periods, self._output_at)

    def _output_at(self, tag: str, time: float, max_age: float) -> float | None:
        """As the historian answers. Only scanned rows count: the file may hold old outputs."""
        times, rows, column = self._record.times, self._outcome.rows, self._record.columns.get(tag)
        first = bisect_left(rows, int(np.searchsorted(times, time - max_age, "left")))
        end = bisect_left(rows, int(np.searchsorted(times, time, "right")))
        values = [] if column is None else column[rows[first:end]].tolist()
        return next((value for value in reversed(values) if not math.isnan(value)), None)

    def _emit(self, severity: Severity, source: str, message: str) -> None:
        now = float(self._record.times[self._record.row])
        self._outcome.events.append(Event(now, severity, source, message))


def row_before(times: NDArray[np.float64], rows: Sequence[int], entry: LabEntry) -> int | None:
    """The last of `rows` up to the sampling time whose scan could not yet know the result."""
    place = bisect_left(rows, int(np.searchsorted(times, compared_at(entry), "right")))
    return rows[place - 1] if place else None


def _in_order(config: Config) -> list[ScanConfig]:
    """A scan that reads another's outputs comes after it, unless each reads the other's."""
    sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(config.scans, ()))
    for name, scan in config.scans.items():
        sorter.add(
            name, *(config.plugins[tag.partition(".")[0]].scan for tag in scan.foreign_outputs)
        )
    try:
        return [config.scans[name] for name in sorter.static_order()]
    except CycleError:
        return list(config.scans.values())

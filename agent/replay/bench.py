"""`Bench`, which users import from `sidecut.agent.sdk.testing`."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..config.tables import CommonPluginSettings, LabSettings, WriteSettings
from ..historian.records import LabEntry
from ..labs.blunder_rule import Expectation
from ..labs.book import LabBook, as_entry
from ..labs.judging import expectation
from ..scan.guard import Guard, Result
from ..scan.writable_tag import WritableTag
from ..sdk import History, LabResult, Plugin, Quality, State, Trained, Value, Window
from ..sdk.stepping import Stepper
from ..sdk.storage import pack, unpack
from ..training.inline import InlineTrainer
from ..training.schedule import TrainingSchedule

PluginT = TypeVar("PluginT", bound=Plugin[Any])
Row = Mapping[str, float | Value]
_NAME = "plugin"
_NO_LIMITS = (-math.inf, math.inf, math.inf)


class _Proposer(NamedTuple):
    common: CommonPluginSettings
    tags: Sequence[str]
    mvs: Sequence[str]


class Bench(Generic[PluginT]):
    """One plugin on a stepped clock, behind the agent's own write guard.

    `settings` is its table from agent.toml, where `accept_uncertain` and `retrain_every` count too.
    `history` is the past before the first step, and `limits` gives (min, max, max_move) for the
    tags that a controller moves. With `automatic`, lab results are judged and models are trained as
    and when the agent would. An exception from the plugin, which the agent would turn into bad
    outputs, is raised here.
    """

    def __init__(
        self,
        kind: type[PluginT],
        settings: Mapping[str, Any],
        *,
        period: float = 60.0,
        history: History | None = None,
        limits: Mapping[str, tuple[float, float, float]] | None = None,
        folder: Path = Path(),
        automatic: bool = False,
    ) -> None:
        agents = {"accept_uncertain", "retrain_every"} - kind.settings_class.model_fields.keys()
        own = {key: value for key, value in settings.items() if key not in agents}
        common = {key: value for key, value in settings.items() if key in agents}
        self._common = CommonPluginSettings(name=_NAME, type=kind.__name__, **common)
        self._create: Callable[[], PluginT] = lambda: kind(
            kind.settings_class.model_validate(own),
            name=_NAME,
            period=period,
            folder=folder,
            units={},
        )
        self._past = history or History(0.0)
        self._limits = limits or {}
        self._labs = list(self._past.labs)
        self._times: list[float] = []
        self._rows: list[list[float]] = []
        self._outputs: list[dict[str, Value]] = []
        self._monotonic = self._past.now
        self.time = self._past.now
        """The time of the last step."""
        self.events: list[str] = []
        """The messages of the plugin's events."""
        self.applied: dict[str, float] = {}
        """What the write guard would have written in the last step."""
        self._boot()
        schedule = TrainingSchedule(period, self._common.retrain_every)
        self._trainer = InlineTrainer(schedule, closed_loop=bool(self._stepper.mvs))
        self._book = None
        if automatic:
            tables = dict.fromkeys(self._stepper.labs, LabSettings())
            self._book = LabBook([], tables, self._expect)
            self._book.assume([lab for lab in self._labs if lab.property in tables])

    def step(
        self, values: Row, *, dt: float | None = None, local: Sequence[str] = ()
    ) -> dict[str, Value]:
        """Run one scan, `dt` or one period after the last. A tag that is NaN or left out is bad.

        The value of a tag that the plugin moves is its readback; `local` lists those without
        their permit.
        """
        stepper, guard, period = self._stepper, self._guard, self.plugin.period
        self._start()
        self.time += period if dt is None else dt
        # Scans are a period apart at least; a shorter `dt` is a wall clock that was set back.
        self._monotonic += max(dt or period, period)
        self._train_if_due()
        inputs = {tag: _as_value(values.get(tag, math.nan)) for tag in stepper.tags}
        seen = inputs | {_permit(mv): Value(float(mv not in local)) for mv in stepper.mvs}
        guard.observe(seen, self._monotonic)
        actuators = {mv: target.actuator(_NAME, seen) for mv, target in guard.writable.items()}
        step = stepper.step(self.time, inputs, actuators)
        self.events += [message for _, message in stepper.take_events()]
        if step.error is not None:
            raise step.error
        self._times.append(self.time)
        self._rows.append([value.value for value in inputs.values()])
        self._outputs.append(step.outputs if self._book else {})
        result = Result(_Proposer(self._common, stepper.tags, stepper.mvs), True, step.outputs)
        self.applied = {d.tag: d.value for d in guard.judge([result], seen) if d.verdict == "write"}
        for mv, value in self.applied.items():
            guard.writable[mv].was_moved(_NAME, value)
        return step.outputs

    def lab(self, result: LabResult) -> None:
        """Deliver a lab result or, if it is not `accepted`, take the earlier one back.

        With `automatic`, one that the agent would hold does not reach the plugin.
        """
        self._start()
        self.time = max(self.time, result.reported_at)
        changes = [result]
        if self._book is not None:
            self._book.add(as_entry(result))
            changes = self._book.advance(self.time)
        for change in changes:
            sample = (change.property, change.sampled_at)
            self._labs = [lab for lab in self._labs if (lab.property, lab.sampled_at) != sample]
            if change.accepted:
                self._labs = sorted([*self._labs, change], key=lambda lab: lab.sampled_at)
            self._trainer.schedule.labs_changed = True
            self.plugin.on_lab(change, self._history(self.plugin.memory()))

    def train(self) -> Trained:
        """Train on all that is known, and adopt the model if it is promoted."""
        self._trainer.schedule.labs_changed = False
        trained = self._fit(self._trainer.model)
        self._trainer.record(self._monotonic, trained, asked=True)
        if trained.promote:
            self._adopt()
        return trained

    def restart(self) -> None:
        """Replace the plugin by a new instance that has only the stored model and state."""
        state = self.plugin.state()
        self._boot()
        self._adopt()
        if state is not None:
            self.plugin.restore(unpack(pack(state)))

    def _boot(self) -> None:
        self.plugin = self._create()
        self.applied = {}
        self._stepper = Stepper(self.plugin)
        self._started = False
        self._forget_moves()

    def _forget_moves(self) -> None:
        writable = {}
        for mv in self._stepper.mvs:
            low, high, max_move = map(float, self._limits.get(mv, _NO_LIMITS))
            # Unchecked, since a table in agent.toml has no infinite limits.
            table = WriteSettings.model_construct(
                min=low, max=high, max_move=max_move, permit=_permit(mv)
            )
            writable[mv] = WritableTag(mv, table, self.plugin.period)
        self._guard = Guard(writable, lambda tag, value, low, high: value)

    def _start(self) -> None:
        if not self._started:
            self._started = True
            self.plugin.start(self._history(self.plugin.memory()))

    def _train_if_due(self) -> None:
        trains = self._book is not None and self.plugin.training() is not None
        if trains and self._trainer.run_if_due(self._monotonic, self._fit):
            self._adopt()

    def _fit(self, current: State | None) -> Trained:
        trainer = self._create()
        return trainer.train(self._history(trainer.training() or Window()), current)

    def _adopt(self) -> None:
        if (model := self._trainer.model) is not None:
            self.plugin.adopt(model)

    def _expect(self, entry: LabEntry) -> Expectation:
        estimates = self._stepper.labs == (entry.property,)
        return expectation(entry, {_NAME: self.plugin.period} if estimates else {}, self._output_at)

    def _output_at(self, tag: str, time: float, max_age: float) -> float | None:
        rows = range(bisect_left(self._times, time - max_age), bisect_right(self._times, time))
        given = (self._outputs[row].get(tag.partition(".")[2]) for row in reversed(rows))
        return next((it.value for it in given if it and it.quality is not Quality.BAD), None)

    def _history(self, window: Window) -> History:
        tags = self._stepper.tags
        stepped = np.reshape(self._rows, (len(self._rows), len(tags)))
        table = np.vstack([self._past.matrix(tags), stepped])
        times = np.concatenate([self._past.times, self._times])
        columns = dict(zip(tags, table.T, strict=True))
        return History(self.time, times, columns, self._labs).cut(window)


def _permit(mv: str) -> str:
    return f"the permit of {mv}"


def _as_value(item: float | Value) -> Value:
    value = item if isinstance(item, Value) else Value(float(item))
    if value.quality is Quality.BAD or not math.isfinite(value.value):
        return Value.bad(value.reason or "no value")
    return value

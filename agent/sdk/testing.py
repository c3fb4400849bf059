"""The kit for testing a plugin without an agent, a server or a database."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from .history import History, LabResult, Window
from .plugin import Plugin, State, Trained
from .scan import Actuator, Quality, Value
from .stepping import Stepper
from .storage import pack, unpack

__all__ = ["Bench", "check_plugin"]

PluginT = TypeVar("PluginT", bound=Plugin[Any])
Row = Mapping[str, float | Value]


class Bench(Generic[PluginT]):
    """One plugin on a stepped clock, under the same rules as in the agent.

    `settings` is its table from agent.toml, and `history` the past before the first step.
    `limits` gives (min, max, max_move) for the tags that a controller moves. An exception from
    the plugin, which the agent would turn into bad outputs, is raised here.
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
    ) -> None:
        self._create: Callable[[], PluginT] = lambda: kind(
            kind.settings_class.model_validate(settings),
            name="plugin",
            period=period,
            folder=folder,
            units={},
        )
        self._past = history or History(0.0)
        self._limits = limits or {}
        self._labs = list(self._past.labs)
        self._times: list[float] = []
        self._rows: list[list[float]] = []
        self._model: State | None = None
        self.time = self._past.now
        """The time of the last step."""
        self.events: list[str] = []
        """The messages of the plugin's events."""
        self.applied: dict[str, float] = {}
        """What the write guard would have written in the last step."""
        self._boot()

    def step(
        self, values: Row, *, dt: float | None = None, local: Sequence[str] = ()
    ) -> dict[str, Value]:
        """Run one scan, `dt` or one period after the last. A tag that is NaN or left out is bad.

        The value of a tag that the plugin moves is its readback; `local` lists those without
        their permit.
        """
        self._start()
        self.time += self.plugin.period if dt is None else dt
        inputs = {tag: _as_value(values.get(tag, math.nan)) for tag in self._stepper.tags}
        actuators = {mv: self._actuator(mv, inputs[mv], mv in local) for mv in self._stepper.mvs}
        step = self._stepper.step(self.time, inputs, actuators)
        self.events += [message for _, message in self._stepper.take_events()]
        if step.error is not None:
            raise step.error
        self._times.append(self.time)
        self._rows.append([value.value for value in inputs.values()])
        good = all(v.quality is Quality.GOOD for tag, v in inputs.items() if tag not in actuators)
        self.applied = {
            mv: actuators[mv].clamp(value.value)
            for mv, value in step.outputs.items()
            if good and mv in actuators and actuators[mv].available
            if value.quality is Quality.GOOD
        }
        return step.outputs

    def lab(self, result: LabResult) -> None:
        """Deliver a lab result or, if it is not `accepted`, take the earlier one back."""
        self._start()
        sample = (result.property, result.sampled_at)
        self._labs = [lab for lab in self._labs if (lab.property, lab.sampled_at) != sample]
        if result.accepted:
            self._labs = sorted([*self._labs, result], key=lambda lab: lab.sampled_at)
        self.time = max(self.time, result.reported_at)
        self.plugin.on_lab(result, self._history(self.plugin.memory()))

    def train(self) -> Trained:
        """Train on all that is known, and adopt the model if it is promoted."""
        trainer = self._create()
        history = self._history(trainer.training() or Window())
        trained = trainer.train(history, copy.deepcopy(self._model))
        if trained.promote:
            self._model = unpack(pack(trained.model))
            self.plugin.adopt(copy.deepcopy(self._model))
        return trained

    def restart(self) -> None:
        """Replace the plugin by a new instance that has only the stored model and state."""
        state = self.plugin.state()
        self._boot()
        if self._model is not None:
            self.plugin.adopt(copy.deepcopy(self._model))
        if state is not None:
            self.plugin.restore(unpack(pack(state)))

    def _boot(self) -> None:
        self.plugin = self._create()
        self.applied = {}
        self._stepper = Stepper(self.plugin)
        self._started = False

    def _start(self) -> None:
        if not self._started:
            self._started = True
            self.plugin.start(self._history(self.plugin.memory()))

    def _history(self, window: Window) -> History:
        tags = self._stepper.tags
        stepped = np.reshape(self._rows, (len(self._rows), len(tags)))
        table = np.vstack([self._past.matrix(tags), stepped])
        times = np.concatenate([self._past.times, self._times])
        columns = dict(zip(tags, table.T, strict=True))
        return History(self.time, times, columns, self._labs).cut(window)

    def _actuator(self, mv: str, readback: Value, local: bool) -> Actuator:
        good = readback.quality is Quality.GOOD
        actuator = Actuator(readback.value if good else math.nan)
        if mv in self._limits:
            low, high, max_move = self._limits[mv]
            actuator = replace(actuator, min=low, max=high, max_move=max_move)
        follows = math.isclose(self.applied.get(mv, math.nan), actuator.readback, rel_tol=1e-6)
        return replace(actuator, available=good and not local, in_control=follows and not local)


def _as_value(item: float | Value) -> Value:
    value = item if isinstance(item, Value) else Value(float(item))
    if value.quality is Quality.BAD or not math.isfinite(value.value):
        return Value.bad(value.reason or "no value")
    return value


def check_plugin(
    kind: type[Plugin[Any]], settings: Mapping[str, Any], rows: Sequence[Row], **options: Any
) -> None:
    """Raise AssertionError unless the plugin behaves as the agent needs it to.

    `rows` are at least four scans of good inputs, and `options` are those of `Bench`. A plugin
    that trains is trained on the `history` option first. Checked: outputs are finite at the end;
    two runs agree; a restart changes nothing; bad inputs give no good outputs and do no lasting
    harm.
    """
    if len(rows) < 4:
        raise ValueError("give at least four rows")
    first, second = rows[: len(rows) // 2], rows[len(rows) // 2 :]

    def half_run() -> Bench[Any]:
        bench = Bench(kind, settings, **options)
        if bench.plugin.training() is not None:
            bench.train()
        for row in first:
            bench.step(row)
        # The agent starts every controller from the readback after a restart.
        bench.applied = {}
        return bench

    def require(holds: bool, complaint: str) -> None:
        if not holds:
            raise AssertionError(f"{kind.__name__}: {complaint}")

    def require_finite(outputs: dict[str, Value], when: str) -> None:
        for name, value in outputs.items():
            require(value.quality is not Quality.BAD, f"{name} is bad {when}: {value.reason}")

    def require_same(bench: Bench[Any], complaint: str) -> None:
        for row, wanted in zip(second, expected, strict=True):
            got = bench.step(row)
            for name in wanted.keys() | got.keys():
                a, b = (outputs.get(name, Value(math.nan)).value for outputs in (wanted, got))
                same = np.isclose(a, b, rtol=1e-6, atol=1e-9, equal_nan=True)
                require(bool(same), f"{complaint}: {name} is {b}, not {a}")

    bench = half_run()
    expected = [bench.step(row) for row in second]
    require(bool(expected[-1]), "the last step gave no outputs")
    require_finite(expected[-1], "after good inputs")
    require_same(half_run(), "two equal runs differ")

    bench = half_run()
    bench.restart()
    require_same(bench, "a restart changes the outputs; keep what they depend on in `state`")

    bench = half_run()
    for tag in first[-1]:
        bench.step({**first[-1], tag: math.nan})
    outputs = bench.step({})
    good = [name for name, value in outputs.items() if value.quality is Quality.GOOD]
    require(not good or not first[-1], f"{', '.join(good)} is good though every input is bad")
    require_finite([bench.step(row) for row in second][-1], "long after a bad input")

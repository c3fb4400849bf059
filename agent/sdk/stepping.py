"""The rules of one step, shared by the agent's plugin runner and the test kit. Not public."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from .loading import describe_error
from .plugin import Plugin, Severity
from .scan import Actuator, NotReady, Quality, Scan, Value
from .settings import Lab, Mv, Tag, find_names


@dataclass(frozen=True, slots=True)
class Step:
    """The outputs of one step, and the plugin's state as a whole."""

    outputs: dict[str, Value]
    quality: Quality
    """Bad if the step failed or gave only bad outputs."""
    reason: str
    error: BaseException | None = None

    @classmethod
    def failure(cls, names: Sequence[str], reason: str, error: BaseException | None = None) -> Self:
        """A step in which each of these outputs is bad."""
        return cls(dict.fromkeys(names or ["value"], Value.bad(reason)), Quality.BAD, reason, error)


class Stepper:
    """Steps one plugin: quality flows from inputs to outputs, and failures become bad outputs."""

    def __init__(self, plugin: Plugin[Any]) -> None:
        self.plugin = plugin
        names = [name for _, name in find_names(plugin.settings)]
        self.tags, self.mvs, self.labs = (
            tuple(dict.fromkeys(str(name) for name in names if isinstance(name, kind)))
            for kind in (Tag, Mv, Lab)
        )
        self.declared = plugin.outputs()
        # Undeclared outputs are learned from the steps, so that they too can turn bad.
        self.known = dict.fromkeys(self.declared or ())
        self._last_time: float | None = None

    def step(
        self, time: float, values: Mapping[str, Value], actuators: Mapping[str, Actuator]
    ) -> Step:
        """Run the plugin's `step`. Never raises."""
        last, self._last_time = self._last_time, time
        dt = time - last if last is not None and time > last else self.plugin.period
        scan = Scan(time, dt, values, actuators)
        try:
            outputs = self._judge(self.plugin.step(scan), scan._doubt)
        except NotReady as waiting:
            return self._failed(str(waiting))
        except BaseException as error:
            return self._failed(describe_error(error), error)
        doubtful = [value for value in outputs.values() if value.quality is not Quality.GOOD]
        if not doubtful:
            return Step(outputs, Quality.GOOD, "")
        if all(value.quality is Quality.BAD for value in outputs.values()):
            return Step(outputs, Quality.BAD, doubtful[0].reason)
        return Step(outputs, Quality.UNCERTAIN, doubtful[0].reason)

    def _failed(self, reason: str, error: BaseException | None = None) -> Step:
        return Step.failure(list(self.known) or self.mvs, reason, error)

    def take_events(self) -> list[tuple[Severity, str]]:
        """The plugin's events since the last call."""
        events, self.plugin._events = self.plugin._events, []
        return events

    def _judge(self, returned: object, doubt: str) -> dict[str, Value]:
        if not isinstance(returned, Mapping):
            raise TypeError(f"step must return a dict of outputs, not {type(returned).__name__}")
        outputs = {}
        for name, item in returned.items():
            if name not in self.known:
                if self.declared is not None or not isinstance(name, str):
                    raise TypeError(f"step returned {name!r}, which is not one of its outputs")
                self.known[str(name)] = None
            number, quality, reason = item if isinstance(item, Value) else Value(item)
            reason = str(reason)
            if not isinstance(number, float | Real | np.bool_):
                raise TypeError(f"output {name!r} must be a number, not {type(number).__name__}")
            if quality == Quality.BAD or not math.isfinite(number):
                outputs[str(name)] = Value.bad(reason or doubt or f"{name} is {number}")
            elif doubt and quality == Quality.GOOD:
                outputs[str(name)] = Value(float(number), Quality.UNCERTAIN, doubt)
            else:
                outputs[str(name)] = Value(float(number), Quality(quality), reason)
        for name in self.known:
            if name not in outputs and name not in self.mvs:
                outputs[name] = Value.bad(f"the step gave no {name}")
        return outputs

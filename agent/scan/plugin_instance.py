"""The only place where a scan calls into a plugin, inside the agent or in another process."""

import traceback
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from ..config.model import PluginSpec
from ..sdk import Actuator, History, LabResult, Plugin, State, Value, Window
from ..sdk.loading import describe_error
from ..sdk.plugin import Severity
from ..sdk.stepping import Step, Stepper
from ..sdk.storage import pack


class PluginFailed(Exception):
    """The plugin raised an exception, which the message describes."""


class StepReport(NamedTuple):
    """Plain data only: a plugin's own exception may not cross to another process."""

    step: Step
    trace: str
    """Of the exception that ended the step, if one did."""
    events: list[tuple[Severity, str]]
    known_outputs: list[str]


class Callee(Protocol):
    def call(self, method: str, *arguments: object) -> Any:
        """Run a method of `PluginInstance`. Raises PluginFailed."""


class PluginInstance:
    """Call `create` first."""

    def call(self, method: str, *arguments: object) -> Any:
        try:
            return getattr(self, method)(*arguments)
        except BaseException as error:
            raise PluginFailed(describe_error(error)) from None

    def create(self, spec: PluginSpec, module: str, kind: type[Plugin[Any]] | None) -> None:
        self._stepper = Stepper(spec.create(kind or spec.find_unchanged(module)))
        self._plugin = self._stepper.plugin

    def adopt(self, model: State) -> Window:
        """Returns the past that it needs with this model."""
        self._plugin.adopt(model)
        return self._plugin.memory()

    def restore(self, state: State) -> None:
        self._plugin.restore(state)

    def start(self, history: History) -> None:
        self._plugin.start(history)

    def on_lab(self, result: LabResult, history: History) -> None:
        self._plugin.on_lab(result, history)

    def step(
        self, time: float, values: Mapping[str, Value], actuators: Mapping[str, Actuator]
    ) -> StepReport:
        step, trace = self._stepper.step(time, values, actuators), ""
        if step.error is not None:
            step, trace = replace(step, error=None), "".join(traceback.format_exception(step.error))
        events = [(severity, str(message)) for severity, message in self._stepper.take_events()]
        return StepReport(step, trace, events, [str(name) for name in self._stepper.known])

    def state(self) -> bytes | None:
        state = self._plugin.state()
        return None if state is None else pack(state)

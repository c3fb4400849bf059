"""One plugin inside a running scan."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ..config.model import PluginConfig
from ..events import Emit
from ..sdk import Actuator, History, LabResult, Plugin, State, Value
from ..sdk.loading import describe_error
from ..sdk.stepping import Step, Stepper
from ..sdk.storage import pack

log = logging.getLogger("sidecut")


class RunningPlugin:
    """Owns the plugin's instance, which only the scan's worker thread may touch.

    Other threads hand it models and lab results; they take effect before the next step.
    """

    def __init__(self, config: PluginConfig, emit: Emit) -> None:
        self.config = config
        self.name = config.name
        self.active = config.common.mode == "active" or not config.mvs
        self.turn = threading.Lock()
        """Held by the thread that is inside the plugin's code."""
        self.version: int | None = None
        """The model in use."""
        self.refused_model = False
        """True if the newest model could not be put to use."""
        self.stored: bytes | None = None
        """The newest state, as `capture` left it."""
        self._emit = emit
        self.memory = config.memory
        self._stepper: Stepper | None = None
        self._inbox: deque[Callable[[Plugin[Any]], None]] = deque()
        self._past: History | None = None
        """Kept until `start` has succeeded."""
        self._waiting = "waiting for the historian, which holds its model, state and mode"
        self._complaint = ""
        self.last = self.failed("no scan has run yet")

    @property
    def known_outputs(self) -> list[str]:
        known = self._stepper.known if self._stepper else self.config.outputs
        return list(known or self.config.mvs or ["value"])

    def begin(self, state: State | None, history: History) -> None:
        """Let the plugin run. Give it a stored model first."""
        self._inbox.append(partial(self._begin, state, history))

    def give_model(self, version: int, model: State) -> None:
        self._inbox.append(partial(self._adopt, version, model))

    def give_labs(self, changes: Sequence[LabResult], history: History) -> None:
        self._inbox.append(partial(self._tell_labs, changes, history))

    def failed(self, reason: str) -> Step:
        return Step.failure(self.known_outputs, reason)

    def prepare(self) -> None:
        """Create the instance if need be, and deliver what has arrived. Never raises."""
        if self._stepper is None and not self._attempt(self._create, "it could not be set up"):
            self._waiting = self._complaint
        if self._stepper is not None:
            self._try_start(self._stepper.plugin)
            while self._inbox:
                self._inbox.popleft()(self._stepper.plugin)

    def step(
        self, time: float, values: Mapping[str, Value], actuators: Mapping[str, Actuator]
    ) -> Step:
        """Run one step, after `prepare`. Never raises."""
        self.prepare()
        if self._stepper is None or self._waiting:
            return self.failed(self._waiting)
        inputs = {tag: values[tag] for tag in self.config.tags}
        # A controller's own tag stands for its readback, wherever that is read.
        step = self._stepper.step(time, inputs | _readbacks(actuators), actuators)
        if step.error is not None and self.last.error is None:
            log.error("%s raised an exception", self.name, exc_info=step.error)
        for severity, message in self._stepper.take_events():
            self._emit(severity, self.name, str(message))
        return step

    def capture(self) -> None:
        """Put the plugin's state into `stored`."""

        def take() -> None:
            if self._stepper is not None and not self._waiting:
                state = self._stepper.plugin.state()
                self.stored = None if state is None else pack(state)

        self._attempt(take, "its state cannot be stored")

    def _create(self) -> None:
        self._stepper = Stepper(self.config.spec.create(self.config.kind))

    def _begin(self, state: State | None, history: History, plugin: Plugin[Any]) -> None:
        if state is not None:
            self._attempt(partial(plugin.restore, state), "its stored state was not restored")
        self._past = history
        self._try_start(plugin)

    def _try_start(self, plugin: Plugin[Any]) -> None:
        if self._past is None:
            return
        if self._attempt(partial(plugin.start, self._past), "it could not start"):
            self._past, self._waiting = None, ""
        else:
            self._waiting = self._complaint

    def _adopt(self, version: int, model: State, plugin: Plugin[Any]) -> None:
        def adopt() -> None:
            plugin.adopt(model)
            self.version, self.memory = version, plugin.memory()

        self.refused_model = not self._attempt(adopt, f"it refused model {version}")
        if not self.refused_model:
            self._emit("info", self.name, f"model {version} is in use")

    def _tell_labs(
        self, changes: Sequence[LabResult], history: History, plugin: Plugin[Any]
    ) -> None:
        for result in changes:
            self._attempt(partial(plugin.on_lab, result, history), "it failed on a lab result")

    def _attempt(self, call: Callable[[], None], consequence: str) -> bool:
        try:
            call()
        except BaseException as error:
            complaint = f"{consequence}: {describe_error(error)}"
            if complaint != self._complaint:
                self._complaint = complaint
                self._emit("error", self.name, complaint)
            return False
        return True


def _readbacks(actuators: Mapping[str, Actuator]) -> dict[str, Value]:
    return {mv: Value(a.readback) for mv, a in actuators.items() if not math.isnan(a.readback)}

"""One plugin inside a running scan."""

import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from ..config.model import PluginConfig
from ..sdk import Actuator, History, LabResult, State, Value
from ..sdk.loading import describe_error
from ..sdk.stepping import Step, Stepper
from ..sdk.storage import pack
from .notices import Emit

log = logging.getLogger("sidecut")


class Hosted:
    """Owns the plugin's instance, which only the scan's worker thread may touch.

    Other threads hand it models and lab results; they take effect before the next step.
    """

    def __init__(self, config: PluginConfig, emit: Emit) -> None:
        self.config = config
        self.name = config.name
        self.active = config.host.mode == "active" or not config.mvs
        self.busy = False
        """True while the worker is inside the plugin's code."""
        self.version: int | None = None
        """The model in use."""
        self.refused_model = False
        """True if the newest model could not be put to use."""
        self.stored: bytes | None = None
        """The newest state, as `capture` left it."""
        self._emit = emit
        self._stepper = Stepper(config.create())
        self.memory = config.memory
        self._inbox: deque[Callable[[], None]] = deque()
        self._waiting = "waiting for the historian, which holds its model, state and mode"
        self._start: Callable[[], None] | None = None
        self._complaint = ""
        self.last = self.failed("no scan has run yet")

    @property
    def known_outputs(self) -> list[str]:
        return list(self._stepper.known or self.last.outputs)

    def begin(self, state: State | None, history: History) -> None:
        """Let the plugin run. Give it a stored model first."""
        self._inbox.append(partial(self._begin, state, history))

    def give_model(self, version: int, model: State) -> None:
        self._inbox.append(partial(self._adopt, version, model))

    def give_labs(self, changes: Sequence[LabResult], history: History) -> None:
        self._inbox.append(partial(self._tell_labs, changes, history))

    def failed(self, reason: str) -> Step:
        return self._stepper.failed(reason)

    def step(
        self, time: float, values: Mapping[str, Value], actuators: Mapping[str, Actuator]
    ) -> Step:
        """Deliver what has arrived, then run one step. Never raises."""
        self.busy = True
        try:
            self._try_start()
            while self._inbox:
                self._inbox.popleft()()
            if self._waiting:
                return self.failed(self._waiting)
            inputs = {tag: values[tag] for tag in self.config.tags}
            # A controller's own tag stands for its readback, wherever that is read.
            step = self._stepper.step(time, inputs | _readbacks(actuators, inputs), actuators)
            if step.error is not None and self.last.error is None:
                log.error("%s raised an exception", self.name, exc_info=step.error)
            for severity, message in self._stepper.take_events():
                self._emit(severity, self.name, str(message))
            return step
        finally:
            self.busy = False

    def capture(self) -> None:
        """Put the plugin's state into `stored`."""
        if self._waiting or self.busy:
            return

        def take() -> None:
            state = self._stepper.plugin.state()
            self.stored = None if state is None else pack(state)

        self.busy = True
        self._attempt(take, "its state cannot be stored")
        self.busy = False

    def _begin(self, state: State | None, history: History) -> None:
        plugin = self._stepper.plugin
        if state is not None:
            self._attempt(partial(plugin.restore, state), "its stored state was not restored")
        self._start = partial(plugin.start, history)
        self._try_start()

    def _try_start(self) -> None:
        if self._start is None:
            return
        if self._attempt(self._start, "it could not start"):
            self._start, self._waiting = None, ""
        else:
            self._waiting = self._complaint

    def _adopt(self, version: int, model: State) -> None:
        adopt = partial(self._stepper.plugin.adopt, model)
        self.refused_model = not self._attempt(adopt, f"it refused model {version}")
        if not self.refused_model:
            self.version = version
            self.memory = self._stepper.plugin.memory()
            self._emit("info", self.name, f"model {version} is in use")

    def _tell_labs(self, changes: Sequence[LabResult], history: History) -> None:
        for result in changes:
            on_lab = partial(self._stepper.plugin.on_lab, result, history)
            self._attempt(on_lab, "it failed on a lab result")

    def _attempt(self, call: Callable[[], None], consequence: str) -> bool:
        try:
            call()
        except (Exception, SystemExit) as error:
            complaint = f"{consequence}: {describe_error(error)}"
            if complaint != self._complaint:
                self._complaint = complaint
                self._emit("error", self.name, complaint)
            return False
        return True


def _readbacks(actuators: Mapping[str, Actuator], inputs: Mapping[str, Value]) -> dict[str, Value]:
    return {
        mv: Value(actuator.readback)
        for mv, actuator in actuators.items()
        if actuator.readback == actuator.readback != inputs[mv].value
    }

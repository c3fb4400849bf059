"""One plugin inside a running scan: what it has been given, and whether it may step."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

from ..config.model import PluginConfig
from ..events import Emit
from ..sdk import Actuator, History, LabResult, State, Value
from ..sdk.stepping import Step
from .plugin_instance import Callee, PluginFailed, PluginInstance, StepReport
from .plugin_process import PluginProcess, ProcessEnded

log = logging.getLogger("sidecut")
_FAILED = object()


class RunningPlugin:
    """Only the thread that holds `turn` may call `prepare`, `step` or `capture`.

    Other threads hand it models and lab results; they take effect before the next step.
    """

    def __init__(
        self, config: PluginConfig, emit: Emit, process: PluginProcess | None = None
    ) -> None:
        """Without `process`, the plugin runs inside the agent."""
        self.config = config
        self.name = config.name
        self.active = not config.mvs
        """A controller is in shadow until it is told otherwise."""
        self.turn = threading.Lock()
        self.version: int | None = None
        """The model in use."""
        self.refused_model = False
        """True if the newest model could not be put to use."""
        self.stored: bytes | None = None
        """The newest state, as `capture` left it."""
        self.memory = config.memory
        self.needs_past = True
        """True until `begin`, and again when its process has had to be replaced."""
        self.waiting = "waiting for the historian, which holds its model, state and mode"
        """Why it cannot step yet."""
        self.raised = False
        """Whether the last step ended in an exception."""
        self.known_outputs = list(config.outputs or config.mvs or ["value"])
        self._emit = emit
        self._process = process
        self._instance: Callee | None = None
        self._creating: Future[None] | None = None
        self._lost = self._closed = False
        self._inbox: deque[Callable[[], None]] = deque()
        self._model: tuple[int, State] | None = None
        self._begun = False
        self._past: History | None = None
        """Kept until `start` has succeeded."""
        self._complaint = ""
        self.last = self.failed("no scan has run yet")

    def begin(self, state: State | None, history: History) -> None:
        """Let the plugin run. Give it a stored model first."""
        self.needs_past = False
        self._inbox.append(partial(self._begin, state, history))

    def give_model(self, version: int, model: State) -> None:
        self._model = (version, model)
        self._inbox.append(partial(self._adopt, version, model))

    def give_labs(self, changes: Sequence[LabResult], history: History) -> None:
        self._inbox.append(partial(self._tell_labs, changes, history))

    def failed(self, reason: str) -> Step:
        return Step.failure(self.known_outputs, reason)

    def launch(self) -> "Future[None] | None":
        """Create the instance if there is none; in a process, that goes on in the background."""
        if self._instance is None and self._process is None:
            self._create()
        elif self._instance is None and self._process is not None:
            if self._creating is None or self._creating.done():
                self._creating = self._process.starter.submit(self._create)
            return self._creating
        return None

    def prepare(self) -> None:
        """Deliver what has arrived. Never raises."""
        self.launch()
        self._try_start()
        while self._instance is not None and self._inbox:
            self._inbox.popleft()()

    def step(
        self, time: float, values: Mapping[str, Value], actuators: Mapping[str, Actuator]
    ) -> Step:
        """Run one step. Never raises."""
        if self._instance and self._process and (other := self._process.busy_with):
            return self.failed(f"the process of its scan is still busy with {other}")
        self.prepare()
        if self._instance is None or self.waiting:
            return self.failed(self.waiting or "its process is starting")
        inputs = {tag: values[tag] for tag in self.config.tags}
        # A controller's own tag stands for its readback, wherever that is read.
        inputs |= {
            mv: Value(a.readback) for mv, a in actuators.items() if not math.isnan(a.readback)
        }
        report = self._call("its step failed", "step", time, inputs, actuators)
        if not isinstance(report, StepReport):
            return self.failed(self._complaint)
        if report.trace and not self.raised:
            log.error("%s raised an exception\n%s", self.name, report.trace.rstrip())
        self.raised = bool(report.trace)
        self.known_outputs = report.known_outputs or self.known_outputs
        for severity, message in report.events:
            self._emit(severity, self.name, message)
        return report.step

    def capture(self) -> None:
        """Put the plugin's state into `stored`."""
        if self._instance and not self.waiting and not (self._process and self._process.busy_with):
            state = self._call("its state cannot be stored", "state")
            self.stored = self.stored if state is _FAILED else state

    def close(self) -> None:
        self._closed = True
        if self._process is not None:
            self._process.close()

    def _create(self) -> None:
        config = self.config
        if self._instance is not None:
            return
        try:
            if self._process is None:
                instance: Callee = PluginInstance()
                instance.call("create", config.spec, config.module, config.kind)
            else:
                instance = self._process.instance(self.name)
                instance.call("create", config.spec, config.module, None)
        except (PluginFailed, ProcessEnded, OSError) as error:
            cause = f"its process {error}" if isinstance(error, ProcessEnded) else error
            self._complain(f"it could not be set up: {cause}")
            self.waiting = self._complaint
            return
        if self._lost:
            self._inbox.clear()
            if self._model is not None:
                self._inbox.append(partial(self._adopt, *self._model))
            self._lost, self.needs_past = False, True
        self._instance = instance

    def _begin(self, state: State | None, history: History) -> None:
        if state is not None:
            self._call("its stored state was not restored", "restore", state)
        if self._instance is not None:
            self._begun, self._past = True, history
            self._try_start()

    def _try_start(self) -> None:
        if self._past is not None and self._instance is not None:
            started = self._call("it could not start", "start", self._past) is not _FAILED
            self._past, self.waiting = (None, "") if started else (self._past, self._complaint)

    def _adopt(self, version: int, model: State) -> None:
        memory = self._call(f"it refused model {version}", "adopt", model)
        self.refused_model = memory is _FAILED and not self._lost
        if memory is not _FAILED:
            self.version, self.memory = version, memory
            self._emit("info", self.name, f"model {version} is in use")

    def _tell_labs(self, changes: Sequence[LabResult], history: History) -> None:
        for result in changes if self._begun else ():
            self._call("it failed on a lab result", "on_lab", result, history)

    def _call(self, consequence: str, method: str, *arguments: object) -> Any:
        """The method's answer, or _FAILED after an event that begins with `consequence`."""
        try:
            return self._instance.call(method, *arguments) if self._instance else _FAILED
        except PluginFailed as failure:
            self._complain(f"{consequence}: {failure}")
        except ProcessEnded as ended:
            if ended.culprit == self.name:
                self._complaint = ""  # Every crash is an event.
                self._complain(f"its process {ended}; it will be started again")
            else:
                self._complaint = f"{ended.culprit} has ended the process that they share"
            self.waiting, self.version, self._past = self._complaint, None, None
            self._lost, self._begun, self._instance = True, False, None
        return _FAILED

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint and not self._closed:
            self._emit("error", self.name, complaint)
        self._complaint = complaint

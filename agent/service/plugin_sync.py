"""Keeps the running plugins in step with the historian: modes, labs, models and state.

Commands, the console and the training process only change the database. This is the one place
where such changes reach the plugins.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from queue import SimpleQueue
from weakref import WeakKeyDictionary

from ..config.model import Config
from ..decisions.modes_and_limits import forget_outdated, limits_of, mode_of
from ..events import Emit, OnceReporter
from ..historian.errors import HistorianDown
from ..historian.records import ModelVersion
from ..historian.store import Historian
from ..labs.judge_stored import review
from ..scan.running_plugin import RunningPlugin
from ..scan.scanner import Scanner
from ..sdk import History, LabResult, State
from ..sdk.loading import describe_error
from ..sdk.storage import unpack
from ..training.load_history import accepted_labs, digest, labs_known_at, load_past


@dataclass
class _Given:
    """What a plugin has been handed so far."""

    fingerprint: str
    version: int | None = None
    labs: list[LabResult] = field(default_factory=list)
    saved: bytes | None = None


class PluginSync:
    """Its methods block on the database, and raise HistorianDown; calling again catches up."""

    def __init__(self, historian: Historian, flush: Callable[[], None], emit: Emit) -> None:
        self.outdated: SimpleQueue[str] = SimpleQueue()
        """Gets the name of each plugin whose lab results have changed since its last training."""
        self._historian = historian
        self._flush = flush
        self._emit = emit
        self._given: WeakKeyDictionary[RunningPlugin, _Given] = WeakKeyDictionary()
        self._once = OnceReporter(emit)
        self._controls_lock = threading.Lock()
        self._config: Config | None = None
        self._revision: int | None = None

    def follow_controls(self, config: Config, scanners: Sequence[Scanner]) -> None:
        """Modes and limits. It may run beside `sync`, so that going to shadow never waits."""
        with self._controls_lock:
            if config is not self._config:
                forget_outdated(self._historian, config)
                self._config = config
            controls = self._historian.controls.all()
            for scanner in scanners:
                for tag, target in scanner.guard.writable.items():
                    target.narrow(*limits_of(tag, controls))
                for running in scanner.runner.plugins:
                    running.active = not running.config.mvs or (
                        mode_of(running.config, controls) == "active"
                    )

    def sync(self, config: Config, scanners: Sequence[Scanner], now: Callable[[], float]) -> None:
        """Lab results, models and state. A plugin's first step waits for this."""
        historian = self._historian
        plugins = [running for scanner in scanners for running in scanner.runner.plugins]
        unloaded = any(running not in self._given for running in plugins)
        if unloaded:
            self.follow_controls(config, scanners)
        revision = historian.labs.revision()
        labs_changed = revision != self._revision
        if labs_changed or unloaded:
            # The estimates and rows that a result is paired with may still be on their way.
            self._flush()
            review(historian, config, now())
        labs_of = cache(lambda properties: accepted_labs(historian, properties))
        models = historian.models.active()
        for running in plugins:
            trouble = ""
            try:
                if running not in self._given:
                    self._load(
                        running, models.get(running.name), labs_of(running.config.labs), now()
                    )
                elif labs_changed and running.config.labs:
                    self._follow_labs(running, labs_of(running.config.labs), now())
                self._follow_model(running, self._given[running], models.get(running.name))
            except HistorianDown:
                raise
            except Exception as error:
                trouble = f"its past or its model could not be loaded: {describe_error(error)}"
            self._once.update(running.name, "loading", trouble, "", "error")
        self._revision = revision
        self.save_states(plugins, now())

    def lacks_model(self, running: RunningPlugin) -> bool:
        """False until the historian has been asked."""
        given = self._given.get(running)
        return given is not None and (given.version is None or running.refused_model)

    def save_states(self, plugins: Sequence[RunningPlugin], now: float) -> None:
        for running in plugins:
            given, stored = self._given.get(running), running.stored
            if given is not None and stored is not None and stored != given.saved:
                self._historian.states.save(running.name, given.fingerprint, now, stored)
                given.saved = stored

    def _load(
        self, running: RunningPlugin, model: ModelVersion | None, labs: list[LabResult], now: float
    ) -> None:
        given = _Given(running.config.fingerprint, labs=labs)
        stored = self._historian.states.load(running.name)
        newest = self._historian.models.list(plugin=running.name, limit=1)
        history = self._past(running, labs, now)
        self._follow_model(running, given, model)
        state = None
        if stored is not None and stored[0] == given.fingerprint:
            state = self._unpack(running, stored[2], "its stored state")
        elif stored is not None or (model is not None and given.version is None):
            self._emit("warning", running.name, "its settings have changed, so it starts afresh")
        running.begin(state, history)
        self._given[running] = given
        if given.version is not None and newest[0].data.get("labs_digest") != digest(labs):
            self.outdated.put(running.name)

    def _follow_labs(self, running: RunningPlugin, labs: list[LabResult], now: float) -> None:
        given = self._given[running]
        if labs == given.labs:
            return
        before, after = set(given.labs), set(labs)
        changes = [replace(lab, accepted=False) for lab in given.labs if lab not in after]
        changes += [lab for lab in labs if lab not in before]
        running.give_labs(changes, self._past(running, labs, now))
        given.labs = labs
        self.outdated.put(running.name)

    def _follow_model(
        self, running: RunningPlugin, given: _Given, model: ModelVersion | None
    ) -> None:
        if (
            model is None
            or model.fingerprint != given.fingerprint
            or model.version == given.version
        ):
            return
        payload = self._historian.models.payload(running.name, model.version)
        given.version = model.version
        state = self._unpack(running, payload, f"model {model.version}")
        running.refused_model = state is None
        if state is not None:
            running.give_model(model.version, state)

    def _past(self, running: RunningPlugin, labs: list[LabResult], now: float) -> History:
        plugin, until = running.config, max(now, labs_known_at(labs))
        return load_past(self._historian, plugin.tags, plugin.ranges, running.memory, labs, until)

    def _unpack(self, running: RunningPlugin, payload: bytes, what: str) -> State | None:
        try:
            return unpack(payload)
        except ValueError as error:
            self._emit("error", running.name, f"{what} cannot be used: {error}")
            return None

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
from ..historian.errors import HistorianDown
from ..historian.records import ModelVersion
from ..historian.store import Historian
from ..labs.review import review
from ..scan.hosted import Hosted
from ..scan.notices import Emit, Notices
from ..scan.scanner import Scanner
from ..sdk import History, LabResult, State
from ..sdk.loading import describe_error
from ..sdk.storage import unpack
from ..training.past import accepted_labs, digest, labs_known_at, load_past
from .controls import forget_outdated, limits_of, mode_of


@dataclass
class _Given:
    """What a plugin has been handed so far."""

    fingerprint: str
    version: int | None = None
    labs: list[LabResult] = field(default_factory=list)
    saved: bytes | None = None


class Keeper:
    """Its methods block on the database, and raise HistorianDown; calling again catches up."""

    def __init__(self, historian: Historian, flush: Callable[[], None], emit: Emit) -> None:
        self.outdated: SimpleQueue[str] = SimpleQueue()
        """Gets the name of each plugin whose lab results have changed since its last training."""
        self._historian = historian
        self._flush = flush
        self._emit = emit
        self._given: WeakKeyDictionary[Hosted, _Given] = WeakKeyDictionary()
        self._notices = Notices(emit)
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
                for tag, outlet in scanner.guard.outlets.items():
                    outlet.narrow(*limits_of(tag, controls))
                for hosted in scanner.host.plugins:
                    hosted.active = not hosted.config.mvs or (
                        mode_of(hosted.config, controls) == "active"
                    )

    def sync(self, config: Config, scanners: Sequence[Scanner], now: Callable[[], float]) -> None:
        """Lab results, models and state. A plugin's first step waits for this."""
        historian = self._historian
        plugins = [hosted for scanner in scanners for hosted in scanner.host.plugins]
        unloaded = any(hosted not in self._given for hosted in plugins)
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
        for hosted in plugins:
            trouble = ""
            try:
                if hosted not in self._given:
                    self._load(hosted, models.get(hosted.name), labs_of(hosted.config.labs), now())
                elif labs_changed and hosted.config.labs:
                    self._follow_labs(hosted, labs_of(hosted.config.labs), now())
                self._follow_model(hosted, self._given[hosted], models.get(hosted.name))
            except HistorianDown:
                raise
            except Exception as error:
                trouble = f"its past or its model could not be loaded: {describe_error(error)}"
            self._notices.update(hosted.name, "loading", trouble, "", "error")
        self._revision = revision
        self.save_states(plugins, now())

    def lacks_model(self, hosted: Hosted) -> bool:
        """False until the historian has been asked."""
        given = self._given.get(hosted)
        return given is not None and (given.version is None or hosted.refused_model)

    def save_states(self, plugins: Sequence[Hosted], now: float) -> None:
        for hosted in plugins:
            given, stored = self._given.get(hosted), hosted.stored
            if given is not None and stored is not None and stored != given.saved:
                self._historian.states.save(hosted.name, given.fingerprint, now, stored)
                given.saved = stored

    def _load(
        self, hosted: Hosted, model: ModelVersion | None, labs: list[LabResult], now: float
    ) -> None:
        given = _Given(hosted.config.fingerprint, labs=labs)
        stored = self._historian.states.load(hosted.name)
        newest = self._historian.models.list(plugin=hosted.name, limit=1)
        history = self._past(hosted, labs, now)
        self._follow_model(hosted, given, model)
        state = None
        if stored is not None and stored[0] == given.fingerprint:
            state = self._unpack(hosted, stored[2], "its stored state")
        elif stored is not None or (model is not None and given.version is None):
            self._emit("warning", hosted.name, "its settings have changed, so it starts afresh")
        hosted.begin(state, history)
        self._given[hosted] = given
        if given.version is not None and newest[0].data.get("labs_digest") != digest(labs):
            self.outdated.put(hosted.name)

    def _follow_labs(self, hosted: Hosted, labs: list[LabResult], now: float) -> None:
        given = self._given[hosted]
        if labs == given.labs:
            return
        before, after = set(given.labs), set(labs)
        changes = [replace(lab, accepted=False) for lab in given.labs if lab not in after]
        changes += [lab for lab in labs if lab not in before]
        hosted.give_labs(changes, self._past(hosted, labs, now))
        given.labs = labs
        self.outdated.put(hosted.name)

    def _follow_model(self, hosted: Hosted, given: _Given, model: ModelVersion | None) -> None:
        if (
            model is None
            or model.fingerprint != given.fingerprint
            or model.version == given.version
        ):
            return
        payload = self._historian.models.payload(hosted.name, model.version)
        given.version = model.version
        state = self._unpack(hosted, payload, f"model {model.version}")
        hosted.refused_model = state is None
        if state is not None:
            hosted.give_model(model.version, state)

    def _past(self, hosted: Hosted, labs: list[LabResult], now: float) -> History:
        plugin, until = hosted.config, max(now, labs_known_at(labs))
        return load_past(self._historian, plugin.tags, plugin.ranges, hosted.memory, labs, until)

    def _unpack(self, hosted: Hosted, payload: bytes, what: str) -> State | None:
        try:
            return unpack(payload)
        except ValueError as error:
            self._emit("error", hosted.name, f"{what} cannot be used: {error}")
            return None

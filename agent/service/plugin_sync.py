"""Keeps the running plugins in step with the historian: lab results, models and state.

Commands, the console and the training process only change the database. This is the one place
where such changes reach the plugins.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial

from ..config.model import Config
from ..errors import InputError
from ..events import Emit, OnceReporter
from ..historian.errors import HistorianDown
from ..historian.records import ModelVersion
from ..historian.store import Historian
from ..labs.judge_stored import review
from ..scan.running_plugin import RunningPlugin
from ..sdk import History, LabResult, State
from ..sdk.loading import describe_error
from ..sdk.storage import unpack
from ..training.load_history import accepted_labs, digest, labs_known_at, load_past
from ..training.renames import carry_over, find_renames, note_names
from ..training.schedule import TrainingSchedule

# Real seconds to wait for rows that are on their way to the database. A plugin that is being loaded
# can do without the last few, and its loop is waiting.
_FLUSH_WAIT = 10.0
_LOADING_FLUSH_WAIT = 0.5


@dataclass
class Handed:
    """What a plugin has been handed so far."""

    schedule: TrainingSchedule
    labs: list[LabResult]
    revision: object = None
    """Of the lab results."""
    model: ModelVersion | None = None
    newest: ModelVersion | None = None
    saved: bytes | None = None
    warnings: dict[str, str] = field(default_factory=dict)


class PluginSync:
    """`load` and `sync` block on the database, each on a thread of its own, and raise
    HistorianDown; calling again catches up. `load` writes nothing unless a name has changed, so a
    locked database holds up no reload."""

    def __init__(self, historian: Historian, flush: Callable[[float], None], emit: Emit) -> None:
        self.handed: dict[RunningPlugin, Handed] = {}
        self._historian = historian
        self._flush = flush
        self._emit = emit
        self._once = OnceReporter(emit)
        self._unsaved: dict[str, tuple[str, bytes]] = {}
        """The last fingerprint and state of plugins that have been stopped."""
        self._saving = threading.RLock()
        self.followed: Config | None = None
        """The configuration whose names the historian has."""
        self._noted: object = None
        self._revision: object = None
        self._generation = historian.database.generation

    def retire(self, plugins: Sequence[RunningPlugin]) -> None:
        """Their state goes to their successors, and to the historian with the next save."""
        for running in plugins:
            if self.handed.pop(running, None) is not None and running.stored is not None:
                self._unsaved[running.name] = (running.config.fingerprint, running.stored)

    def has_to_load(self, config: Config, plugins: Sequence[RunningPlugin]) -> bool:
        replaced = self._historian.database.generation != self._generation
        return replaced or config is not self.followed or any(it.needs_past for it in plugins)

    def load(
        self,
        config: Config,
        plugins: Sequence[RunningPlugin],
        now: Callable[[], float],
        told: Mapping[str, str] = {},
    ) -> None:
        """Give those that need them their model, state and past. A first step waits for this."""
        self.retire([running for running in list(self.handed) if running not in plugins])
        waiting = [running for running in plugins if running.needs_past]
        self._notice_another_database()
        if config is not self.followed:
            try:
                self._follow_renames(config, told, now())
            except InputError as error:
                for running in waiting:
                    running.waiting = str(error)
                raise
        if not waiting:
            return
        with suppress(HistorianDown, TimeoutError):
            self._flush(_LOADING_FLUSH_WAIT)
        labs_of = cache(partial(accepted_labs, self._historian))
        models = self._historian.models.active()
        for running in waiting:
            with self._reporting(running):
                self._load(running, models.get(running.name), labs_of(running.config.labs), now())

    def sync(self, config: Config, now: Callable[[], float]) -> None:
        """Judge new lab results, hand over what has changed, and store the plugins' state."""
        historian, plugins = self._historian, dict(self.handed)
        revision = historian.labs.revision(), self._generation
        if config is not self.followed or historian.database.generation != self._generation:
            return
        if revision != self._revision:
            # The estimates and rows that a result is paired with may still be on their way.
            self._flush(_FLUSH_WAIT)
            review(historian, config, now())
            self._revision = revision
        labs_of = cache(partial(accepted_labs, historian))
        learns = any(running.config.training for running in plugins)
        newest = historian.models.newest_numbers() if learns else {}
        models = historian.models.active() if learns else {}
        for running, handed in plugins.items():
            with self._reporting(running):
                if running.config.labs and handed.revision != revision:
                    self._follow_labs(running, handed, labs_of(running.config.labs), now())
                    handed.revision = revision
                if newest.get(running.name) != (handed.newest and handed.newest.version):
                    handed.newest = self._newest(running)
                self._follow_model(running, handed, models.get(running.name))
        self.save_states(now())
        if config is not self._noted:
            with self._saving:
                if config is self.followed:
                    note_names(historian, config)
            self._noted = config

    def save_states(self, now: float) -> None:
        with self._saving:
            for name, kept in list(self._unsaved.items()):
                self._historian.states.save(name, kept[0], now, kept[1])
                if self._unsaved.get(name) is kept:
                    del self._unsaved[name]
            for running, handed in list(self.handed.items()):
                if (stored := running.stored) is not None and stored != handed.saved:
                    self._historian.states.save(
                        running.name, running.config.fingerprint, now, stored
                    )
                    handed.saved = stored

    def _notice_another_database(self) -> None:
        """One that was restored can have other names, and the same numbers for other things."""
        if (generation := self._historian.database.generation) != self._generation:
            self.followed = self._noted = None
            for handed in list(self.handed.values()):
                handed.saved = handed.newest = None
            self._generation = generation

    def _follow_renames(self, config: Config, told: Mapping[str, str], now: float) -> None:
        before = self.followed
        if before is not None and before is not self._noted and _names(before) != _names(config):
            note_names(self._historian, before)
        if renames := find_renames(self._historian, config, told):
            self._flush(_FLUSH_WAIT)
            with self._saving:
                self.save_states(now)
                for message in carry_over(self._historian, config, renames):
                    self._emit("info", "agent", message)
                self.followed = config
        self.followed = config

    def _load(
        self, running: RunningPlugin, model: ModelVersion | None, labs: list[LabResult], now: float
    ) -> None:
        plugin, history = running.config, self._past(running, labs, now)
        if (handed := self.handed.get(running)) is not None:
            # Its process was replaced. It still has its model.
            handed.labs = labs
            last = None if running.stored is None else unpack(running.stored)
            running.begin(last, history)
            return
        schedule = TrainingSchedule(plugin.spec.period, plugin.common.retrain_every)
        handed = Handed(schedule, labs, newest=self._newest(running))
        stored = self._unsaved.get(running.name)
        if stored is None and (row := self._historian.states.load(running.name)):
            stored = (row[0], row[2])
        self._follow_model(running, handed, model)
        state = None
        if stored is not None and stored[0] == plugin.fingerprint:
            state = self._unpack(running, stored[1], "its stored state")
            running.stored = None if state is None else stored[1]
        elif stored is not None or (model is not None and handed.model is None):
            self._emit("warning", running.name, "its settings have changed, so it starts afresh")
        if handed.model is not None and handed.newest is not None:
            schedule.labs_changed = handed.newest.data.get("labs_digest") != digest(labs)
        running.begin(state, history)
        self.handed[running] = handed

    def _follow_labs(
        self, running: RunningPlugin, handed: Handed, labs: list[LabResult], now: float
    ) -> None:
        if labs == handed.labs:
            return
        before, after = set(handed.labs), set(labs)
        changes = [replace(lab, accepted=False) for lab in handed.labs if lab not in after]
        changes += [lab for lab in labs if lab not in before]
        running.give_labs(changes, self._past(running, labs, now))
        handed.labs, handed.schedule.labs_changed = labs, True

    def _follow_model(
        self, running: RunningPlugin, handed: Handed, model: ModelVersion | None
    ) -> None:
        fitting = model if model and model.fingerprint == running.config.fingerprint else None
        if fitting is not None and _identity(fitting) != _identity(handed.model):
            payload = self._historian.models.payload(running.name, fitting.version)
            handed.model = fitting
            state = self._unpack(running, payload, f"model {fitting.version}")
            running.refused_model = state is None
            if state is not None:
                running.give_model(fitting.version, state)
        handed.warnings = _warnings(fitting, handed.newest)
        for topic, warning in handed.warnings.items():
            self._once.update(running.name, topic, warning, "")

    def _newest(self, running: RunningPlugin) -> ModelVersion | None:
        return next(iter(self._historian.models.list(plugin=running.name, limit=1)), None)

    def _past(self, running: RunningPlugin, labs: list[LabResult], now: float) -> History:
        plugin, until = running.config, max(now, labs_known_at(labs))
        return load_past(self._historian, plugin.tags, plugin.ranges, running.memory, labs, until)

    def _unpack(self, running: RunningPlugin, payload: bytes, what: str) -> State | None:
        try:
            return unpack(payload)
        except ValueError as error:
            self._emit("error", running.name, f"{what} cannot be used: {error}")
            return None

    @contextmanager
    def _reporting(self, running: RunningPlugin) -> Iterator[None]:
        """One plugin's trouble does not hold up the others."""
        trouble = ""
        try:
            yield
        except HistorianDown:
            raise
        except Exception as error:
            trouble = f"its past or its model could not be loaded: {describe_error(error)}"
        self._once.update(running.name, "loading", trouble, "", "error")


def _identity(model: ModelVersion | None) -> object:
    return model and (model.version, model.trained_at)


def _names(config: Config) -> tuple[set[str], ...]:
    return set(config.tags), set(config.labs), set(config.plugins)


def _warnings(in_use: ModelVersion | None, newest: ModelVersion | None) -> dict[str, str]:
    """By topic; empty where all is well."""
    dropped = held = ""
    if in_use is not None and (names := in_use.data.get("dropped")):
        dropped = f"its model does without {', '.join(names)}, for want of usable history"
    if newest is not None and newest.status == "rejected" and newest.data.get("held"):
        held = (
            f"model {newest.version} is {newest.reason}. To use it all the same, run `sidecut "
            f"models activate {newest.plugin} {newest.version}`, and then `unpin`"
        )
    return {"dropped inputs": dropped, "held model": held}

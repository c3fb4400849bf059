"""Makes the running controllers obey what has been decided, and keeps its two copies alike."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Literal

from ..config.model import Config
from ..config.safeguards import lacking_safeguards
from ..decisions import historian_copy
from ..decisions.deciding import edited_at, limits_event, mode_event
from ..decisions.file_rules import follow_file, follow_renames, follow_shadow_edits
from ..decisions.ledger import NO_WORD_YET, Ledger, Mode, Plant
from ..decisions.local_copy import LocalCopy
from ..errors import InputError
from ..events import Emit, OnceReporter
from ..historian.errors import HistorianDown
from ..historian.store import Historian
from ..scan.scanner import Scanner
from ..sdk.plugin import Severity
from ..threads import Worker

Role = Literal["active", "standby", "unknown"]
"""A standby has seen that another agent holds the lease."""

# Real seconds between two looks at the data folder and at the historian.
_LOOK_EVERY = 0.25
_FETCH_EVERY = 0.5
# With no standby, decisions reach the historian only by a command on another computer.
_FETCH_EVERY_ALONE = 1.0
# How long a confirmation waits for the historian. The change itself has taken effect by then.
_SHARE_WAIT = 2.0


class DecisionSync:
    """Each of its three threads can hang on its own, so going to shadow waits for no database."""

    def __init__(
        self,
        config: Config,
        historian: Historian,
        scanners: Callable[[], Sequence[Scanner]],
        emit: Emit,
        emit_for: Callable[[str, str, str], None],
    ) -> None:
        """`emit_for` records what a person did, given its source, message and user."""
        self.modes: dict[str, Mode] = {}
        self.confirmed = 0
        """The revision of the local copy that no write contradicts any more."""
        self.shared = False
        """Whether the historian holds every decision."""
        self.on_confirm: Callable[[], None] = lambda: None
        self._historian = historian
        self._scanners = scanners
        self._emit, self._emit_for = emit, emit_for
        self._once = OnceReporter(emit)
        self._copy = LocalCopy(config.data_dir)
        self._ledger: Ledger | None = None
        self._config, self._plant, self._edited_at = config, Plant.of(config), 0.0
        self._role: Role = "unknown"
        self._informed = False
        """Whether the historian has been heard since this agent became the active one."""
        self._file_is_new = True
        self._told: dict[str, bool] = {}
        self._active_since = 0
        self._signature: object = None
        self._rows: historian_copy.Rows | None = None
        self._turn = asyncio.Lock()
        self._disk, self._reader, self._writer = (Worker(f"decisions {n}") for n in range(3))
        self._sharing: asyncio.Future[None] | None = None
        self._changed = asyncio.Event()

    def close(self) -> None:
        for worker in (self._disk, self._reader, self._writer):
            worker.close()

    def set_role(self, role: Role) -> None:
        if role != self._role:
            self._role, self._informed, self._file_is_new = role, False, True
            self.modes, self._told, self._active_since = {}, {}, time.time_ns() // 1000

    def obey_shadow_edits(self, config: Config) -> bool:
        """Ahead of the rest of a reload, which may wait for the database. From any thread.

        Returns whether there were any.
        """
        with suppress(OSError), self._copy.editing(self._ledger) as ledger:
            before = dict(ledger.decisions)
            follow_shadow_edits(ledger, Plant.of(config))
            return ledger.decisions != before
        return True

    def check(self, config: Config) -> None:
        """Raises InputError if the file would make a second controller active on a loop."""
        if self._ledger is not None and self._informed:
            conflicts = follow_file(self._ledger.copy(), Plant.of(config), edited_at(config))
            if conflicts:
                raise InputError(f"{config.path}: {conflicts[0]}")

    async def use(self, config: Config, told: Mapping[str, str] = {}) -> None:
        """Put a configuration to use, once the scans that it replaces have stopped."""

        def change(ledger: Ledger) -> None:
            ledger.running = list(self._plant.controllers.values())
            follow_shadow_edits(ledger, self._plant)
            follow_renames(ledger, self._plant, told)
            if self._informed:
                self._follow_file(ledger)

        async with self._turn:
            self._config, self._plant = config, Plant.of(config)
            self._edited_at, self._file_is_new = edited_at(config), True
            await self._edit(change)

    async def keep_looking(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            if await self._disk.run(self._copy.signature) != self._signature:
                async with self._turn:
                    await self._edit(self._settle)

    async def keep_confirming(self) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            revision = self._ledger.revision if self._ledger else 0
            for scanner in self._scanners():
                async with scanner.writer.sending:
                    pass
            # The second round is for a decision that came while the first was under way.
            deadline = time.monotonic() + _SHARE_WAIT
            for _ in range(2):
                if sharing := self._share():
                    await asyncio.wait([sharing], timeout=deadline - time.monotonic())
            self.confirmed, self.shared = revision, not self._unshared()
            self.on_confirm()

    async def keep_fetching(self) -> None:
        while True:
            await asyncio.sleep(_FETCH_EVERY if self._config.standby else _FETCH_EVERY_ALONE)
            await self.fetch()

    async def fetch(self) -> None:
        """Take in the historian's decisions, and give it those that it lacks."""
        role = self._role
        try:
            rows = await self._reader.run(partial(historian_copy.fetch, self._historian))
        except (HistorianDown, InputError):
            return  # The recorder reports that.

        def change(ledger: Ledger) -> None:
            historian_copy.merge(ledger, rows, self._plant)
            self._informed |= role == self._role == "active"
            if role == self._role == "standby":
                # The active agent vouches for the historian, and it is its file that counts.
                ledger.followed, ledger.doubt, self._file_is_new = ledger.running, "", False
            self._settle(ledger)

        # Shielded, since the disk's thread would go on with the change in any case.
        if rows != self._rows or (self._file_is_new and role != "unknown"):
            await asyncio.shield(self._merge(change, rows))
        self._share()
        self.shared = not self._unshared()

    def apply(self) -> None:
        """Set the mode of each running controller, and the limits of each loop."""
        if self._ledger is None or self._role != "active":
            return
        modes, limits = self._ledger.modes(self._plant), self._ledger.limits(self._plant)
        if not self._informed:
            modes = {name: Mode(False, NO_WORD_YET) for name in modes}
        for scanner in self._scanners():
            for tag, target in scanner.guard.writable.items():
                target.narrow(*(limits[tag].limits if tag in limits else None) or (None, None))
            for running in scanner.runner.plugins:
                if running.config.mvs:
                    running.active = running.name in modes and modes[running.name].active
        self.modes = modes

    async def _merge(self, change: Callable[[Ledger], None], rows: historian_copy.Rows) -> None:
        async with self._turn:
            await self._edit(change)
            self._rows = rows

    def _settle(self, ledger: Ledger) -> None:
        if self._informed and (self._file_is_new or ledger.doubt):
            self._follow_file(ledger)

    def _follow_file(self, ledger: Ledger) -> None:
        for conflict in follow_file(ledger, self._plant, self._edited_at):
            self._emit("warning", "agent", conflict)
        self._file_is_new = False

    async def _edit(self, change: Callable[[Ledger], None]) -> None:
        before = self._ledger
        self._ledger = await self._disk.run(partial(self._store, change))
        self.apply()
        if self._role == "active":
            self._tell(before or self._ledger, self._ledger)
        self._changed.set()

    def _store(self, change: Callable[[Ledger], None]) -> Ledger:
        """If the disk fails, the change still counts, from memory."""
        ledger, trouble = None, ""
        # Taken first: after a change of our own, one more look finds nothing to do.
        signature = self._copy.signature()
        try:
            with self._copy.editing(self._ledger) as ledger:
                change(ledger)
        except OSError as error:
            trouble = f"modes and limits cannot be stored in the data folder: {error}"
        if ledger is None:
            ledger = self._ledger.copy() if self._ledger else self._copy.read()
            change(ledger)
        else:
            self._signature = signature
        self._once.update("agent", "decisions", trouble, "modes and limits are stored", "error")
        return ledger

    def _tell(self, before: Ledger, ledger: Ledger) -> None:
        """An event for what a person did, and for every other change of a mode."""
        known = {(d.loop.node, d.reason, d.limits) for d in before.decisions.values()}
        said = {}
        for it in ledger.decisions.values():
            news = (
                it.stamp >= self._active_since and (it.loop.node, it.reason, it.limits) not in known
            )
            if news and it.author == "person" and it.subject == "mode":
                said[it.controller] = (mode_event("active" if it.holder else "shadow"), it.user)
            elif news and it.author == "person":
                said[it.loop.tag] = (limits_event(it.limits), it.user)
        for source, (message, user) in said.items():
            self._emit_for(source, message, user)
        if self._informed:
            for name, mode in self.modes.items():
                if name not in said and self._told.get(name) != mode.active:
                    severity: Severity = "warning" if mode.unasked else "info"
                    reason = mode.reason or "agent.toml says so"
                    self._emit(severity, name, f"the mode is {mode}: {reason}")
                plugin = self._config.plugins[name]
                lacking = lacking_safeguards(self._config, plugin) if mode.active else ""
                self._once.update(name, "safeguards", lacking and f"it is {lacking}", "")
            self._told = {name: mode.active for name, mode in self.modes.items()}

    def _unshared(self) -> bool:
        if self._rows is None or self._ledger is None:
            return True
        return bool(historian_copy.missing(self._ledger, self._rows))

    def _share(self) -> "asyncio.Future[None] | None":
        """The attempt that is under way, or a new one if there is something to share."""
        if self._sharing is None or self._sharing.done():
            self._sharing = None
            if self._ledger is not None and self._rows is not None and self._unshared():
                work = partial(self._write, self._ledger.copy())
                self._sharing = asyncio.wrap_future(self._writer.submit(work))
        return self._sharing

    def _write(self, ledger: Ledger) -> None:
        with suppress(HistorianDown, InputError):
            historian_copy.share(self._historian, ledger.decisions.values())
            stored = {key: decision.stored() for key, decision in ledger.decisions.items()}
            self._rows = {**(self._rows or {}), **stored}

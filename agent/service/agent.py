"""The life cycle of a running agent: start, active or standby, reload, stop."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager, suppress
from functools import partial
from typing import Any, cast

from filelock import Timeout

from .. import status_file
from ..config.apart import load_apart
from ..config.model import Config
from ..errors import InputError, SidecutError
from ..historian.errors import HistorianDown
from ..historian.recording.recorder import Recorder
from ..historian.records import Event
from ..historian.store import Historian
from ..opcua.link import Link
from ..scan.clock import Clock, RealClock
from ..scan.scanner import Scanner
from ..sdk.plugin import Severity
from ..tasks import cancel, within
from ..threads import Worker
from ..training.renames import find_renames
from ..web.process.supervisor import ConsoleProcess
from . import systemd
from .active import ActiveAgent
from .decision_sync import DecisionSync
from .lease import Lease
from .status import describe_agent

log = logging.getLogger("sidecut")
_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}
_NEED_A_RESTART = ("agent", "historian", "standby", "web")
# Real seconds.
_LOOK_EVERY = 0.1
_STATUS_EVERY = 1.0
_CONNECT_WAIT = 5.0
_FLUSH_WAIT = 30.0


class Agent:
    def __init__(
        self,
        config: Config,
        clock: Clock | None = None,
        *,
        simulator: str | None = None,
        sync_every: float = 0.5,
    ) -> None:
        """Any clock but the real one needs `simulator`, a namespace that only that server has.

        No session is opened with a server that lacks it. `sync_every` is on the clock.
        """
        self.clock = clock or RealClock()
        if not isinstance(self.clock, RealClock) and simulator is None:
            raise SidecutError("simulated time can be used only with the simulator")
        if not config.servers:
            raise InputError(f"{config.path} has no [servers] table, so it serves only `replay`")
        self.config = config
        self.links: dict[str, Link] = {}
        self.active: ActiveAgent | None = None
        self.lease: Lease | None = None
        self.console: ConsoleProcess | None = None
        self.ready = asyncio.Event()
        self.on_event: Callable[[Event], None] = lambda event: None
        self.simulator = simulator
        self.sync_every = sync_every
        self._stop = asyncio.Event()
        self._reload: Mapping[str, str] | None = None
        self._status_due = asyncio.Event()
        self._notified = -math.inf
        self._tasks: list[asyncio.Task[None]] = []
        self._answer: dict[str, Any] = {}
        self._term = 0

    def stop(self) -> None:
        """No write begins after this call."""
        self._stop.set()

    def reload(self, request: Mapping[str, str] = {}) -> None:
        """Read agent.toml again soon. A request can name something `old` and what is its `new`."""
        self._reload = request or self._reload or {}

    async def run(self) -> None:
        """Until `stop`."""
        async with AsyncExitStack() as stack:
            stack.enter_context(lock_data_dir(self.config))
            self._first_start = not status_file.has_run(self.config.data_dir)
            self._files = Worker("files")
            stack.callback(self._files.close)
            await self._open_historian(stack)
            self.decisions = DecisionSync(
                self.config, self.historian, self._scanners, self.emit, self._emit_for
            )
            self.decisions.on_confirm = self._status_due.set
            stack.callback(self.decisions.close)
            await self.decisions.use(self.config)
            self.emit("info", "agent", f"started with {self.config.path}")
            stack.push_async_callback(self._say_goodbye)
            for work in (
                self.decisions.keep_looking,
                self.decisions.keep_fetching,
                self.decisions.keep_confirming,
            ):
                self._start_task(stack, work())
            if self.config.web is not None:
                # A login link exists only where no real plant can be reached.
                demo = self.simulator is not None
                self.console = ConsoleProcess(self.config, emit=self.emit, demo_login=demo)
                stack.push_async_callback(self.console.close)
                await self.console.start()
            stack.push_async_callback(self._close_links)
            await self._open_links(self.config)
            if self.config.standby is not None:
                self.lease = Lease(self.historian, self.config.standby.lease)
                stack.push_async_callback(self.lease.release)
                self._start_task(stack, self.lease.keep())
            stack.push_async_callback(self._stand_down)
            self._start_task(stack, self._keep_reporting())
            await self._supervise()

    def emit(self, severity: Severity, source: str, message: str) -> None:
        """Log and record an event, from any thread."""
        severity = severity if severity in _LEVELS else "warning"
        self._record(Event(self.clock.now(), severity, source, message))

    def status(self, state: str = "running") -> dict[str, Any]:
        """`time` is on the agent's clock."""
        standby = self.lease is not None and self.active is None and state == "running"
        return {
            "state": "standby" if standby else state,
            "reason": self.lease.reason if self.lease and standby else "",
            "name": self.config.agent.name,
            "time": self.clock.now(),
            "answer": self._answer,
            **describe_agent(self.recorder.status(), self.links, self.decisions, self.active),
        }

    def _emit_for(self, source: str, message: str, user: str) -> None:
        self._record(Event(self.clock.now(), "info", source, message, user))

    def _record(self, event: Event) -> None:
        self.recorder.event(event)
        self._show(event)

    def _show(self, event: Event) -> None:
        level = _LEVELS.get(event.severity, logging.ERROR)
        by = f" by {event.user}" if event.user else ""
        log.log(level, "%s%s", event.message, by, extra={"source": event.source})
        self.on_event(event)

    def _scanners(self) -> list[Scanner]:
        return self.active.scanners if self.active else []

    def _start_task(self, stack: AsyncExitStack, work: Coroutine[Any, Any, None]) -> None:
        """It never ends by itself, so its end shows a fault in sidecut and stops the agent."""
        self._tasks.append(task := asyncio.create_task(work))
        stack.push_async_callback(cancel, task)

    async def _open_historian(self, stack: AsyncExitStack) -> None:
        config = self.config
        self.historian = Historian(config.historian, config.data_dir, config.agent.name)
        stack.callback(self.historian.close)
        database = self.historian.database
        lost = database.file is not None and database.existed and not database.file.exists()
        # Scans go on without the database; the migration is then made up for when it is back.
        with suppress(HistorianDown):
            await self._files.run(database.create if lost else database.migrate)
            if config.standby is None:
                await self._files.run(partial(find_renames, self.historian, config))
        self.recorder = Recorder(
            self.historian, config.data_dir, config.historian, self.clock.now, self._show
        )
        self.recorder.start()
        stack.push_async_callback(asyncio.to_thread, self.recorder.close)
        if lost:
            self.emit(
                "error",
                "historian",
                f"the historian at {database.where} is gone, so a new one is begun without its "
                "history, lab results, models and users; restore a backup if you have one",
            )

    async def _supervise(self) -> None:
        loading: tuple[Mapping[str, str], Future[tuple[Config, bool]]] | None = None
        while not self._stop.is_set():
            await self._follow_lease()
            if (request := self._reload) is not None:
                # Loading runs plugins' code, which can hang. A further request replaces this one.
                loader, self._reload = Worker("reload"), None
                request = request or (loading[0] if loading else {})
                loading = (request, loader.submit(partial(self._load, _told(request))))
                loader.close()
            if loading is not None and loading[1].done():
                answer = await self._try_reload(loading[1], _told(loading[0]))
                self._answer, loading = {"id": loading[0].get("id", ""), **answer}, None
                self._status_due.set()
            for task in self._tasks:
                if task.done():
                    task.result()
            if self.active is not None:
                self.active.raise_crash()
            if not self.ready.is_set():
                self.ready.set()
                systemd.notify("READY=1")
            if time.monotonic() - self._notified >= _STATUS_EVERY:
                self._notified = time.monotonic()
                systemd.notify("WATCHDOG=1")
            await within(_LOOK_EVERY, self._stop.wait())
        systemd.notify("STOPPING=1")

    async def _keep_reporting(self) -> None:
        await self.ready.wait()
        while True:
            self._status_due.clear()
            await self._files.run(partial(self._exchange_files, self.status()))
            await within(_STATUS_EVERY, self._status_due.wait())

    def _exchange_files(self, status: dict[str, Any]) -> None:
        status_file.write_status(self.config.data_dir, status)
        if (request := status_file.take_request(self.config.data_dir)) is not None:
            self.reload(request)

    def _may_write_until(self) -> float:
        if self._stop.is_set():
            return -math.inf
        if self.lease is None:
            return math.inf
        return self.lease.until if self.lease.term == self._term else -math.inf

    async def _follow_lease(self) -> None:
        lease = self.lease
        if (
            lease is not None
            and self.active is not None
            and self._may_write_until() < time.monotonic()
        ):
            self.emit("warning", "agent", f"now the standby, and not writing: {lease.reason}")
            await self._stand_down()
        if self.active is None and (lease is None or lease.held):
            if lease is not None:
                self._term = lease.term
                self.emit("info", "agent", "now the active agent: it holds the lease")
            self.decisions.set_role("active")
            self.active = ActiveAgent(
                self.config,
                self.historian,
                self.recorder,
                self.decisions,
                self.clock,
                self.emit,
                may_write_until=self._may_write_until,
                sync_every=self.sync_every,
            )
            await self.active.start(self.links, first_start=self._first_start)
        elif self.active is None and lease is not None:
            self.decisions.set_role("standby" if lease.taken else "unknown")

    async def _stand_down(self) -> None:
        active, self.active = self.active, None
        self.decisions.set_role("unknown")
        if active is not None:
            lease = self.lease
            await active.stop(save=lease is None or (lease.held and lease.term == self._term))

    def _load(self, told: Mapping[str, str]) -> tuple[Config, bool]:
        """The file, if it can be put to use, and whether something in it has been renamed."""
        config = load_apart(self.config.path)
        for table in _NEED_A_RESTART:
            if getattr(config, table) != getattr(self.config, table):
                raise InputError(f"{config.path}: a change in [{table}] needs a restart")
        if not config.servers:
            raise InputError(f"{config.path} has no [servers] table")
        to_shadow = self.decisions.obey_shadow_edits(config)
        if self.active is None:
            if told:
                raise InputError("this is the standby; give the command on the active agent")
            return config, False
        try:
            renaming = bool(find_renames(self.historian, config, told))
        except HistorianDown as error:
            # A scan that starts anew needs its models and state, and would stop until they come.
            stopping = [
                scanner.config.name
                for scanner in self._scanners()
                if config.scans.get(scanner.config.name, scanner.config) != scanner.config
                and not scanner.fault
                and scanner.config.written
            ]
            if told or (stopping and not to_shadow):
                raise SidecutError(f"{error}. Reload when it is back") from None
            return config, True
        if renaming:
            # With a database that cannot be written, the renamed plugins would stop their loops.
            self.recorder.flush().result(_FLUSH_WAIT)
        return config, renaming

    async def _try_reload(
        self, loaded: "Future[tuple[Config, bool]]", told: Mapping[str, str]
    ) -> dict[str, Any]:
        try:
            config, renaming = loaded.result()
            self.decisions.check(config)
            replaced = await self._open_links(config)
        except Exception as error:
            message = f"the reload was refused, and the old settings run on: {error}"
            self.emit("error", "agent", message)
            return {"accepted": False, "message": message}
        self.config = config
        if self.console is not None:
            self.console.reconfigure(config)
        started = []
        if self.active is None:
            await self.decisions.use(config)
        else:
            started = await self.active.apply(config, self.links, renaming=renaming, told=told)
        await asyncio.gather(*(link.close() for link in replaced))
        message = f"reloaded; scans started anew: {', '.join(started) or 'none'}"
        self.emit("info", "agent", message)
        if told and self.active is not None and self.active.plugin_sync.followed is not config:
            return {"accepted": False, "message": "the past has not followed yet; see the events"}
        notes = [
            f"{n} is in shadow: {m.reason}" for n, m in self.decisions.modes.items() if m.unasked
        ]
        return {"accepted": True, "message": "\n".join([message, *notes])}

    async def _open_links(self, config: Config) -> list[Link]:
        """Open the links that are new or changed. Returns those that are no longer wanted."""
        fresh = {
            name: Link(
                name,
                server,
                data_dir=config.data_dir,
                folder=config.folder,
                on_event=partial(self._link_event, name),
                require_namespace=self.simulator,
            )
            for name, server in config.servers.items()
            if name not in self.links or server != self.config.servers[name]
        }
        replaced = [
            link for name, link in self.links.items() if name in fresh or name not in config.servers
        ]
        self.links = {name: fresh.get(name) or self.links[name] for name in config.servers}
        for link in fresh.values():
            link.start()
        patience = self.clock.patience(_CONNECT_WAIT)
        await asyncio.gather(*(link.wait_connected(patience) for link in fresh.values()))
        return replaced

    def _link_event(self, server: str, severity: str, message: str) -> None:
        self.emit(cast(Severity, severity), f"server {server}", message)

    async def _close_links(self) -> None:
        await asyncio.gather(*(link.close() for link in self.links.values()))

    async def _say_goodbye(self) -> None:
        self.emit("info", "agent", "stopped")
        status = self.status("stopped")
        await self._files.run(partial(status_file.write_status, self.config.data_dir, status))


def _told(request: Mapping[str, str]) -> dict[str, str]:
    return {request["old"]: request["new"]} if "old" in request else {}


@contextmanager
def lock_data_dir(config: Config) -> Iterator[None]:
    """Keep a second agent off the data folder."""
    lock = status_file.agent_lock(config.data_dir)
    try:
        config.data_dir.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=1)  # `sidecut status` takes it for an instant.
    except Timeout:
        raise SidecutError(
            f"another agent is already running on {config.data_dir}; stop it first, or give this "
            "one its own agent.data_dir"
        ) from None
    except OSError as error:
        raise InputError(
            f"{config.path}: agent.data_dir: {config.data_dir} cannot be used: {error.strerror}"
        ) from None
    try:
        yield
    finally:
        lock.release()

"""The life cycle of a running agent: start, active or standby, reload, stop."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager, suppress
from functools import partial
from typing import Any, cast

from filelock import Timeout

from .. import status_file
from ..config.load import load_config
from ..config.model import Config
from ..decisions.modes_and_limits import set_mode
from ..errors import InputError, SidecutError
from ..historian.errors import HistorianDown
from ..historian.recording.recorder import Recorder
from ..historian.records import Event
from ..historian.store import Historian
from ..opcua.link import Link
from ..scan.clock import Clock, RealClock
from ..sdk.plugin import Severity
from ..threads import Worker
from ..web.process.supervisor import ConsoleProcess
from . import systemd
from .active import ActiveAgent
from .lease import Lease
from .status import describe_agent

log = logging.getLogger("sidecut")
_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}
_NEED_A_RESTART = ("agent", "historian", "standby", "web")
# Real seconds.
_LOOK_EVERY = 0.1
_STATUS_EVERY = 1.0
_CONNECT_WAIT = 5.0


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
        self._reload: str | None = None
        self._answer: dict[str, Any] = {}
        self._term = 0

    def stop(self) -> None:
        """No write begins after this call."""
        self._stop.set()

    def reload(self, request: str = "") -> None:
        """Read agent.toml again soon."""
        self._reload = request

    async def run(self) -> None:
        """Until `stop`."""
        async with AsyncExitStack() as stack:
            stack.enter_context(lock_data_dir(self.config))
            self._files = Worker("files")
            stack.callback(self._files.close)
            await self._open_historian(stack)
            self.emit("info", "agent", f"started with {self.config.path}")
            stack.push_async_callback(self._say_goodbye)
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
                stack.callback(asyncio.create_task(self.lease.keep()).cancel)
            stack.push_async_callback(self._stand_down)
            await self._supervise()

    def emit(self, severity: Severity, source: str, message: str) -> None:
        """Log and record an event, from any thread."""
        severity = severity if severity in _LEVELS else "warning"
        event = Event(self.clock.now(), severity, source, message)
        self.recorder.event(event)
        self._show(event)

    def _show(self, event: Event) -> None:
        level = _LEVELS.get(event.severity, logging.ERROR)
        log.log(level, "%s", event.message, extra={"source": event.source})
        self.on_event(event)

    def status(self, state: str = "running") -> dict[str, Any]:
        return describe_agent(self, state) | {"answer": self._answer}

    async def _open_historian(self, stack: AsyncExitStack) -> None:
        config = self.config
        self.historian = Historian(config.historian, config.data_dir, config.agent.name)
        stack.callback(self.historian.close)
        # Scans go on without the database; the migration is then made up for when it is back.
        with suppress(HistorianDown):
            await self._files.run(self.historian.migrate)
        self.recorder = Recorder(
            self.historian, config.data_dir, config.historian, self.clock.now, self._show
        )
        self.recorder.start()
        stack.push_async_callback(asyncio.to_thread, self.recorder.close)

    async def _supervise(self) -> None:
        reported = -math.inf
        loading: tuple[str, Future[Config]] | None = None
        while not self._stop.is_set():
            await self._follow_lease()
            if self._reload is not None:
                # Loading runs plugins' code, which can hang. A further request replaces this one.
                loader = Worker("reload")
                loading = (self._reload, loader.submit(partial(load_config, self.config.path)))
                loader.close()
                self._reload = None
            if loading is not None and loading[1].done():
                self._answer = {"id": loading[0], **await self._try_reload(loading[1])}
                loading, reported = None, -math.inf
            if self.active is not None:
                self.active.raise_crash()
            if not self.ready.is_set():
                self.ready.set()
                systemd.notify("READY=1")
            if time.monotonic() - reported >= _STATUS_EVERY:
                reported = time.monotonic()
                systemd.notify("WATCHDOG=1")
                self._files.submit(partial(self._exchange_files, self.status()))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), _LOOK_EVERY)
        systemd.notify("STOPPING=1")

    def _exchange_files(self, status: dict[str, Any]) -> None:
        status_file.write_status(self.config.data_dir, status)
        request = status_file.take_request(self.config.data_dir)
        if request is None:
            return
        if "mode" not in request:
            self.reload(request["id"])
            return
        name, mode, user = request["plugin"], request["mode"], request["user"]
        try:
            set_mode(self.historian, self.config, name, mode, user, self.clock.now())
            self._answer = {"id": request["id"], "accepted": True, "message": ""}
        except SidecutError as error:
            self._answer = {"id": request["id"], "accepted": False, "message": str(error)}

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
            self.active = ActiveAgent(
                self.config,
                self.historian,
                self.recorder,
                self.clock,
                self.emit,
                may_write_until=self._may_write_until,
                sync_every=self.sync_every,
            )
            await self.active.apply(self.config, self.links)

    async def _stand_down(self) -> None:
        active, self.active = self.active, None
        if active is not None:
            lease = self.lease
            await active.stop(save=lease is None or (lease.held and lease.term == self._term))

    async def _try_reload(self, loaded: "Future[Config]") -> dict[str, Any]:
        try:
            config = loaded.result()
            for table in _NEED_A_RESTART:
                if getattr(config, table) != getattr(self.config, table):
                    raise InputError(f"{config.path}: a change in [{table}] needs a restart")
            if not config.servers:
                raise InputError(f"{config.path} has no [servers] table")
            replaced = await self._open_links(config)
        except Exception as error:
            message = f"the reload was refused, and the old settings run on: {error}"
            self.emit("error", "agent", message)
            return {"accepted": False, "message": message}
        self.config = config
        if self.console is not None:
            self.console.reconfigure(config)
        started = [] if self.active is None else await self.active.apply(config, self.links)
        await asyncio.gather(*(link.close() for link in replaced))
        message = f"reloaded; scans started anew: {', '.join(started) or 'none'}"
        self.emit("info", "agent", message)
        return {"accepted": True, "message": message}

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

"""The agent's connection to one OPC UA server, kept up for as long as the agent runs."""

import asyncio
import contextlib
import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..sdk.settings import format_duration
from ..tasks import cancel, within
from .batch import Batch
from .channel import Channel, explain
from .describe import NodeInfo, describe_nodes
from .errors import Lost, Refused, Unwritable
from .limits import CallLimit
from .login import Login
from .reporter import STEADY_SECONDS, Reporter
from .server_clock import ServerClock
from .session import ReadPlan, Session
from .settings import ServerSettings
from .status import Fault
from .writer import SessionWriter, WriteResult

__all__ = ["Batch", "Group", "Link", "NodeInfo", "Unwritable", "WriteResult"]

FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.25, 10.0
CHECK_SECONDS = 1.0
# Only the end of its session stops a write that the server sits on. In units of `timeout`.
_WRITE_PATIENCE = 3


class Group:
    """Nodes that one scan reads together, and those that it may write."""

    def __init__(self, nodes: Sequence[str], writable: Sequence[str]) -> None:
        self.nodes, self.writable = tuple(nodes), tuple(dict.fromkeys(writable))
        self.members = frozenset(nodes)
        self.plan: ReadPlan | None = None
        self.reading: asyncio.Task[Batch] | None = None


@dataclass(frozen=True)
class _Live:
    session: Session
    writer: SessionWriter


class Link:
    """Reads and writes never wait for a connection, and nothing is carried over to the next one.

    `on_event` gets a severity and a message. With `require_namespace`, a server that lacks that
    namespace is refused, and the server's clock is taken as it is.
    """

    def __init__(
        self,
        name: str,
        settings: ServerSettings,
        *,
        data_dir: Path,
        folder: Path,
        on_event: Callable[[str, str], None],
        require_namespace: str | None = None,
    ) -> None:
        self.name, self.settings = name, settings
        self.reason = "no attempt has finished yet"
        """Why the link is not connected; empty while it is."""
        self.session = 0
        """Rises with each new session."""
        self._required = require_namespace
        self._login = Login(name, settings, data_dir, folder)
        self._reporter = Reporter(name, on_event)
        self._reads, self._writes = CallLimit(probe=True), CallLimit()
        self._clock = ServerClock()
        self._groups: weakref.WeakSet[Group] = weakref.WeakSet()
        self._live: _Live | None = None
        self._tried = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def connected(self) -> bool:
        """Whether there is a session."""
        return self._live is not None

    @property
    def clock_offset(self) -> float:
        """Seconds by which the server's clock is ahead of ours."""
        return 0.0 if self._required else self._clock.offset

    def start(self) -> None:
        """Connect in the background, and again whenever the connection is lost."""
        if self._task is None:
            self._task = asyncio.create_task(self._keep_connected(), name=f"link {self.name}")

    async def close(self) -> None:
        """End the session. Takes two seconds at most."""
        tasks = [task for task in (self._task, *(g.reading for g in self._groups)) if task]
        self._task, self._live, self.reason = None, None, "the link is closed"
        self._tried.set()
        await cancel(*tasks)

    async def wait_connected(self, timeout: float) -> bool:
        """Wait for the first attempt to succeed or fail."""
        await within(timeout, self._tried.wait())
        return self.connected

    def group(self, nodes: Sequence[str], writable: Sequence[str] = ()) -> Group:
        """Declare what a scan reads and writes, before or after `start`. Keep the result."""
        group = Group(nodes, writable)
        self._groups.add(group)
        return group

    async def read(self, group: Group, timeout: float) -> Batch:
        """Values asked for during this call. What goes wrong shows as bad values with a reason."""
        deadline = time.monotonic() + timeout
        if self._live and group.reading and not group.reading.done():
            # Requests must not pile up on a slow server. The late answer itself is dropped.
            await asyncio.wait([group.reading], timeout=timeout)
        live = self._live
        if live is None:
            return Batch.failed(len(group.nodes), self._not_connected())
        if group.reading is None or group.reading.done():
            settled = live.writer.settled_by_reading(group.members)
            reading = group.reading = asyncio.create_task(self._fetch(live, group, timeout))
            await asyncio.wait([reading], timeout=deadline - time.monotonic())
            if reading.cancelled():
                return Batch.failed(len(group.nodes), self._not_connected())
            if reading.done():
                if not reading.result().failure:
                    live.writer.note_read(settled)
                return reading.result()
        return Batch.failed(len(group.nodes), f"server {self.name} did not answer in time")

    def fit(self, node: str, value: float, low: float, high: float) -> float:
        """The nearest value in [low, high] that the node's type holds. Raises Unwritable."""
        return self._writer().number_type(node).fit(value, low, high)

    async def write(self, items: Sequence[tuple[str, float]], timeout: float) -> list[WriteResult]:
        """Send values from `fit` now, once.

        After a new session or an unanswered write, a node that scans read takes no write until
        it has been read again, so a value worked out from an older readback is never sent.
        """
        if self._live is None:
            return [WriteResult("failed", f"not sent: {self._not_connected()}")] * len(items)
        read_back = self._being_read(node for node, _ in items)
        return await self._live.writer.write(items, timeout, read_back)

    async def describe(self, nodes: Sequence[str]) -> list[NodeInfo]:
        """Each node's existence, type, access and value. Writes nothing."""
        try:
            if self._live is not None:
                return await describe_nodes(self._live.session, nodes)
            reason = self._not_connected()
        except Exception as error:
            reason = f"server {self.name}: {explain(error)}"
        return [NodeInfo(False, reason=reason)] * len(nodes)

    def live_session(self) -> Session:
        """The present session, for browsing. Raises Lost."""
        if self._live is None:
            raise Lost(self._not_connected())
        return self._live.session

    def _being_read(self, nodes: Iterable[str]) -> set[str]:
        return {node for node in nodes if any(node in group.members for group in self._groups)}

    def _writer(self) -> SessionWriter:
        if self._live is None:
            raise Unwritable(self._not_connected())
        return self._live.writer

    def _not_connected(self) -> str:
        return f"server {self.name} is not connected: {self.reason}"

    async def _fetch(self, live: _Live, group: Group, timeout: float) -> Batch:
        session = live.session
        try:
            await _learn_types(live.writer, group.writable)
            if group.plan is None or group.plan.namespaces != session.namespaces:
                group.plan = ReadPlan(group.nodes, session)
            batch = await session.values(group.plan, timeout)
        except Lost as error:
            return Batch.failed(len(group.nodes), f"server {self.name} is not connected: {error}")
        except Exception as error:
            return Batch.failed(len(group.nodes), f"server {self.name}: {explain(error)}")
        batch.source_times -= self.clock_offset
        return batch

    async def _keep_connected(self) -> None:
        delay = FIRST_RETRY_SECONDS
        while True:
            channel, began, sizes = None, None, (self._reads.size, self._writes.size)
            try:
                channel = await self._login.open()
                live = await self._prepare(channel)
                self._live, self.reason, began = live, "", time.monotonic()
                self.session += 1
                self._tried.set()
                await self._watch(live, began)
            except Exception as error:
                age = None if began is None else time.monotonic() - began
                over = channel is not None and channel.ended.done()
                self.reason = channel.ended.result() if channel and over else explain(error)
                if isinstance(error, Refused):
                    self.reason = str(error)
                self._live = None
                self._reporter.down(self.reason, age=age, refused=isinstance(error, Refused))
                self._tried.set()
                if (age or 0.0) >= STEADY_SECONDS:
                    delay = FIRST_RETRY_SECONDS
            finally:
                self._live = None
                if channel is not None:
                    # Behind a stalled connection a farewell would only keep stale requests alive.
                    await channel.close(1.0 if channel.silence < 1.0 else 0.0)
            if self._reads.size < sizes[0] or self._writes.size < sizes[1]:
                delay = FIRST_RETRY_SECONDS
            await asyncio.sleep(delay)
            delay = min(2 * delay, LONGEST_RETRY_SECONDS)

    async def _prepare(self, channel: Channel) -> _Live:
        session = Session(channel, self.settings.timeout, self._reads, self._clock)
        reads, writes = await session.stated_limits()
        self._reads.begin_session(reads)
        self._writes.begin_session(writes)
        await session.check_server()
        if self._required and self._required not in session.namespaces:
            raise Refused(f"it is not the expected server: it has no namespace {self._required}")
        writable = {node for group in self._groups for node in group.writable}
        writer = SessionWriter(
            session, self._writes, self._being_read(writable) if self.session else set()
        )
        # One hung device must not keep the whole server's tags away; its own scan tries again.
        with contextlib.suppress(TimeoutError):
            await _learn_types(writer, sorted(writable))
        return _Live(session, writer)

    async def _watch(self, live: _Live, began: float) -> None:
        """Raises when the session is no use any more."""
        channel, timeout = live.session.channel, self.settings.timeout
        renewing = asyncio.create_task(channel.keep_renewed())
        try:
            while True:
                self._reporter.up(time.monotonic() - began)
                self._reporter.clock(self.clock_offset)
                for warning in self._login.warnings():
                    self._reporter.remind(warning)
                await asyncio.wait([channel.ended], timeout=CHECK_SECONDS)
                if live.writer.longest_wait > _WRITE_PATIENCE * timeout:
                    raise Lost("it never answered a write")
                try:
                    await live.session.check_server()
                except TimeoutError:
                    raise Lost(channel.end(f"no answer in {format_duration(timeout)}")) from None
                except Fault:
                    # A busy server is still there. If the session is gone, the channel has ended.
                    if channel.ended.done():
                        raise
        finally:
            renewing.cancel()


async def _learn_types(writer: SessionWriter, nodes: Sequence[str]) -> None:
    # A server that refuses to describe a node can still be read; the node stays unwritable.
    with contextlib.suppress(Fault, ValueError):
        await writer.learn(nodes)

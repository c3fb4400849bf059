"""Writes within one session. Each value is sent at once and one time, or not at all."""

import asyncio
import struct
import time
from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple

from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import nodeid_to_binary

from ..sdk.scan import Quality
from .datatypes import NumberType
from .describe import NodeInfo, describe_nodes
from .errors import Lost, Unwritable
from .limits import CallLimit
from .session import Session
from .status import TOO_LARGE, WRITE_IN_DOUBT, WRITE_NOT_STARTED, Fault, status_name, status_quality

# The Value attribute, no IndexRange, and a DataValue whose mask says "a value and nothing else":
# many servers refuse a write that carries a status or a timestamp.
_VALUE_ALONE = struct.pack("<IiB", AttributeIds.Value, -1, 0x01)


class WriteResult(NamedTuple):
    """With the outcome "unknown", the value may have arrived, or may still."""

    outcome: Literal["written", "failed", "unknown"]
    reason: str = ""


class _Overdue(NamedTuple):
    answer: "asyncio.Future[Any]"
    since: float


class SessionWriter:
    """Knows the writable nodes' types, and which nodes still have a write under way."""

    def __init__(self, session: Session, limit: CallLimit, unread: set[str]) -> None:
        """Nodes in `unread` take no write until they have been read in this session."""
        self._session, self._limit, self._unread = session, limit, unread
        self._nodes: dict[str, NodeInfo] = {}
        self._suspect: set[str] = set()
        self._overdue: dict[str, _Overdue] = {}

    async def learn(self, nodes: Collection[str]) -> None:
        """Look up those nodes that are new, could not be written, or refused a write."""
        wanted = [
            node
            for node in nodes
            if node not in self._nodes or node in self._suspect or self._nodes[node].write_problem
        ]
        if wanted:
            infos = await describe_nodes(self._session, wanted)
            self._nodes.update(zip(wanted, infos, strict=True))
            self._suspect.difference_update(wanted)

    def number_type(self, node: str) -> NumberType:
        """Raises Unwritable."""
        info = self._nodes.get(node)
        if info is None:
            raise Unwritable("its type is not known yet")
        if info.write_problem or info.number_type is None:
            raise Unwritable(info.write_problem)
        return info.number_type

    def settled_by_reading(self, nodes: Collection[str]) -> list[str]:
        """Those of `nodes` that a read starting now would make writable again."""
        return [node for node in self._unread if node in nodes and not self._under_way(node)]

    def note_read(self, nodes: Sequence[str]) -> None:
        """Takes what `settled_by_reading` returned, once that read has been delivered."""
        self._unread.difference_update(node for node in nodes if not self._under_way(node))

    @property
    def longest_wait(self) -> float:
        """Seconds since the oldest write that is still unanswered."""
        times = [late.since for late in self._overdue.values() if not late.answer.done()]
        return time.monotonic() - min(times) if times else 0.0

    def _under_way(self, node: str) -> bool:
        return node in self._overdue and not self._overdue[node].answer.done()

    async def write(
        self, items: Sequence[tuple[str, float]], timeout: float, read_back: Collection[str]
    ) -> list[WriteResult]:
        """Everything is sent before the first await. `read_back` are the nodes that scans read."""
        started = time.monotonic()
        results: dict[int, WriteResult] = {}
        encoded: dict[int, bytes] = {}
        for row, (node, value) in enumerate(items):
            try:
                encoded[row] = self._encode(node, value, timeout)
            except Unwritable as error:
                results[row] = WriteResult("failed", f"not sent: {error}")

        requests: list[tuple[list[int], asyncio.Future[Any]]] = []
        ready, size = list(encoded), self._limit.size
        for rows in (ready[at : at + size] for at in range(0, len(ready), size)):
            request = struct.pack("<i", len(rows)) + b"".join(encoded[row] for row in rows)
            try:
                if not time.monotonic() < started + timeout:
                    raise Unwritable("its time was up")
                sent = self._session.channel.send("Write", request, timeout, started + timeout)
                requests.append((rows, sent))
            except (Unwritable, Lost, Fault) as error:
                if isinstance(error, Fault):
                    self._limit.refused(len(rows))
                results.update(dict.fromkeys(rows, WriteResult("failed", f"not sent: {error}")))

        try:
            if requests:
                await asyncio.wait([sent for _, sent in requests], timeout=timeout)
        finally:
            for rows, sent in requests:
                for node in (items[row][0] for row in rows if not sent.done()):
                    # It can land between a read and the next write, which would then move
                    # the setpoint further than the guard allowed.
                    self._overdue[node] = _Overdue(sent, started)
                    if node in read_back:
                        self._unread.add(node)

        for rows, sent in requests:
            results.update(zip(rows, self._outcomes(sent, len(rows)), strict=True))
            self._suspect.update(items[row][0] for row in rows if results[row].outcome == "failed")
        return [results[row] for row in range(len(items))]

    def _encode(self, node: str, value: float, timeout: float) -> bytes:
        kind = self.number_type(node)
        if not kind.holds(value):
            raise Unwritable(f"its type, {kind.name}, does not hold {value!r}")
        if self._under_way(node):
            raise Unwritable("the server has not answered the previous write")
        if node in self._unread:
            raise Unwritable("it must be read again first")
        if self._session.channel.silence > max(timeout, 1.0):
            raise Unwritable("the server has stopped answering")
        variant = struct.pack(f"<B{kind.letter}", kind.id, kind.native(value))
        return bytes(nodeid_to_binary(self._session.resolve(node))) + _VALUE_ALONE + variant

    def _outcomes(self, sent: "asyncio.Future[Any]", count: int) -> list[WriteResult]:
        if not sent.done():
            return [WriteResult("unknown", "no answer in time")] * count
        try:
            body = self._session.channel.answer(sent).body
        except Lost as error:
            self._limit.unanswered(count)
            return [WriteResult("unknown", f"no answer: {error}")] * count
        except Fault as fault:
            if fault.code in TOO_LARGE:
                self._limit.refused(count)
            refused = fault.code in WRITE_NOT_STARTED
            return [WriteResult("failed" if refused else "unknown", str(fault))] * count
        if body[:4] != struct.pack("<i", count) or len(body) < 4 + 4 * count:
            self._limit.refused(count)
            return [WriteResult("unknown", "the server's answer does not fit the request")] * count
        codes = struct.unpack_from(f"<{count}I", body, 4)
        if StatusCodes.BadTooManyOperations in codes:
            self._limit.refused(count)
        else:
            self._limit.answered(count)
        return [result_of(code) for code in codes]


def result_of(code: int) -> WriteResult:
    """What the status that a server gave for one value says about it."""
    quality = status_quality(code)
    if quality == Quality.GOOD:
        return WriteResult("written", status_name(code) if code >> 16 else "")
    in_doubt = quality == Quality.UNCERTAIN or (code & 0xFFFF0000) in WRITE_IN_DOUBT
    return WriteResult("unknown" if in_doubt else "failed", status_name(code))

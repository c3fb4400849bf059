"""One session on a server: its namespaces, and reads in requests of a size that it accepts."""

import struct
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import nodeid_to_binary, struct_from_binary

from .batch import Batch
from .channel import Channel
from .decoder import Undecodable, decode_values
from .errors import Lost
from .limits import CallLimit
from .node_ids import parse_node_id
from .server_clock import ServerClock
from .status import TOO_LARGE, Fault

T = TypeVar("T")

# MaxAge 0 (no cached values) and source timestamps only.
_READ_OPTIONS = struct.pack("<dI", 0.0, ua.TimestampsToReturn.Source)
# No IndexRange and no DataEncoding.
_WHOLE_VALUE = struct.pack("<iHi", -1, 0, -1)
# In these states a server's values and writes do not reach the plant (Part 5, 12.6).
_NOT_SERVING = {1: "Failed", 2: "NoConfiguration", 3: "Suspended", 4: "Shutdown", 5: "Test"}


def read_item(node_id: Any, attribute: int = AttributeIds.Value) -> bytes:
    """An encoded ReadValueId."""
    return bytes(nodeid_to_binary(node_id)) + struct.pack("<I", attribute) + _WHOLE_VALUE


def good_value(result: Any) -> Any:
    """What a DataValue holds, or None if its status is bad."""
    bad = result.StatusCode is not None and result.StatusCode.value >> 31
    return None if bad or result.Value is None else result.Value.Value


class ReadPlan:
    """The encoded items for reading some nodes. It holds while the namespaces stay the same."""

    def __init__(self, nodes: Sequence[str], session: "Session") -> None:
        self.namespaces = session.namespaces
        self.count = len(nodes)
        self.items: list[bytes] = []
        self.unresolved: dict[int, str] = {}
        for row, node in enumerate(nodes):
            try:
                self.items.append(read_item(session.resolve(node)))
            except ValueError as error:
                self.unresolved[row] = str(error)
        self.rows = np.delete(np.arange(self.count), list(self.unresolved))


class Session:
    """Methods that ask the server raise Lost, Fault, Undecodable or TimeoutError."""

    def __init__(
        self, channel: Channel, timeout: float, reads: CallLimit, clock: ServerClock
    ) -> None:
        self.channel, self.timeout = channel, timeout
        self.namespaces: tuple[str, ...] = ()
        self._reads, self._clock = reads, clock

    async def stated_limits(self) -> tuple[int, int]:
        """The most nodes per Read and per Write, or 0 where the server does not say."""
        limits = []
        for service in ("Read", "Write"):
            name = f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}"
            try:
                (result,) = await self.attributes([read_item(ua.NodeId(getattr(ObjectIds, name)))])
                stated = good_value(result)
            except Fault:
                stated = None
            limits.append(max(stated, 0) if isinstance(stated, int) else 0)
        return limits[0], limits[1]

    async def check_server(self) -> None:
        """Keep the session alive, see that the server is running, and take up new namespaces."""
        ids = (ObjectIds.Server_ServerStatus_State, ObjectIds.Server_NamespaceArray)
        results = await self.attributes([read_item(ua.NodeId(ua.Int32(number))) for number in ids])
        state, uris = (good_value(result) for result in results)
        if isinstance(state, int) and state in _NOT_SERVING:
            raise Lost(f"its state is {_NOT_SERVING[state]}")
        if not isinstance(uris, list):
            return
        namespaces = tuple(uri or "" for uri in uris)
        if namespaces[: len(self.namespaces)] != self.namespaces:
            raise Lost("its namespaces have moved")
        if namespaces != self.namespaces:
            self.namespaces = namespaces

    def resolve(self, node: str) -> Any:
        """The node's id in this session. Raises ValueError if it has none."""
        address = parse_node_id(node)
        index = address.index_in(self.namespaces)
        if index is None:
            raise ValueError(f"the server has no namespace {address.namespace}")
        identifier: Any = address.identifier
        return ua.NodeId(identifier, ua.Int16(index))

    async def values(self, plan: ReadPlan, timeout: float) -> Batch:
        """Read values. A request that the server refuses spoils only its own nodes."""
        batch = Batch.failed(plan.count, "")
        batch.problems.update(plan.unresolved)
        done = 0
        while done < len(plan.items):
            items = plan.items[done : done + self._reads.size]
            try:
                part = await self._read(items, _decode_batch, max(timeout, self.timeout))
            except (Fault, Undecodable) as error:
                if self.channel.ended.done():
                    raise Lost(self.channel.ended.result()) from None
                part = Batch.failed(len(items), str(error))
            if part is not None:
                batch.place(plan.rows[done : done + len(items)], part)
                done += len(items)
        return batch

    async def attributes(self, items: Sequence[bytes]) -> list[Any]:
        """Read any attributes, as asyncua's DataValues."""
        results: list[Any] = []
        while len(results) < len(items):
            some = items[len(results) : len(results) + self._reads.size]
            results += await self._read(some, _decode_objects, self.timeout) or []
        return results

    async def _read(
        self, items: Sequence[bytes], decode: Callable[[bytes], tuple[T, int]], timeout: float
    ) -> T | None:
        """One Read request. None if it was too large and smaller ones are worth trying."""
        count = len(items)
        request = b"".join((_READ_OPTIONS, struct.pack("<i", count), *items))
        if self.channel.ended.done():
            raise Lost(self.channel.ended.result())
        sent = time.time()
        try:
            answer = await self.channel.call("Read", request, timeout)
            if answer.server_time is not None:
                self._clock.observe(sent, answer.server_time, time.time())
            # Some servers cut the list short, and some refuse each item instead of the request.
            if answer.body[:4] != struct.pack("<i", count):
                raise Fault(StatusCodes.BadTooManyOperations)
            result, last_status = decode(answer.body)
            if last_status == StatusCodes.BadTooManyOperations:
                raise Fault(last_status)
        except Fault as fault:
            if fault.code in TOO_LARGE and self._reads.refused(count):
                return None
            raise
        except (Lost, TimeoutError):
            self._reads.unanswered(count)
            raise
        self._reads.answered(count)
        return result


def _decode_batch(body: bytes) -> tuple[Batch, int]:
    batch = decode_values(body)
    return batch, int(batch.statuses[-1])


def _decode_objects(body: bytes) -> tuple[list[Any], int]:
    data = Buffer(body, 4)
    try:
        count = struct.unpack_from("<i", body)[0]
        results = [struct_from_binary(ua.DataValue, data) for _ in range(count)]
    except Exception as error:  # asyncua raises many kinds
        raise Undecodable(f"the server's answer cannot be decoded ({error})") from error
    status = results[-1].StatusCode
    return results, 0 if status is None else status.value

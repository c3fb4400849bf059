"""The stand-in DCS as an OPC UA server."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, cast

from asyncua import ua
from asyncua.common.node import Node
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes

from .points import NAMESPACE, Point, Refused, Value
from .security import APPLICATION_URI, Security
from .sessions import DcsInternals
from .site import UNITS, WATCHDOG_TIMEOUT, Site
from .unit import Past

_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]
_LOGGED_WRITES = 100_000


@dataclass(frozen=True)
class LoggedWrite:
    """A client's write. `status` is "Good" or the name of the refusal."""

    time: float
    name: str
    value: Any
    status: str


class StandInDcs:
    """Serves a `Site`, which describes most of the arguments. The caller owns the clock.

    Port 0 takes a free one. `extra_namespace` is added to the server's NamespaceArray, so that a
    client can tell this very server from any other. After `stop` it can be started again, on the
    same port and with the plants as they were.
    """

    def __init__(
        self,
        *,
        start: float,
        seed: int = 0,
        host: str = "127.0.0.1",
        port: int = 4840,
        extra_namespace: str | None = None,
        auto_remote: bool = False,
        security: Security | None = None,
        early_lab: bool = False,
        watchdog_timeout: float = WATCHDOG_TIMEOUT,
        units: Sequence[str] = tuple(UNITS),
    ) -> None:
        self.site = Site(
            start=start,
            seed=seed,
            auto_remote=auto_remote,
            early_lab=early_lab,
            watchdog_timeout=watchdog_timeout,
            units=units,
        )
        self.write_log: deque[LoggedWrite] = deque(maxlen=_LOGGED_WRITES)
        """The newest writes from OPC UA clients, refused or not."""
        self._table = self.site.table
        self._host, self._port = host, port
        self._extra_namespace, self._security = extra_namespace, security
        self._server: Server | None = None
        self._nodes: dict[str, ua.NodeId] = {}
        self._points: dict[ua.NodeId, Point] = {}

    @property
    def url(self) -> str:
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"opc.tcp://{host}:{self._port}"

    @property
    def time(self) -> float:
        """The simulated time."""
        return self._table.time

    def past(self) -> dict[str, Past]:
        """Each unit's past, ending at `start`. Call it before the server starts, or not at all."""
        if self._server is not None:
            raise RuntimeError("the past must be made before the server starts")
        return self.site.past()

    def read(self, name: str) -> Any:
        """A point's value, by name ("TRUTH.PENETRATION") or node id. None while it is bad."""
        return self._table.find(name).value

    async def write(self, name: str, value: Value) -> None:
        """Do from Python what a client's write does. Raises `Refused` where that would fail."""
        self._table.write(name, value)
        await self._publish()

    async def advance_to(self, time: float) -> None:
        """Step the plants to a simulated time, and serve their newest samples."""
        self.site.advance_to(time)
        await self._publish()

    async def start(self) -> None:
        """Listen. Raises OSError if the address cannot be had, or `CertificateError`."""
        if self._server is not None:
            raise RuntimeError(f"the simulator is already serving {self.url}")
        server = Server(DcsInternals(self._security, self._client_writes))
        self._secure(server)
        server.set_server_name("sidecut simulator")
        server.set_endpoint(self.url)
        server.socket_address = (self._host, self._port)
        server.application_type = ua.ApplicationType.Server
        await server.init()
        await server.set_application_uri(APPLICATION_URI)
        await self._add_nodes(server, await server.register_namespace(NAMESPACE))
        if self._extra_namespace is not None:
            await server.register_namespace(self._extra_namespace)
        await server.start()
        assert server.bserver is not None
        self._server, self._port = server, server.bserver.port
        await self._publish()

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server is not None:
            await server.stop()

    def _secure(self, server: Server) -> None:
        if self._security is None:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            server.set_identity_tokens([ua.AnonymousIdentityToken])
            return
        server.iserver.certificate, server.iserver.private_key = self._security.identity(self._host)
        server.set_security_policy(_ENCRYPTED)
        login = ua.UserNameIdentityToken if self._security.user else ua.AnonymousIdentityToken
        server.set_identity_tokens([login, ua.X509IdentityToken])

    async def _add_nodes(self, server: Server, namespace: int) -> None:
        folders: dict[tuple[str, ...], Node] = {(): server.nodes.objects}
        for point in self._table.points.values():
            for depth in range(1, len(point.folder) + 1):
                if (path := point.folder[:depth]) not in folders:
                    folders[path] = await folders[path[:-1]].add_folder(
                        _node_id("/".join(path), namespace),
                        ua.QualifiedName(path[-1], namespace),
                    )
            node_id = self._nodes[point.name] = _node_id(point.name, namespace)
            self._points[node_id] = point
            kind = ua.VariantType[point.kind]
            node = await folders[point.folder].add_variable(
                node_id, ua.QualifiedName(point.name, namespace), ua.get_default_value(kind), kind
            )
            description = ua.DataValue(ua.Variant(ua.LocalizedText(point.description)))
            await node.write_attribute(AttributeIds.Description, description)
            await node.set_writable(point.on_write is not None)
            await server.write_attribute_value(node_id, _data_value(point))

    async def _publish(self) -> None:
        if (server := self._server) is not None:
            for point in self._table.take_changed():
                await server.write_attribute_value(self._nodes[point.name], _data_value(point))

    async def _client_writes(self, items: list[ua.WriteValue]) -> list[ua.StatusCode]:
        statuses = []
        for item in items:
            point = self._points.get(item.NodeId)
            variant = item.Value.Value or ua.Variant()
            status = self._client_write(item, point, variant)
            name = item.NodeId.to_string() if point is None else point.name
            self.write_log.append(LoggedWrite(self.time, name, variant.Value, status))
            statuses.append(_status(status))
        await self._publish()
        return statuses

    def _client_write(self, item: ua.WriteValue, point: Point | None, variant: ua.Variant) -> str:
        if point is None:
            known = self._server is not None and item.NodeId in self._server.iserver.aspace
            return "BadNotWritable" if known else "BadNodeIdUnknown"
        if item.AttributeId != AttributeIds.Value or point.on_write is None:
            return "BadNotWritable"
        if item.IndexRange or not (item.Value.StatusCode or ua.StatusCode()).is_good():
            return "BadWriteNotSupported"
        if variant.VariantType.name != point.kind or variant.is_array:
            return "BadTypeMismatch"
        try:
            self._table.write(point.name, variant.Value)
        except Refused as refusal:
            return refusal.status
        return "Good"


def _node_id(name: str, namespace: int) -> ua.NodeId:
    return ua.NodeId(ua.String(name), ua.Int16(namespace))


def _status(name: str) -> ua.StatusCode:
    return ua.StatusCode(getattr(StatusCodes, name))


def _data_value(point: Point) -> ua.DataValue:
    value = point.value
    if value is None:
        variant = ua.Variant()
    elif point.kind == "DateTime":
        variant = ua.Variant(datetime.fromtimestamp(value, UTC), ua.VariantType.DateTime)
    else:
        variant = ua.Variant(value, ua.VariantType[point.kind])
    time = cast(ua.DateTime, datetime.fromtimestamp(point.time, UTC))
    return ua.DataValue(variant, _status(point.status), SourceTimestamp=time, ServerTimestamp=time)

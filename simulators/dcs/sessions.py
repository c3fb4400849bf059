"""asyncua's server, with its sessions held to a DCS's rules.

Left alone it lets `admin` in with any password, opens an unencrypted channel even when it offers
none, numbers its session tokens in sequence, and stores whatever is written.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from functools import cache
from pathlib import Path

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import (
    AddressSpace,
    AttributeValue,
    NodeData,
    NodeManagementService,
)
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.standard_address_space.standard_address_space import fill_address_space
from asyncua.server.user_managers import UserManager
from asyncua.ua.status_codes import StatusCodes

from .security import Security

Writer = Callable[[list[ua.WriteValue]], Awaitable[list[ua.StatusCode]]]


@cache
def _standard_nodes() -> AddressSpace:
    """OPC UA's own nodes. Building them takes ten times as long as copying them."""
    nodes = AddressSpace()
    fill_address_space(NodeManagementService(nodes))  # type: ignore[no-untyped-call]
    return nodes


class _Users(UserManager):
    """Nobody is an administrator, so nobody can change the address space."""

    def __init__(self, security: Security | None) -> None:
        self._security = security

    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: object = None,
    ) -> User | None:
        if (username, password) == (None, None) or (
            self._security is not None and self._security.admits_login(username, password)
        ):
            return User(role=UserRole.User, name=username)
        return None


class _Session(InternalSession):
    def __init__(self, server: "DcsInternals", name: str) -> None:
        super().__init__(server, server.aspace, server.subscription_service, name, external=True)
        self._security, self._writer = server.security, server.writer
        # The token alone lets a new connection take over a session.
        server.unregister_external_session(self)
        self.auth_token = ua.ByteStringNodeId(ua.ByteString(secrets.token_bytes(32)))
        server.register_external_session(self)

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        token = params.UserIdentityToken
        if isinstance(token, ua.UserNameIdentityToken) and not token.UserName:
            raise ServiceError(StatusCodes.BadUserAccessDenied)
        if self._security is not None:
            if not peer_certificate:
                raise ServiceError(StatusCodes.BadSecurityModeRejected)
            if not self._security.admits_client(peer_certificate):
                raise ServiceError(StatusCodes.BadCertificateUntrusted)
            # asyncua goes on to check the user's signature.
            if isinstance(
                token, ua.X509IdentityToken
            ) and not self._security.admits_user_certificate(token.CertificateData or b""):
                raise ServiceError(StatusCodes.BadUserAccessDenied)
        return super().activate_session(params, peer_certificate)

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return await self._writer(params.NodesToWrite)


class DcsInternals(InternalServer):
    """Checks each client against `security`, and hands all clients' writes to `writer`."""

    def __init__(self, security: Security | None, writer: Writer) -> None:
        super().__init__(_Users(security))
        self.security, self.writer = security, writer
        self.allow_remote_admin = False

    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        standard = await asyncio.to_thread(_standard_nodes)
        for node_id in standard.keys():  # noqa: SIM118 (it is not iterable)
            original = standard[node_id]
            node = self.aspace[node_id] = NodeData(node_id)
            node.references = list(original.references)
            for attribute, held in original.attributes.items():
                node.attributes[attribute] = AttributeValue(held.value or ua.DataValue())

    def create_session(
        self, name: str, user: User | None = None, external: bool = False
    ) -> InternalSession:
        return _Session(self, name)

    async def stop(self) -> None:
        # asyncua would wait for its clock's next tick, and leave sessions' timers running.
        if self.time_task is not None:
            self.time_task.cancel()
            await asyncio.wait([self.time_task])
            self.time_task = None
        for session in list(self._external_sessions.values()):
            await session.close_session()
        await super().stop()

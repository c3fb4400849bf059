"""One TCP connection with its secure channel. All use of asyncua's private parts is here.

asyncua does the handshakes, the chunks and the cryptography. Its `Client.connect` is not used:
that starts a supervisor which drops a session after one slow second, and requests made through it
can wait in a queue. Here a request is on the socket when `send` returns, or it is never sent.
"""

import asyncio
import contextlib
import logging
import math
import os
import socket
import struct
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.utils import Buffer
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import (
    nodeid_from_binary,
    nodeid_to_binary,
    struct_from_binary,
    struct_to_binary,
)
from asyncua.ua.uaerrors import UaStatusCodeError

from .errors import Lost
from .settings import host_and_port
from .status import SESSION_GONE, Fault

# These repeat on every attempt what the link reports once, and at DEBUG print whole requests,
# passwords included.
for _logger in ("client", "uaprotocol", "crypto", "ua"):
    logging.getLogger(f"asyncua.{_logger}").setLevel(logging.CRITICAL + 1)

# An attempt that is killed leaves its session on the server for this long.
_SESSION_SECONDS = 30.0
# The part of a channel token's lifetime after which a client renews it.
_RENEW_AT = 0.75
_LARGEST_RESPONSE = 64 << 20
_SERVICE_FAULT = ua.NodeId(ua.Int32(ObjectIds.ServiceFault_Encoding_DefaultBinary))


class Answer(NamedTuple):
    """A response after its header, and the time on the server's clock, if it gave one."""

    body: bytes
    server_time: float | None


class Ticket(NamedTuple):
    """What it takes to claim a session from another connection. Secret."""

    token: Any
    nonce: bytes | None
    logins: list[Any]
    server_certificate: bytes | None


def explain(error: BaseException) -> str:
    """An error from the network or from asyncua, in a few words."""
    if isinstance(error, UaStatusCodeError):
        return str(Fault(error.code))
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, socket.gaierror):
        return "its host name is not known"
    if isinstance(error, OSError):
        return os.strerror(error.errno).lower() if error.errno else "the connection was closed"
    return str(error)[:300] or type(error).__name__


class Channel:
    """Used for one connection only. `ended` resolves with the reason when that is over."""

    def __init__(self, url: str, timeout: float) -> None:
        self.client: Any = Client(url, timeout=timeout)
        self.client.name = self.client.description = "sidecut"
        self.client.product_uri = self.client.application_uri = "urn:sidecut"
        self.client.session_timeout = int(1000 * max(_SESSION_SECONDS, 3 * timeout))
        self.client.uaclient.pre_request_hook = None
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._address = host_and_port(url)
        self._protocol: Any = None
        self._waiting_since: float | None = None
        self._renew_at = 0.0
        self._largest_request = 0

    async def open(self) -> None:
        """Connect and open the secure channel."""
        await self.client.uaclient.connect_socket(*self._address)
        self._protocol = self.client.uaclient.protocol
        self._protocol.on_connection_lost = lambda _: self.end("the connection was closed")
        connection = self._protocol._connection
        connection._receive = self._watching(connection._receive)
        unwrap = connection.receive_from_header_and_body
        connection.receive_from_header_and_body = self._explaining(unwrap)
        terms = await self.client.uaclient.send_hello(self.client.server_url.geturl())
        # These are in the server's view (Part 6, 7.1.2.4); asyncua takes them as its own.
        limits = connection._limits
        limits.max_send_buffer = terms.ReceiveBufferSize
        limits.max_recv_buffer = max(terms.SendBufferSize, terms.ReceiveBufferSize)
        limits.max_message_size, limits.max_chunk_count = _LARGEST_RESPONSE, 0
        self._largest_request = terms.MaxMessageSize
        await self.client.open_secure_channel()
        self._note_token()

    def _explaining(self, unwrap: Callable[..., Any]) -> Callable[..., Any]:
        def unwrap_chunk(*chunk: Any) -> Any:
            try:
                return unwrap(*chunk)
            except UaStatusCodeError:
                raise
            except Exception as error:
                # asyncua hangs up, and says why only in its log.
                self.end(f"it sent a message that cannot be accepted: {explain(error)}")
                raise

        return unwrap_chunk

    def _watching(self, receive: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def receive_chunk(chunk: Any) -> Any:
            self._waiting_since = None
            # asyncua drops an aborted response without telling whoever waits for it.
            if chunk.MessageHeader.ChunkType == ua.ChunkType.Abort:
                waiting = self._protocol._callbackmap.pop(chunk.SequenceHeader.RequestId, None)
                if waiting is not None and not waiting.done():
                    waiting.set_exception(Fault(struct.unpack_from("<I", chunk.Body)[0]))
            # Nor does it expect a ServiceFault when it opens a channel, and loses the status.
            if chunk.MessageHeader.MessageType == ua.MessageType.SecureOpen:
                body = Buffer(chunk.Body)
                if nodeid_from_binary(body) == _SERVICE_FAULT:
                    struct_from_binary(ua.ResponseHeader, body).ServiceResult.check()
            return receive(chunk)

        return receive_chunk

    def _note_token(self) -> None:
        token = self._protocol._connection.security_token
        # asyncua judges a token's age by our clock, but the server stamped it by its own.
        token.CreatedAt = datetime.now(UTC)
        lifetime = token.RevisedLifetime / 1000 or 3600.0
        self._renew_at = time.monotonic() + _RENEW_AT * lifetime

    async def renew(self) -> None:
        """Change to new keys. Answers under the former ones are still taken."""
        await self.client.open_secure_channel(renew=True)
        self._protocol.revolve_security_token()
        self._note_token()

    async def keep_renewed(self) -> None:
        """Renew the channel's keys in time, until cancelled. A failure ends the channel."""
        try:
            while True:
                await asyncio.sleep(max(self._renew_at - time.monotonic(), 0.1))
                await self.renew()
        except Exception as error:
            self.end(f"the secure channel was not renewed: {explain(error)}")

    @property
    def silence(self) -> float:
        """Seconds for which a request has been out with nothing at all coming back."""
        return 0.0 if self._waiting_since is None else time.monotonic() - self._waiting_since

    def send(
        self, service: str, parameters: bytes, timeout: float, send_by: float = math.inf
    ) -> "asyncio.Future[Any]":
        """Put a request such as "Read" on the wire now, or raise Lost or Fault.

        Pass the result to `answer` when it is done. `timeout` tells the server when to give up.
        `send_by` is on `time.monotonic`.
        """
        protocol = self._protocol
        if self.ended.done() or protocol.transport is None or protocol.transport.is_closing():
            raise Lost(self.end("the connection was closed"))
        header = ua.RequestHeader()
        protocol._setup_request_header(header, min(max(timeout, 0.001), 86400))
        type_id = ua.NodeId(getattr(ObjectIds, f"{service}Request_Encoding_DefaultBinary"))
        message = b"".join((nodeid_to_binary(type_id), struct_to_binary(header), parameters))
        if 0 < self._largest_request < len(message):
            raise Fault(StatusCodes.BadRequestTooLarge)
        protocol.revolve_security_token()
        protocol._request_id = protocol._request_id % 0xFFFFFFFF + 1
        protocol._request_handle %= 0x7FFFFFFF
        chunks = protocol._connection.message_to_binary(message, request_id=protocol._request_id)
        sent: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        # Whoever sent it may have stopped waiting; asyncio would then log the error as unseen.
        sent.add_done_callback(lambda done: done.cancelled() or done.exception())
        protocol._callbackmap[protocol._request_id] = sent
        if time.monotonic() > send_by:
            # The process was paused. The chunks are numbered, so the channel cannot go on without.
            raise Lost(self.end("the agent was held up in the middle of a request"))
        protocol.transport.write(chunks)
        if self._waiting_since is None:
            self._waiting_since = time.monotonic()
        return sent

    def answer(self, sent: "asyncio.Future[Any]") -> Answer:
        """The response to a request that is done. Raises Fault or Lost."""
        error = sent.exception()
        if isinstance(error, Fault):
            raise error
        if error is not None:
            raise Lost(self.end(explain(error)))
        data: Buffer = sent.result()
        try:
            nodeid_from_binary(data)
            header = struct_from_binary(ua.ResponseHeader, data)
        except Exception:
            raise Lost(self.end("the server's answer cannot be decoded")) from None
        if header.ServiceResult.value >> 31:
            fault = Fault(header.ServiceResult.value)
            if fault.code in SESSION_GONE:
                self.end(f"the server ended the session ({fault})")
            raise fault
        stamped = 1601 < header.Timestamp.year < 9999
        return Answer(bytes(data), header.Timestamp.timestamp() if stamped else None)

    async def call(self, service: str, parameters: bytes, timeout: float) -> Answer:
        """Send and wait. Raises Fault, Lost or TimeoutError."""
        sent = self.send(service, parameters, timeout)
        await asyncio.wait([sent], timeout=timeout)
        if not sent.done():
            sent.cancel()
            raise TimeoutError
        return self.answer(sent)

    @property
    def logins(self) -> list[Any]:
        """The UserTokenPolicies of the session; the first of the right kind is used."""
        return list(self.client._policy_ids)

    @logins.setter
    def logins(self, policies: list[Any]) -> None:
        self.client._policy_ids = policies

    def ticket(self) -> Ticket | None:
        """The claim to this channel's session, if it has one."""
        client = self.client
        if not client.uaclient.has_session:
            return None
        return Ticket(
            client.uaclient.session.authentication_token,
            client._server_nonce,
            self.logins,
            client.security_policy.peer_certificate,
        )

    def adopt(self, ticket: Ticket) -> None:
        """Make the next activation claim an earlier session."""
        self.client.uaclient.session.restore_authentication_token(ticket.token)
        self.client._server_nonce, self.logins = ticket.nonce, ticket.logins
        self.client.security_policy.peer_certificate = ticket.server_certificate

    async def close(self, timeout: float) -> None:
        """Take leave in good order if the server answers in time, then end."""
        try:
            with contextlib.suppress(Exception):
                if self.ticket() is not None:
                    with contextlib.suppress(Fault):
                        await self.call("CloseSession", b"\x01", timeout)
                    self.client.uaclient.session.reset_authentication_token()
                if not self.ended.done():
                    await self.client.close_secure_channel()
                    self._protocol.transport.close()
        finally:
            self.end("the link was closed")

    def end(self, reason: str) -> str:
        """Drop the connection now. Returns the first reason that was given for that."""
        if not self.ended.done():
            self.ended.set_result(reason)
        protocol = self._protocol or self.client.uaclient.protocol
        if protocol is not None and (transport := protocol.transport) is not None:
            if not transport.is_closing():
                # After a plain close the system would go on trying to deliver a stale setpoint.
                linger = struct.pack("HH" if os.name == "nt" else "ii", 1, 0)
                with contextlib.suppress(OSError):
                    raw = transport.get_extra_info("socket")
                    raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            if not transport.is_closing() or transport.get_write_buffer_size():
                transport.abort()
        return self.ended.result()

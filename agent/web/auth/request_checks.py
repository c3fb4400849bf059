"""The checks that every request passes before a route sees it, and the headers of every answer."""

import asyncio
import json
import re
import socket
from typing import Any

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ...config.web import is_address, is_loopback
from ...sdk.loading import describe_error
from ..console import Console, Refusal

MAX_BODY = 65_536
MAX_ADDRESS = 16_384
_BODY_WAIT = 10.0
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+?)\.?)(?::[0-9]{1,5})?")
_HEADERS = {
    # Plotly writes its styles into the page, hence 'unsafe-inline' for those alone.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
        "img-src 'self' data:; connect-src 'self'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Json(JSONResponse):
    """ASCII only, so that any text can be sent, even half a surrogate pair."""

    def render(self, content: Any) -> bytes:
        return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


def error_response(status: int, message: str, headers: Any = None) -> Json:
    return Json({"error": message}, status, headers)


class RequestChecks:
    def __init__(self, app: ASGIApp, console: Console) -> None:
        self._app = app
        self._console = console
        settings = self._settings = console.settings
        self._names = {settings.host, *settings.allowed_hosts}
        if not is_loopback(settings.host):
            self._names.add(socket.gethostname().lower())
        self._last_fault = ""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        begun = False

        async def send_with_headers(message: Message) -> None:
            nonlocal begun
            if message["type"] == "http.response.start":
                begun, headers = True, MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        async def receive_again() -> Message:
            return bodies.pop() if bodies else await receive()

        try:
            self._check(scope)
            bodies = [await _read_body(receive)]
            await self._app(scope, receive_again, send_with_headers)
            return
        except Refusal as refusal:
            answer = error_response(refusal.status, str(refusal), {"Connection": "close"})
        except Exception as error:
            if (fault := describe_error(error)) != self._last_fault:
                self._last_fault = fault
                self._console.tell("fault", f"a request failed: {fault}")
            answer = error_response(500, "the console failed; the agent's events say why")
        if not begun:
            await answer(scope, receive, send_with_headers)

    def _check(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        if not self._is_ours(_name_in(host)):
            raise Refusal(400, "unknown Host; add this name to allowed_hosts under [web]")
        if len(scope["path"]) + len(scope["query_string"]) > MAX_ADDRESS:
            raise Refusal(414, f"the address is longer than the limit of {MAX_ADDRESS} bytes")
        length = headers.get("content-length", "0")
        if not length.isdecimal() or len(length) > 18 or int(length) > MAX_BODY:
            raise _too_large()
        if scope["method"] in ("GET", "HEAD"):
            return
        origin = headers.get("origin", f"//{host}").lower().partition("//")[2]
        # Browsers that do not say where a request is from are left with Origin and the CSRF token.
        site = headers.get("sec-fetch-site", "same-origin")
        proxied = _name_in(origin) in self._settings.allowed_hosts
        if site != "same-origin" or not (origin == host or proxied):
            raise Refusal(403, "a change from another site's page is refused")
        kind = headers.get("content-type", "").partition(";")[0].strip().lower()
        if (int(length) or "transfer-encoding" in headers) and kind != "application/json":
            raise Refusal(415, "send the body as JSON, with Content-Type: application/json")

    def _is_ours(self, name: str) -> bool:
        """A stranger's name can be pointed at this computer (DNS rebinding); an address cannot."""
        open_to_addresses = is_address(name) and not self._settings.local_only
        return name in self._names or is_loopback(name) or open_to_addresses


def _name_in(host: str) -> str:
    match = _HOST.fullmatch(host)
    return (match[1] or match[2]) if match else ""


async def _read_body(receive: Receive) -> Message:
    """Counted as it comes, since a chunked body does not state its length."""
    body = b""
    try:
        async with asyncio.timeout(_BODY_WAIT):
            while True:
                message = await receive()
                if message["type"] != "http.request":
                    raise Refusal(400, "the request was broken off")
                body += message.get("body", b"")
                if len(body) > MAX_BODY:
                    raise _too_large()
                if not message.get("more_body"):
                    return {"type": "http.request", "body": body}
    except TimeoutError:
        raise Refusal(408, f"the body did not arrive within {_BODY_WAIT:g} s") from None


def _too_large() -> Refusal:
    return Refusal(413, f"the body is larger than the limit of {MAX_BODY} bytes")

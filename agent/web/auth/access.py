"""Who is asking, and whether they may."""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request
from starlette.concurrency import run_in_threadpool

from ...historian.errors import HistorianDown
from ..console import Console, Refusal
from .accounts import Role, allows, digest

USERS_OUT_OF_REACH = "the historian, which holds the users, cannot be reached"
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-real-ip")


@dataclass(frozen=True)
class Caller:
    name: str
    role: str
    csrf_token: str | None = None
    """None for the bearer of a token, which no browser sends by itself."""


async def _console(request: Request) -> Console:
    console: Console = request.app.state.console
    return console


TheConsole = Annotated[Console, Depends(_console)]


def cookie_name(request: Request) -> str:
    """Browsers share cookies between ports, and one computer may run several agents."""
    return f"sidecut_{(request.scope.get('server') or ('', 0))[1]}"


def reads_without_login(request: Request, console: Console) -> bool:
    proxied = any(name in request.headers for name in _PROXY_HEADERS)
    return console.settings.local_only and not proxied


async def identify(request: Request, console: Console) -> Caller | None:
    """A change is judged by the database; reading by a copy that is a second old at most."""
    directory = console.user_cache
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    key = digest(secret.strip()) if scheme.lower() == "bearer" else None
    cookie = request.cookies.get(cookie_name(request), "")
    changing = request.method not in ("GET", "HEAD")
    if (changing and (key or cookie)) or (key and key not in directory.tokens):
        try:
            await run_in_threadpool(directory.refresh)
        except HistorianDown:
            if key in directory.tokens or console.sessions.find(cookie, directory.users):
                raise
            # A stranger is not told where the database is.
            raise Refusal(503, USERS_OUT_OF_REACH) from None
    if key is None:
        found = console.sessions.find(cookie, directory.users)
        return found and Caller(found[1].name, found[1].role, found[0].csrf_token)
    token = directory.tokens.get(key)
    user = directory.users.get(token.user) if token else None
    if user is None:
        raise Refusal(401, "this token is unknown or was revoked", _CHALLENGE)
    return Caller(user.name, user.role)


async def _reader(request: Request, console: TheConsole) -> None:
    if not reads_without_login(request, console) and await identify(request, console) is None:
        raise Refusal(401, "log in, or send a token", _CHALLENGE)


def _changer(role: Role) -> Callable[[Request, Console], Awaitable[Caller]]:
    async def check(request: Request, console: TheConsole) -> Caller:
        caller = await identify(request, console)
        if caller is None:
            raise Refusal(401, "a change needs a login or a token; see `sidecut users`", _CHALLENGE)
        shown = digest(request.headers.get("x-csrf-token", ""))
        if caller.csrf_token and not secrets.compare_digest(shown, digest(caller.csrf_token)):
            raise Refusal(403, "the header X-CSRF-Token is missing or wrong; reload the page")
        if not allows(caller.role, role):
            raise Refusal(403, f"this needs the role {role}, and {caller.name} has {caller.role}")
        return caller

    return check


READING = [Depends(_reader)]
Operator = Annotated[Caller, Depends(_changer("operator"))]
Engineer = Annotated[Caller, Depends(_changer("engineer"))]

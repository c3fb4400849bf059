"""Logging in and out."""

import math
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from ...errors import InputError
from ...historian.errors import HistorianDown
from ...historian.records import User
from ..auth.access import (
    USERS_OUT_OF_REACH,
    Caller,
    TheConsole,
    cookie_name,
    identify,
    reads_without_login,
)
from ..auth.accounts import LONGEST_PASSWORD, password_matches
from ..auth.sessions import DEMO_USER
from ..auth.throttle import FREE_TRIES, TooManyTries
from ..console import Console, Refusal
from .fields import Body, Text

router = APIRouter(prefix="/api/session")


class Login(Body):
    name: Text = ""
    """The user's name."""
    password: Annotated[str, Field(max_length=LONGEST_PASSWORD)] = ""
    """The user's password."""
    code: Text = ""
    """In place of both: the code in the demo's login link."""


@router.get("")
async def get_session(request: Request, console: TheConsole) -> Any:
    """Who the cookie or token belongs to. Needs no login."""
    return _describe(await identify(request, console), request, console)


@router.post("")
async def log_in(login: Login, request: Request, response: Response, console: TheConsole) -> Any:
    """Log in and get a cookie. Programs use a token instead."""
    address = request.client.host if request.client else ""
    if login.code:
        if not console.sessions.redeem(login.code):
            raise Refusal(401, "this login link has been used; the demo shows a new one")
        user = DEMO_USER
    elif login.name and login.password:
        user = await _check_password(login, address, console)
    else:
        raise InputError("give a name and a password")
    console.sessions.close(request.cookies.get(cookie_name(request), ""))
    cookie, session = console.sessions.open(user)
    secure = request.url.scheme == "https" or request.headers.get("origin", "")[:6] == "https:"
    response.set_cookie(
        cookie_name(request), cookie, httponly=True, samesite="strict", secure=secure
    )
    await _record(console, "info", f"logged in from {address}", user.name)
    return _describe(Caller(user.name, user.role, session.csrf_token), request, console)


@router.delete("")
async def log_out(request: Request, response: Response, console: TheConsole) -> Any:
    """End the cookie's session."""
    console.sessions.close(request.cookies.get(cookie_name(request), ""))
    response.delete_cookie(cookie_name(request), httponly=True, samesite="strict")
    return _describe(None, request, console)


async def _check_password(login: Login, address: str, console: Console) -> User:
    directory = console.user_cache
    try:
        await run_in_threadpool(directory.refresh)
    except HistorianDown:
        # The copy will do: while the database is down, a login can only look.
        if not directory.users:
            raise Refusal(503, USERS_OUT_OF_REACH) from None
    user = directory.users.get(login.name)
    stored = user.password_hash if user else None
    try:
        failures = await console.throttle.attempt(
            address, login.name, lambda: password_matches(stored, login.password)
        )
    except TooManyTries as refusal:
        wait = str(math.ceil(refusal.wait))
        raise Refusal(429, f"too many tries; wait {wait} s", {"Retry-After": wait}) from None
    if failures == FREE_TRIES:
        # An unknown name is often a password in the wrong field, so it is not recorded.
        who = user.name if user else "an unknown user"
        await _record(console, "warning", f"{failures} wrong passwords for {who} from {address}")
    if failures or user is None:
        raise Refusal(401, "wrong name or password")
    return user


async def _record(console: Console, severity: str, message: str, user: str = "") -> None:
    with suppress(HistorianDown):
        await run_in_threadpool(console.record, severity, "console", message, user)


def _describe(caller: Caller | None, request: Request, console: Console) -> dict[str, Any]:
    return {
        "user": caller and caller.name,
        "role": caller and caller.role,
        "csrf_token": caller and caller.csrf_token,
        "may_read": caller is not None or reads_without_login(request, console),
    }

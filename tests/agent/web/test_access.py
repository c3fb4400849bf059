import asyncio
import re
from dataclasses import replace
from pathlib import Path

import pytest

from sidecut.agent.historian.records import User
from sidecut.agent.web.auth import accounts
from sidecut.agent.web.auth.sessions import LIFETIME, Sessions
from sidecut.agent.web.auth.throttle import FREE_TRIES, Throttle, TooManyTries
from tests.agent.web.support import ODD, PASSWORD, bearer, open_console

SHADOW = ("/api/plugins/hold/mode", {"mode": "shadow"})
CHANGES = {
    ("post", "/api/labs"): ("operator", {"property": "density", "value": 800}),
    ("patch", "/api/labs/{id}"): ("operator", {"status": "rejected"}),
    ("put", "/api/plugins/{name}/mode"): ("operator", {"mode": "active"}),
    ("put", "/api/limits"): ("engineer", {"tag": ODD, "min": 10, "max": 90}),
    ("put", "/api/plugins/{name}/pin"): ("engineer", {"version": None}),
    ("post", "/api/plugins/{name}/models"): ("engineer", None),
}


async def routes(client):
    paths = (await client.get("/api/openapi.json")).json()["paths"]
    return {(method, path) for path, methods in paths.items() for method in methods}


async def log_in(client, name, password=PASSWORD):
    return await client.post("/api/session", json={"name": name, "password": password})


async def test_every_change_needs_its_role_and_is_recorded_with_the_user(client, monkeypatch):
    monkeypatch.setattr(client.console, "train", lambda name, user: None)
    changing = {r for r in await routes(client) if r[0] != "get" and r[1] != "/api/session"}
    assert changing == CHANGES.keys()
    events = client.console.historian.events
    for (method, path), (role, body) in CHANGES.items():
        url, before = (
            path.format(id=1, name="hold" if "mode" in path[-4:] else "sensor"),
            events.list(),
        )
        lower = accounts.ROLES[accounts.ROLES.index(role) - 1]
        for headers, status in (({}, 401), (bearer("nobody"), 401), (bearer(lower), 403)):
            answer = await client.request(method, url, json=body, headers=headers)
            assert answer.status_code == status, path
        assert events.list() == before
        assert (await client.request(method, url, json=body, headers=bearer(role))).is_success
        assert events.list()[0].user == role and events.list() != before


async def test_every_route_is_in_the_manual(client):
    manual = (Path(__file__).parents[3] / "docs/api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([A-Z]+) (\S+)`", manual, re.MULTILINE)
    assert {(method.lower(), path) for method, path in listed} == await routes(client)


@pytest.mark.parametrize(
    ("web", "headers"),
    [
        ({"host": "0.0.0.0"}, {}),
        ({"allowed_hosts": ["plant.example"]}, {"Host": "plant.example"}),
        ({}, {"X-Forwarded-For": "192.0.2.1"}),
    ],
)
async def test_reading_from_elsewhere_needs_a_login(tmp_path, web, headers):
    async with open_console(tmp_path, web=web) as client:
        client.headers.update(headers)
        for method, path in await routes(client):
            if method == "get" and path not in ("/healthz", "/api/session"):
                url = path.format(name="sensor") + ("?tag=level" if "trend" in path else "")
                assert (await client.get(url)).status_code == 401, path
                assert (await client.get(url, headers=bearer("viewer"))).status_code == 200, path
        assert (await client.get("/healthz")).json() == {"status": "ok"}
        assert (await client.get("/")).status_code == 200


async def test_a_login_needs_the_csrf_token_and_follows_changes_to_the_user(client):
    url, body = SHADOW
    users = client.console.historian.users
    assert (await log_in(client, "operator", "wrong")).status_code == 401
    answer = await log_in(client, "operator")
    assert "HttpOnly" in answer.headers["set-cookie"]
    assert "SameSite=strict" in answer.headers["set-cookie"]
    assert (await client.put(url, json=body)).status_code == 403
    client.headers["X-CSRF-Token"] = answer.json()["csrf_token"]
    assert (await client.put(url, json=body)).status_code == 200
    for foreign in (
        {"Origin": "http://127.0.0.1:9"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        assert (await client.put(url, json=body, headers=foreign)).status_code == 403
    form = {"Content-Type": "text/plain"}
    assert (await client.put(url, content='{"mode":"shadow"}', headers=form)).status_code == 415

    users.save(replace(users.get("operator"), role="viewer"))
    assert (await client.put(url, json=body)).status_code == 403
    users.save(User("operator", "operator", "another password's hash"))
    assert (await client.put(url, json=body)).status_code == 401
    users.remove_token(accounts.digest("token-engineer"))
    assert (await client.put(url, json=body, headers=bearer("engineer"))).status_code == 401


async def test_the_login_link_works_once_and_logging_out_ends_the_session(tmp_path, client):
    assert (await client.post("/api/session", json={"code": "None"})).status_code == 401
    async with open_console(tmp_path / "demo", login_code="abc") as demo:
        assert (await demo.post("/api/session", json={"code": "abc"})).json()["role"] == "engineer"
        assert (await demo.post("/api/session", json={"code": "abc"})).status_code == 401
        cookie = {"Cookie": f"sidecut_8480={demo.cookies['sidecut_8480']}"}
        assert (await demo.get("/api/session", headers=cookie)).json()["user"] == "demo"
        await demo.delete("/api/session")
        assert (await demo.get("/api/session", headers=cookie)).json()["user"] is None


async def test_host_size_and_headers(client):
    for host, status in {
        "localhost:8480": 200,
        "[::1]:8480": 200,
        "elsewhere.example": 400,
        "localhost.elsewhere.example": 400,
        "localhost@elsewhere.example": 400,
        "192.0.2.1": 400,
        "": 400,
    }.items():
        answer = await client.get("/", headers={"Host": host})
        assert answer.status_code == status, host
        assert "script-src 'self';" in answer.headers["content-security-policy"]

    sent = 0

    async def endless():
        nonlocal sent
        while True:
            sent += 1
            yield b" " * 1024

    headers = {"Content-Type": "application/json"}
    assert (await client.post("/api/labs", content=endless(), headers=headers)).status_code == 413
    assert sent == 65
    assert (await client.post("/api/labs", json="x" * 70_000)).status_code == 413
    assert (await client.get("/api/tags?search=" + "x" * 20_000)).status_code == 414
    assert (await client.get("/static/..%2Fapp.py")).status_code == 404


async def test_wrong_passwords_are_slowed_down_and_reported(client, monkeypatch):
    monkeypatch.setattr("sidecut.agent.web.api.session.password_matches", lambda *_: False)
    client.console.throttle = Throttle(lambda: 0.0)
    answers = [await log_in(client, "engineer") for _ in range(FREE_TRIES + 1)]
    assert [answer.status_code for answer in answers] == [401] * FREE_TRIES + [429]
    assert answers[-1].headers["retry-after"] == "5"
    [event] = client.console.historian.events.list()
    assert event.message == "5 wrong passwords for engineer from 127.0.0.1"


async def test_a_guesser_locks_out_nobody_else_and_gets_one_check_at_a_time():
    now, checks = 0.0, []
    throttle = Throttle(lambda: now)

    def attempt(address, name, right):
        return throttle.attempt(address, name, lambda: checks.append(name) or right)

    for number in range(FREE_TRIES):
        await attempt(f"2001:db8::{number + 1}", "ann", False)
    with pytest.raises(TooManyTries):
        await attempt("2001:db8::99", "ann", True)
    assert await attempt("192.0.2.2", "ann", True) == 0
    assert await attempt("2001:db8::1", "bob", True) == 0
    now = 5.0
    await attempt("2001:db8::1", "ann", False)
    with pytest.raises(TooManyTries) as refusal:
        await attempt("2001:db8::1", "ann", True)
    assert refusal.value.wait == 10

    checks.clear()
    flood = [attempt("192.0.2.3", f"user {number}", False) for number in range(200)]
    answers = await asyncio.gather(
        *flood, attempt("192.0.2.2", "ann", True), return_exceptions=True
    )
    assert answers[-1] == 0 and checks.index("ann") == 1 and len(checks) == 5


def test_a_session_lasts_a_shift_and_a_wall_display_stays_on():
    now = 0.0
    sessions = Sessions(None, print, lambda: now)
    users = {role: User(role, role, "hash") for role in ("viewer", "operator")}
    cookies = [sessions.open(user)[0] for user in users.values()]
    now = 0.9 * LIFETIME
    assert all(sessions.find(cookie, users) for cookie in cookies)
    now = 1.1 * LIFETIME
    assert [bool(sessions.find(cookie, users)) for cookie in cookies] == [True, False]

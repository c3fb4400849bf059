"""A console on a real SQLite historian, with awkward names, and no agent behind it."""

import json
import time
import tomllib
from contextlib import asynccontextmanager
from functools import cache

import httpx
from argon2 import PasswordHasher

from sidecut.agent import status_file
from sidecut.agent.config.load import build_config
from sidecut.agent.historian.records import Token, User
from sidecut.agent.web.app import create_app
from sidecut.agent.web.auth import accounts
from sidecut.agent.web.console import Console
from sidecut.agent.web.process.supervisor import for_console

ODD = '=cmd|<script>a/b.c "é" \\</script>'
PASSWORD = "correct horse"
CONFIG = f"""
[servers.dcs]
url = "opc.tcp://127.0.0.1:1"
security = "none"
[tags]
level = {{ server = "dcs", node = "ns=2;i=1", unit = "m" }}
{json.dumps(ODD)} = {{ server = "dcs", node = "ns=2;i=2", write = {{ min = 0, max = 100 }} }}
[labs.density]
unit = "kg/m3"
range = [700, 900]
[scans.main]
period = "10s"
[[scans.main.plugins]]
name = "sensor"
type = "soft_sensor"
inputs = ["level"]
lab = "density"
[[scans.main.plugins]]
name = "hold"
type = "pi"
cv = "level"
setpoint = 2
mv = {json.dumps(ODD)}
gain = 1
reset_time = "1h"
"""


def make_config(folder, text=CONFIG, **tables):
    return build_config({"web": {"port": 0}} | tomllib.loads(text) | tables, folder / "agent.toml")


@cache
def password_hash():
    """A hash states its own cost, so a cheap one makes every login quick."""
    return PasswordHasher(time_cost=1, memory_cost=8, parallelism=1).hash(PASSWORD)


def add_users(historian):
    """One for each role and named after it, with the token "token-ROLE"."""
    for role in accounts.ROLES:
        historian.users.save(User(role, role, password_hash()))
        historian.users.add_token(Token(accounts.digest(f"token-{role}"), role, "", 0.0))


def bearer(role):
    return {"Authorization": f"Bearer token-{role}"}


def write_status(config, *, scan=None, **changes):
    now = time.time()
    move = {"readback": 40.0, "min": 0, "max": 100, "max_move": None, "outcome": "shadow"}
    hold = {"type": "pi", "scan": "main", "mode": "shadow", "quality": "good", "reason": ""}
    hold |= {"model": None, "training": "", "moves": {ODD: move | {"reason": ""}}}
    main = {"period": 10.0, "scans": 7, "skipped": 0, "last_time": now, "duration": 0.01}
    main |= {"fault": "", "doubtful_inputs": "", "watchdog": None} | (scan or {})
    status = {
        "state": "running",
        "reason": "",
        "time": now,
        "written_at": now,
        "historian": {"ok": True, "reason": "", "spooled_bytes": 0, "lost_rows": 0},
        "links": {"dcs": {"connected": True, "reason": ""}},
        "scans": {"main": main},
        "plugins": {"hold": hold | {"outputs": {ODD: {"value": 41.0, "quality": "good"}}}},
    }
    config.data_dir.mkdir(parents=True, exist_ok=True)
    status_file.write_status(config.data_dir, status | changes)


@asynccontextmanager
async def open_console(folder, login_code=None, **tables):
    """Yields a client, which has the console as `.console`."""
    console = Console(for_console(make_config(folder, **tables)), login_code)
    add_users(console.historian)
    console.user_cache.refresh()
    write_status(console.config)
    transport = httpx.ASGITransport(create_app(console))
    try:
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1:8480") as it:
            it.console = console
            yield it
    finally:
        console.close()

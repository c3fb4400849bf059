import asyncio
import datetime
import os
import signal
import socket
import ssl
import subprocess
import sys
from contextlib import asynccontextmanager

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sidecut.agent.errors import InputError
from sidecut.agent.web.process import supervisor as process
from sidecut.agent.web.process.listening import tls_context
from sidecut.agent.web.process.supervisor import ConsoleProcess
from tests.agent.web.support import CONFIG, make_config

PLUGIN = """
from sidecut.agent.sdk import Estimator, Settings

class Mine(Estimator[Settings]):
    def step(self, scan):
        return {}
"""
PARENT = """
import asyncio, sys
from pathlib import Path
from sidecut.agent.config.load import build_config
from sidecut.agent.web.process.supervisor import ConsoleProcess

async def main():
    config = build_config({"web": {"port": 0}}, Path(sys.argv[1]) / "agent.toml")
    say = lambda *_: print(console.url, "fastapi" in sys.modules, flush=True)
    console = ConsoleProcess(config, emit=say)
    await console.start()
    await asyncio.sleep(200)

asyncio.run(main())
"""


@asynccontextmanager
async def running(config, **options):
    events = asyncio.Queue()
    console = ConsoleProcess(config, emit=lambda *event: events.put_nowait(event), **options)
    await console.start()
    try:
        yield console, events.get
    finally:
        await console.close()


def write_certificate(folder, password=None):
    key = ec.generate_private_key(ec.SECP256R1())
    name, day = x509.Name.from_rfc4514_string("CN=localhost"), datetime.timedelta(days=1)
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    lock = serialization.NoEncryption()
    if password:
        lock = serialization.BestAvailableEncryption(password)
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, lock)
    )
    return {"host": "localhost", "port": 0, "tls_certificate": "cert.pem", "tls_key": "key.pem"}


async def test_it_serves_tls_follows_a_reload_and_comes_back_after_a_kill(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_FIRST_WAIT", 0.05)
    web = write_certificate(tmp_path)
    (tmp_path / "mine.py").write_text(PLUGIN)
    more = CONFIG + '[[scans.main.plugins]]\nname = "mine"\ntype = "mine.py:Mine"\n'
    reloaded = make_config(tmp_path, more, web=web)
    (tmp_path / "mine.py").write_text("edited badly since (")
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    async with running(make_config(tmp_path, web=web), demo_login=True) as (console, next_event):
        while console.pid is None:
            await asyncio.sleep(0.01)
        if sys.platform != "win32":
            os.kill(console.pid, signal.SIGINT)  # Ctrl-C is the agent's affair, also at the start.
        assert await next_event() == ("info", "console", f"serving at {console.url}")
        link, code = console.login_link, {"code": console.login_link.partition("code=")[2]}
        options = {"verify": trust, "timeout": 90, "trust_env": False}
        async with httpx.AsyncClient(base_url=console.url, **options) as client:
            assert "Secure" in (await client.post("/api/session", json=code)).headers["set-cookie"]
            console.reconfigure(reloaded)
            while "mine" not in (await client.get("/api/status")).json()["plugins"]:
                await asyncio.sleep(0.02)
            assert (await client.get("/api/session")).json()["user"] == "demo"

            os.kill(console.pid, signal.SIGTERM)
            assert "its process ended" in (await next_event())[2]
            assert "serving" in (await next_event())[2]
            assert "mine" in (await client.get("/api/status")).json()["plugins"]
            assert (await client.post("/api/session", json=code)).status_code == 401
            assert console.login_link != link
            port = client.base_url.port
    socket.create_server(("127.0.0.1", port)).close()


async def test_a_taken_port_is_an_event_and_is_taken_over_once_free(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_FIRST_WAIT", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        config = make_config(tmp_path, web={"port": port})
        async with running(config, demo_login=True) as (demo, _):
            while demo.url is None:
                await asyncio.sleep(0.02)
            assert not demo.url.endswith(f":{port}")
        async with running(config) as (console, next_event):
            severity, _, message = await next_event()
            assert severity == "error" and f"port {port} is taken" in message
            other.close()
            while console.url is None:
                await asyncio.sleep(0.02)
            assert (console.url, console.login_link) == (f"http://127.0.0.1:{port}", None)


def test_unfit_tls_files_are_named(tmp_path):
    web = write_certificate(tmp_path, b"secret")
    for changes, cause in (
        ({}, "is encrypted"),
        ({"tls_key": "lost.pem"}, r"web\.tls_key: .*lost\.pem cannot be read"),
        ({"tls_key": "cert.pem"}, "must be a certificate and its private key"),
    ):
        with pytest.raises(InputError, match=cause):
            tls_context(make_config(tmp_path, web=web | changes).web, tmp_path)
    with pytest.raises(InputError, match="without http:// or a port"):
        make_config(tmp_path, web={"allowed_hosts": ["plant:8480"]})


def test_it_ends_when_the_agent_is_killed_and_keeps_fastapi_out_of_the_agent(tmp_path):
    command = [sys.executable, "-c", PARENT, str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=tmp_path) as agent:
        try:
            url, heavy = agent.stdout.readline().split()
            assert heavy == "False"
            assert httpx.get(f"{url}/healthz", timeout=90, trust_env=False).status_code == 503
        finally:
            agent.kill()
        # The console shares the pipe, which therefore ends only when the console has.
        assert agent.stdout.read() == ""
    with pytest.raises(httpx.ConnectError):
        httpx.get(url, trust_env=False)

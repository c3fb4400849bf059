import re
import signal
import socket
import threading
import time

import pytest
import typer
from asyncua.sync import Client

from sidecut.agent.cli.commands.simulate import PASSWORD_VARIABLE, USER_VARIABLE, simulate
from sidecut.agent.errors import InputError, SidecutError


@pytest.fixture(autouse=True)
def no_login(monkeypatch):
    monkeypatch.delenv(USER_VARIABLE, raising=False)
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_it_serves_at_the_url_it_prints_until_a_signal(monkeypatch, number):
    lines, readings, former = [], [], signal.getsignal(number)

    def use(url):
        try:
            with Client(url, timeout=60) as client:
                readings.append(client.get_node("ns=2;s=TIC101.PV").read_data_value())
        finally:
            signal.raise_signal(number)

    def echo(line):
        lines.append(line)
        if url := re.search(r"opc.tcp://127.0.0.1:\d+", line):
            threading.Thread(target=use, args=[url[0]]).start()

    monkeypatch.setattr(typer, "echo", echo)
    began = time.time()
    simulate(port=0)
    assert readings[0].Value.Value == pytest.approx(379, abs=3)
    assert began - 1 <= readings[0].SourceTimestamp.timestamp() <= time.time()
    assert lines[-1] == "Stopped."
    assert signal.getsignal(number) == former


def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(SidecutError, match=f"{port}: the port is taken.*--port"):
            simulate(port=port)


def test_an_empty_host_does_not_mean_every_interface():
    with pytest.raises(InputError, match="--host is empty"):
        simulate(port=0, host="")


def test_a_login_needs_the_secure_mode_and_both_halves(monkeypatch, tmp_path):
    monkeypatch.setenv(PASSWORD_VARIABLE, "hunter2")
    for secure, advice in [(None, "--secure"), (tmp_path, USER_VARIABLE)]:
        with pytest.raises(InputError, match=advice) as caught:
            simulate(port=0, secure=secure)
        assert "hunter2" not in str(caught.value)


def test_a_certificate_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write to the certificate folder"):
        simulate(port=0, secure=tmp_path / "file")

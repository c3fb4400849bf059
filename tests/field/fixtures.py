"""Fixtures for tests against node-opcua. Import those you need into a conftest.py."""

import atexit
import functools

import pytest

from sidecut.agent.opcua import link as link_module
from sidecut.agent.opcua.link import Link
from sidecut.agent.opcua.settings import ServerSettings
from tests.field.node_server import FieldServer, NodeProcess, missing
from tests.field.proxy import Proxy
from tests.waiting import until

PATIENCE = 60.0


@functools.cache
def _process():
    process = NodeProcess()
    atexit.register(process.close)
    return process


@functools.cache
def _shared_server(*namespaces):
    return FieldServer(_process(), namespaces)


def _clean_server(*namespaces):
    if reason := missing():
        pytest.skip(reason)
    server = _shared_server(*namespaces)
    server.ask("reset")
    return server


@pytest.fixture
def dcs():
    """A node-opcua server with no tags, sessions or faults."""
    return _clean_server()


@pytest.fixture
def other_dcs():
    """Another one, with another certificate, small buffers and its namespace at another index."""
    return _clean_server("urn:field:first", "urn:field:second")


@pytest.fixture
async def proxy(dcs):
    """In front of `dcs`."""
    proxy = Proxy(dcs.port)
    await proxy.start()
    yield proxy
    await proxy.stop()


@pytest.fixture
def quick_links(monkeypatch):
    """Links retry and check on their servers without the waits that suit a plant."""
    monkeypatch.setattr(link_module, "FIRST_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(link_module, "LONGEST_RETRY_SECONDS", 0.05)
    monkeypatch.setattr(link_module, "CHECK_SECONDS", 0.05)


@pytest.fixture
async def make_link(proxy, quick_links, tmp_path):
    """Makes started links through the proxy. Each has its events in `.events`."""
    links = []

    def make(require_namespace=None, **settings):
        events = []
        link = Link(
            "dcs",
            ServerSettings(**{"url": proxy.url, "security": "none", "timeout": "60s", **settings}),
            data_dir=tmp_path,
            folder=tmp_path,
            on_event=lambda *event: events.append(event),
            require_namespace=require_namespace,
        )
        link.events = events
        links.append(link)
        link.start()
        return link

    yield make
    proxy.resume()
    for link in links:
        await link.close()


@pytest.fixture
def connect(make_link):
    """Like `make_link`, but waits for the session."""

    async def connected(**settings):
        link = make_link(**settings)
        await link.wait_connected(PATIENCE)
        if "timeout" in settings:  # A busy machine can miss a short one.
            await until(lambda: link.connected)
        assert link.connected, link.reason
        return link

    return connected

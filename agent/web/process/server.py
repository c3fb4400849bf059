"""The console's process: uvicorn, and the line to the agent."""

import asyncio
import logging
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvicorn

from ...config.model import Config
from ..app import create_app
from ..console import Console
from .listening import tls_context

_MOST_CONNECTIONS = 500


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Every change is one transaction, so SIGTERM may simply end the process."""
        yield


def serve(config: Config, pipe: Any, listener: socket.socket, login_code: str | None) -> None:
    """Until the agent ends this process, or dies."""
    sending = threading.Lock()

    def tell(kind: str, text: str) -> None:
        with sending, suppress(OSError):
            pipe.send((kind, text))

    def follow_agent() -> None:
        try:
            while True:
                console.config = pipe.recv()
        finally:
            os._exit(0)

    # The terminal is the agent's. Faults of the console reach it as events.
    logging.disable(logging.CRITICAL)
    console = Console(config, login_code, tell)
    threading.Thread(target=follow_agent, name="agent", daemon=True).start()
    options = uvicorn.Config(
        create_app(console),
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        # Only a proxy on this computer may say whom it speaks for.
        proxy_headers=bool(console.settings.allowed_hosts),
        forwarded_allow_ips="127.0.0.1,::1",
        limit_concurrency=_MOST_CONNECTIONS,
    )
    options.load()
    options.ssl = tls_context(console.settings, config.folder)
    console.user_cache.start()
    tell("ready", "")
    asyncio.run(_Server(options).serve([listener]))

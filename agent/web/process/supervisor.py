"""Keeps the console running in a process of its own, where it cannot delay a scan."""

import asyncio
import os
import secrets
import socket
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from multiprocessing.process import BaseProcess
from typing import Any

from ...config.model import Config
from ...config.web import is_loopback
from ...errors import InputError, SidecutError
from ...events import Emit
from ...processes import spawn
from ...sdk.loading import describe_error
from ...tasks import cancel, within
from ...threads import Worker
from .listening import address, listen, tls_context

# Real seconds between two starts; the wait doubles while they keep failing.
_FIRST_WAIT = 1.0
_LONGEST_WAIT = 60.0
_STOP_WAIT = 2.0


class ConsoleProcess:
    def __init__(self, config: Config, *, emit: Emit, demo_login: bool = False) -> None:
        """With `demo_login` there is a `login_link`, and a taken port is swapped for a free one."""
        assert config.web is not None
        self.url: str | None = None
        """None while it is not listening."""
        self.pid: int | None = None
        self._config = config
        self._settings = config.web
        self._port = config.web.port
        self._emit = emit
        self._code = secrets.token_urlsafe(16) if demo_login else None
        self._trouble = ""
        self._process: BaseProcess | None = None
        self._pipe: Any = None
        self._tried = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._sender = Worker("to console")
        self._receiver = Worker("from console")

    @property
    def login_link(self) -> str | None:
        """Logs in once, as an engineer. A new link then takes its place."""
        return f"{self.url}/#/login?code={self._code}" if self.url and self._code else None

    async def start(self) -> None:
        """Takes the port, and leaves the process to start in the background. Never raises."""
        self._task = asyncio.create_task(self._keep_running())
        await within(0.5, self._tried.wait())

    def reconfigure(self, config: Config) -> None:
        """Follow a reload. Nobody is logged out."""
        self._config = config
        self._sender.submit(self._send_config)

    async def close(self) -> None:
        if self._task is not None:
            await cancel(self._task)
        self.url = None
        if (process := self._process) is not None:
            # Frees the sender, should it still be waiting for the process to read.
            process.terminate()
        await within(3 * _STOP_WAIT, self._sender.run(self._end_process))
        self._sender.close()
        self._receiver.close()

    async def _keep_running(self) -> None:
        wait = _FIRST_WAIT
        while True:
            began = time.monotonic()
            try:
                await self._run_once()
            except Exception as error:
                cause = str(error) if isinstance(error, SidecutError) else describe_error(error)
                if cause != self._trouble:
                    self._trouble = cause
                    self._emit("error", "console", f"not running, and will be tried again: {cause}")
            self.url = None
            self._tried.set()
            wait = _FIRST_WAIT if time.monotonic() - began > _LONGEST_WAIT else wait
            await asyncio.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT)

    async def _run_once(self) -> None:
        listener = await self._sender.run(self._listen)
        self.url = address(self._settings, self._port)
        self._tried.set()
        await self._sender.run(partial(self._spawn, listener))
        try:
            while True:
                self._hear(*await self._receiver.run(self._pipe.recv))
        except (EOFError, OSError):
            code = await self._sender.run(self._end_process)
            raise SidecutError(f"its process ended with status {code}") from None
        except SidecutError:
            await self._sender.run(self._end_process)
            raise

    def _hear(self, kind: str, text: str) -> None:
        if kind == "failed":
            raise SidecutError(text)
        if kind == "login code":
            self._code = text
        elif kind == "ready":
            self._trouble = ""
            self._emit("info", "console", f"serving at {self.url}")
            if not (is_loopback(self._settings.host) or self._settings.tls_certificate):
                message = "passwords cross the network unencrypted; set web.tls_certificate"
                self._emit("warning", "console", message)
        else:
            self._emit("error", "console", text)

    def _listen(self) -> socket.socket:
        tls_context(self._settings, self._config.folder)
        try:
            listener = listen(self._settings.host, self._port)
        except InputError:
            if self._code is None and self._settings.port != 0:
                raise
            listener = listen(self._settings.host, 0)
        self._port = listener.getsockname()[1]
        return listener

    def _spawn(self, listener: socket.socket) -> None:
        with listener:
            process, self._pipe = spawn(_main, listener, self._code)
        self._process, self.pid = process, process.pid
        self._send_config()

    def _send_config(self) -> None:
        if self._process is not None:
            # A process that has died is noticed by the receiver.
            with suppress(OSError):
                self._pipe.send(for_console(self._config))

    def _end_process(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        process.join(_STOP_WAIT)
        process.kill()
        process.join(_STOP_WAIT)
        return process.exitcode


def for_console(config: Config) -> Config:
    """The running configuration, without the passwords of the DCS and the LIMS.

    The console never reads agent.toml or a user's plugin file to start: either may have been edited
    since the agent loaded it.
    """
    return replace(config.without_classes(), servers={}, lab_sources={})


def _main(pipe: Any, listener: socket.socket, login_code: str | None) -> None:
    try:
        config = pipe.recv()
        from .server import serve

        serve(config, pipe, listener, login_code)
    except Exception as error:
        with suppress(OSError):
            pipe.send(("failed", describe_error(error)))
    finally:
        os._exit(0)

"""`sidecut simulate`."""

import asyncio
import errno
import logging
import os
import signal
import socket
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError, SidecutError

if TYPE_CHECKING:
    from sidecut.simulators.dcs.security import Security
    from sidecut.simulators.dcs.server import StandInDcs

PASSWORD_VARIABLE = "SIDECUT_SIMULATOR_PASSWORD"
USER_VARIABLE = "SIDECUT_SIMULATOR_USER"

_TICK = 0.1  # s


def simulate(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port to listen on; 0 takes a free one.")
    ] = 4840,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    seed: Annotated[int, typer.Option(min=0, help="Seeds the noise and the disturbances.")] = 0,
    secure: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Serve only trusted clients, encrypted, with the certificates kept in DIR. "
            f"Set {USER_VARIABLE} and {PASSWORD_VARIABLE} to require a login too.",
        ),
    ] = None,
    auto_remote: Annotated[
        bool,
        typer.Option("--auto-remote", help="Put shed loops back to remote when the beat returns."),
    ] = False,
) -> None:
    """Serve the simulated plants over OPC UA, in real time, until Ctrl-C."""
    from sidecut.simulators.dcs.server import StandInDcs

    if not host.strip():
        raise InputError("--host is empty; give an address of this machine, such as 127.0.0.1")
    security = _security(secure)
    # asyncua logs a traceback for a taken port, and a line for each request that it refuses.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    dcs = StandInDcs(
        start=float(int(time.time())),
        seed=seed,
        host=host,
        port=port,
        auto_remote=auto_remote,
        security=security,
        early_lab=True,
    )
    asyncio.run(_serve(dcs, security))


def _security(folder: Path | None) -> "Security | None":
    from sidecut.simulators.dcs.security import Security

    user, password = os.environ.get(USER_VARIABLE), os.environ.get(PASSWORD_VARIABLE)
    if folder is None:
        if user or password:
            raise InputError(
                f"a login needs an encrypted channel: add --secure DIR, or unset {USER_VARIABLE} "
                f"and {PASSWORD_VARIABLE}"
            )
        return None
    try:
        return Security(folder, user, password)
    except ValueError as error:
        raise InputError(f"{error}: set {USER_VARIABLE} and {PASSWORD_VARIABLE}") from error


async def _serve(dcs: "StandInDcs", security: "Security | None") -> None:
    stopping = asyncio.Event()
    # signal.signal, as Windows has no loop.add_signal_handler. The tick below notices the flag.
    former = {
        number: signal.signal(number, lambda *_: stopping.set())
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        await _start(dcs)
        _announce(dcs, security)
        # Monotonic, so that setting the wall clock neither stalls the plants nor sheds the loops.
        offset = time.time() - time.monotonic()
        while not stopping.is_set():
            await dcs.advance_to(time.monotonic() + offset)
            await asyncio.sleep(_TICK)
    finally:
        await dcs.stop()
        for number, handler in former.items():
            signal.signal(number, handler)
    typer.echo("Stopped.")


async def _start(dcs: "StandInDcs") -> None:
    from sidecut.simulators.dcs.security import CertificateError

    try:
        await dcs.start()
    except CertificateError as error:
        raise InputError(str(error)) from error
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None)
        if number == errno.EADDRINUSE:
            raise SidecutError(
                f"cannot listen on {dcs.url}: the port is taken. Stop what is using it, or choose "
                "another with --port"
            ) from error
        if isinstance(error, socket.gaierror | ValueError) or number == errno.EADDRNOTAVAIL:
            raise InputError(
                f"cannot listen on {dcs.url}: --host must be an address of this machine"
            ) from error
        raise SidecutError(f"cannot listen on {dcs.url}: {error}") from error


def _announce(dcs: "StandInDcs", security: "Security | None") -> None:
    from sidecut.simulators.dcs.points import NAMESPACE

    typer.echo(f"Simulated plant at {dcs.url}, namespace {NAMESPACE}")
    if security is None:
        typer.echo("No security: whoever can reach this address can read and write.")
    else:
        login = "a login is required" if security.user else "no login is needed"
        typer.echo(f"Encrypted; {login}. The server's certificate is {security.certificate_file}")
        typer.echo(
            f"To admit a client, move its file from {security.rejected} to {security.trusted}"
        )
    typer.echo("Press Ctrl-C to stop.")

"""`sidecut run`."""

import asyncio
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from ..support.common import DEFAULT_CONFIG, ConfigArgument, DurationOption, duration_flag
from ..support.logs import LogFormat, start_logging

if TYPE_CHECKING:
    from ...service.agent import Agent


def run(
    path: ConfigArgument = DEFAULT_CONFIG,
    duration: DurationOption = None,
    log_format: Annotated[LogFormat, typer.Option(help="The form of log lines.")] = LogFormat.PLAIN,
) -> None:
    """Run the agent, in real time, until Ctrl-C or SIGTERM."""
    seconds = duration_flag("--duration", duration)
    stop_quietly_until_running()
    from ...config.apart import load_apart
    from ...service.agent import Agent

    config = load_apart(path)
    start_logging(log_format)
    asyncio.run(serve(Agent(config), seconds))


def stop_quietly_until_running() -> None:
    """A signal during the start, when there is nothing to save, is a clean stop too."""

    def leave() -> None:
        raise SystemExit(0)

    _on_signals(["SIGINT", "SIGTERM", "SIGBREAK"], leave)
    _on_signals(["SIGHUP"], lambda: None)


async def serve(agent: "Agent", seconds: float | None) -> None:
    """Run the agent until a signal comes, or until it has been running for `seconds`."""
    loop = asyncio.get_running_loop()
    # Not loop.add_signal_handler, which Windows lacks.
    _on_signals(
        ["SIGINT", "SIGTERM", "SIGBREAK"],
        lambda: loop.is_closed() or loop.call_soon_threadsafe(agent.stop),
    )
    _on_signals(["SIGHUP"], agent.reload)

    async def stop_later() -> None:
        await agent.ready.wait()
        if seconds is not None:
            await asyncio.sleep(seconds)
            agent.stop()

    timer = asyncio.create_task(stop_later())
    try:
        await agent.run()
    finally:
        timer.cancel()


def _on_signals(names: list[str], action: Callable[[], object]) -> None:
    for name in names:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: action())

"""`sidecut demo`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from ..support.common import DurationOption, duration_flag
from .run import stop_quietly_until_running


def demo(
    folder: Annotated[Path, typer.Option("--dir", help="Where its data go.")] = Path("demo"),
    duration: DurationOption = None,
) -> None:
    """Run the simulated plant and the agent together, faster than real time."""
    seconds = duration_flag("--duration", duration)
    stop_quietly_until_running()
    from ..demo.show import run_demo

    asyncio.run(run_demo(folder, seconds))

"""Waiting for asyncio tasks and ending them, so that a stop is never lost.

Before Python 3.12, `asyncio.wait_for` swallows a cancellation that comes just as its work ends.
The linter bans it here, but libraries still use it.
"""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any

# Longer than any task's own tidying up, such as closing an OPC UA session.
_CANCEL_AGAIN_AFTER = 3.0


async def within(seconds: float, work: Awaitable[object]) -> bool:
    """Whether the work ended in time. If it did not, it is cancelled."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await work
        return True
    return False


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """End the tasks, even one that swallows a cancellation. Their errors are dropped."""
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=_CANCEL_AGAIN_AFTER)
    await asyncio.gather(*tasks, return_exceptions=True)

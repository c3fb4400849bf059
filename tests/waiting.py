"""Waiting for a condition, on a machine that may be very busy."""

import asyncio
import inspect
import time

_SECONDS = 150


async def until(condition, timeout=_SECONDS):
    """The first true value of a function, plain or async."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if result := (await result if inspect.iscoroutine(result) else result):
            return result
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.02)


def wait_for(condition):
    """The same for a test that has no event loop of its own."""
    deadline = time.monotonic() + _SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result

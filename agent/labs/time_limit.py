"""Gives up on a call to a LIMS or a network folder that does not return."""

import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from ..errors import SidecutError
from ..sdk.settings import format_duration

T = TypeVar("T")
# Seconds between two looks at whether the caller is still wanted.
_LOOK_EVERY = 0.1


class Closed(Exception):
    """The agent stops or reloads, so nobody waits for the answer."""


class Call:
    """Work on a thread of its own, which may outlive its caller."""

    def __init__(self, work: "Callable[[Call], Any]", seconds: float) -> None:
        self.interrupt: Callable[[], None] | None = None
        """The work sets this once it has a way to be ended from another thread."""
        self.given_up = False
        self.deadline = time.monotonic() + seconds
        self.answer: Future[Any] = Future()
        threading.Thread(target=self._run, args=(work,), name="lab fetch", daemon=True).start()

    def give_up(self) -> None:
        if not self.given_up:
            self.given_up = True
            # Interrupting talks to the same server, and may hang too.
            threading.Thread(target=self._interrupt, name="lab cancel", daemon=True).start()

    def _run(self, work: "Callable[[Call], Any]") -> None:
        try:
            self.answer.set_result(work(self))
        except Exception as error:
            self.answer.set_exception(error)

    def _interrupt(self) -> None:
        with suppress(Exception):
            if self.interrupt is not None:
                self.interrupt()


# A thread cannot be killed, so each target's last call is remembered beyond a reload.
_last_calls: dict[Hashable, Call] = {}
_starting = threading.Lock()


class TimeLimit:
    """No call to a target begins while an earlier one hangs, so they cannot pile up."""

    def __init__(self, target: Hashable, seconds: float) -> None:
        self._target = target
        self._seconds = seconds
        self._closed = False

    def run(self, what: str, work: Callable[[Call], T]) -> T:
        while not self._closed:
            with _starting:
                call = _last_calls.get(self._target)
                if ours := call is None or call.answer.done():
                    call = _last_calls[self._target] = Call(work, self._seconds)
            assert call is not None
            self._wait(what, call)
            if ours:
                answer: T = call.answer.result()
                return answer
        raise Closed

    def close(self) -> None:
        self._closed = True

    def _wait(self, what: str, call: Call) -> None:
        while not wait([call.answer], _LOOK_EVERY).done:
            if self._closed:
                call.give_up()
                raise Closed
            if time.monotonic() > call.deadline:
                call.give_up()
                raise SidecutError(
                    f"{what} gave no answer within {format_duration(self._seconds)}; "
                    "if it needs longer, raise the source's timeout"
                )

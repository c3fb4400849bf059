"""Carries out the guard's decisions: audit first, then write, then audit the outcome."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..historian.records import WriteAttempt
from ..sdk import Quality
from .guard import Decision
from .tag_io import TagIO
from .writable_tag import WritableTag

# Older permits and readbacks are read again before a write.
FRESH_SECONDS = 0.25
_LONGEST_WAIT = 10.0


class ResultSink(Protocol):
    """Where a scan's results go."""

    def readings(
        self,
        time: float,
        tags: tuple[str, ...],
        values: NDArray[np.float64],
        qualities: NDArray[np.uint8],
    ) -> None: ...

    def writes(self, attempts: Sequence[WriteAttempt], /) -> "Future[None]":
        """The future ends when the rows are safe on disk."""


class AuditedWriter:
    def __init__(
        self,
        tag_io: TagIO,
        writable: Mapping[str, WritableTag],
        sink: ResultSink,
        may_write_until: Callable[[], float],
        is_active: Callable[[str], bool],
        now: Callable[[], float],
    ) -> None:
        """`may_write_until` is on `time.monotonic`, and `now` on the agent's monotonic clock."""
        self.sending = asyncio.Lock()
        """Held while a write is on its way."""
        self.interrupted = False
        """Whether the last write was held back by a stop, which is no fault of the scan."""
        self._is_active = is_active
        self._now = now
        self._tag_io = tag_io
        watched = {tag for o in writable.values() for tag in (o.readback_tag, o.permit_tag)}
        self._watched = [tag for tag in tag_io.tags if tag in watched]
        # On their own, so that a second look waits for no other tag and no other server.
        self._loops = tag_io.part(self._watched)
        self._writable = writable
        self._sink = sink
        self._may_write_until = may_write_until

    async def carry_out(
        self, scan_time: float, decisions: list[Decision], read_at: float, deadline: float
    ) -> list[WriteAttempt]:
        """The audit rows of this scan, one for each decision, with their final outcomes.

        A decision that a person overtakes becomes one to wait.
        """
        attempts = [_attempt(scan_time, decision) for decision in decisions]
        if not attempts:
            return attempts
        stored = self._sink.writes(attempts)
        wanted = {d.tag: d.value for d in decisions if d.verdict == "write"}
        if not wanted:
            return attempts

        outcomes: dict[str, tuple[str, str]] = {}
        if trouble := await _wait_for_audit(stored, deadline):
            outcomes = dict.fromkeys(wanted, ("blocked", trouble))
        elif time.monotonic() - read_at > FRESH_SECONDS:
            outcomes = await self._look_again(decisions, deadline)
        async with self.sending:
            for index, decision in enumerate(decisions):
                if decision.verdict == "write" and not self._still_allowed(decision):
                    decisions[index] = replace(decision, verdict="wait")
                    outcomes[decision.tag] = ("blocked", "its mode or limits changed in the scan")
            outcomes |= await self.send(
                {t: v for t, v in wanted.items() if t not in outcomes}, deadline
            )

        settled = []
        for index, decision in enumerate(decisions):
            if attempts[index].outcome == "unknown":
                outcome, reason = outcomes[decision.tag]
                attempts[index] = replace(
                    attempts[index],
                    outcome=outcome,
                    reason=decision.reason if outcome == "written" else reason,
                    written=decision.value if outcome in ("written", "unknown") else None,
                )
                settled.append(attempts[index])
                if outcome == "written" and decision.is_move:
                    self._writable[decision.tag].was_moved(decision.plugin, decision.value)
        self._sink.writes(settled)
        return attempts

    async def send(
        self, values: Mapping[str, float], deadline: float
    ) -> dict[str, tuple[str, str]]:
        """Write now or never. Every write of the agent passes through here."""
        if not values:
            return {}
        now, may_write_until = time.monotonic(), self._may_write_until()
        self.interrupted = now >= may_write_until
        if self.interrupted:
            reason = "the scan is being stopped, or the lease has run out"
            return dict.fromkeys(values, ("blocked", reason))
        if now >= deadline:
            return dict.fromkeys(values, ("blocked", "the result came too late for its scan"))
        try:
            timeout = min(deadline - now, may_write_until - now, _LONGEST_WAIT)
            return await self._tag_io.write(values, timeout)
        finally:
            for tag, value in values.items():
                self._writable[tag].last_write = (self._now(), value)

    def _still_allowed(self, decision: Decision) -> bool:
        """A person can go to shadow, or narrow the limits, while the audit row is being stored."""
        target = self._writable[decision.tag]
        return self._is_active(decision.plugin) and target.min <= decision.value <= target.max

    async def _look_again(
        self, decisions: Sequence[Decision], deadline: float
    ) -> dict[str, tuple[str, str]]:
        """Block the writes whose permit or readback has changed since the scan's read."""
        frame = await self._loops.read(min(max(deadline - time.monotonic(), 0) / 2, _LONGEST_WAIT))
        good = np.where(frame.qualities == Quality.GOOD, frame.values, np.nan)
        fresh = dict(zip(self._watched, good.tolist(), strict=True))
        return {
            decision.tag: ("blocked", "its permit or readback changed during the scan")
            for decision in decisions
            if decision.verdict == "write"
            and not self._writable[decision.tag].unchanged(fresh, move=decision.is_move)
        }


def _attempt(scan_time: float, decision: Decision) -> WriteAttempt:
    row = WriteAttempt(
        scan_time, decision.tag, decision.plugin, decision.requested, None, "blocked"
    )
    if decision.verdict == "write":
        # This is what stays in the audit if the agent dies before it learns the outcome.
        return replace(row, written=decision.value, outcome="unknown", reason="no answer yet")
    outcome = "shadow" if decision.verdict == "shadow" else "blocked"
    return replace(row, outcome=outcome, reason=decision.reason)


async def _wait_for_audit(stored: "Future[None]", deadline: float) -> str:
    waiter = asyncio.wrap_future(stored)
    # Not a timeout, which would cancel the storing.
    await asyncio.wait([waiter], timeout=min(deadline - time.monotonic(), _LONGEST_WAIT))
    if not waiter.done():
        waiter.add_done_callback(asyncio.Future.exception)
        return "its audit row was not on disk in time"
    error = waiter.exception()
    return f"its audit row could not be stored: {error}" if error else ""

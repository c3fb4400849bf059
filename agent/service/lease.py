"""The lease that makes one agent of a pair the active one."""

import asyncio
import os
import socket
import time
import uuid
from contextlib import suppress

from ..historian.errors import HistorianDown
from ..historian.store import Historian
from ..tasks import within
from ..threads import Worker

# The holder stops writing when this share of the lease has gone, counted from before it asked.
# The rest is the margin for a write that is on its way, and for clocks that run differently.
_TRUSTED_SHARE = 0.7
_RENEWALS = 5
# Seconds after an outage for the other agent to hand in what people decided there meanwhile.
_HAND_IN_WAIT = 2.0


class Lease:
    def __init__(self, historian: Historian, seconds: float) -> None:
        self.until = 0.0
        """On `time.monotonic`: up to then, no other agent can hold the lease."""
        self.term = 0
        """Rises whenever the lease is taken after a gap, in which another may have had it."""
        self.reason = "it has not asked for the lease yet"
        self.taken = False
        """Whether another agent was seen to hold it at the last try."""
        self._historian = historian
        self._seconds = seconds
        self._holder = f"{socket.gethostname()}:{os.getpid()}:{uuid.uuid4().hex[:8]}"
        self._worker = Worker("lease")

    @property
    def held(self) -> bool:
        return time.monotonic() < self.until

    async def keep(self) -> None:
        """Take the lease when it is free, and renew it, for ever."""
        outage = False
        while True:
            try:
                if outage and not self.held:
                    await self._worker.run(self._historian.labs.revision)
                    await asyncio.sleep(_HAND_IN_WAIT)
                outage, asked = False, time.monotonic()
                won = await self._worker.run(
                    lambda: self._historian.lease.acquire(self._holder, self._seconds)
                )
            except HistorianDown as error:
                self.reason, self.taken = f"the lease cannot be proved: {error}", False
                outage = True
            else:
                self.taken = not won
                self.term += won and not self.held
                self.until = asked + _TRUSTED_SHARE * self._seconds if won else 0.0
                self.reason = "the lease ran out" if won else "another agent holds the lease"
            await asyncio.sleep(self._seconds / _RENEWALS)

    async def release(self) -> None:
        """Let the standby take over at once. Call it only after the last write."""
        self.until = 0.0
        with suppress(HistorianDown):
            release = self._worker.run(lambda: self._historian.lease.release(self._holder))
            await within(3.0, release)
        self._worker.close()

"""Slows down the guessing of passwords, at the guesser's cost only."""

import asyncio
import ipaddress
import time
from collections import Counter
from collections.abc import Callable
from weakref import WeakValueDictionary

FREE_TRIES = 5
_FIRST_WAIT = 5.0
_LONGEST_WAIT = 900.0
_FORGET_AFTER = 86400.0
_MOST_REMEMBERED = 50_000
_MOST_FROM_ONE_PLACE = 4
_MOST_WAITING = 50


class TooManyTries(Exception):
    def __init__(self, wait: float) -> None:
        self.wait = wait


class Throttle:
    """Failures count against a name at one address, so nobody can lock a user out from elsewhere.

    Passwords are checked one at a time, with a pause as long after each wrong one: guessing gets
    half a core at most. Addresses take turns, so a flood from one delays the others little.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._failures: dict[tuple[str, str], tuple[int, float]] = {}
        self._waiting: Counter[str] = Counter()
        self._lanes: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._hashing = asyncio.Lock()

    async def attempt(self, address: str, name: str, check: Callable[[], bool]) -> int:
        """Run `check` in a thread. Returns the failures in a row, which is 0 if it passed."""
        place = _place(address)
        key = (place, name)
        self._failures_so_far(key)
        if self._waiting[place] >= _MOST_FROM_ONE_PLACE or self._waiting.total() >= _MOST_WAITING:
            raise TooManyTries(1.0)
        self._waiting[place] += 1
        try:
            async with self._lanes.setdefault(place, asyncio.Lock()), self._hashing:
                count, began = self._failures_so_far(key), time.monotonic()
                passed = await asyncio.to_thread(check)
                self._failures.pop(key, None)
                if passed:
                    return 0
                if len(self._failures) >= _MOST_REMEMBERED:
                    del self._failures[next(iter(self._failures))]
                self._failures[key] = (count + 1, self._clock())
                await asyncio.sleep(time.monotonic() - began)
                return count + 1
        finally:
            self._waiting -= Counter([place])

    def _failures_so_far(self, key: tuple[str, str]) -> int:
        """Raises TooManyTries if it is too early for another try."""
        count, last = self._failures.get(key, (0, 0.0))
        since = self._clock() - last
        if count >= FREE_TRIES:
            wait = min(_FIRST_WAIT * 2 ** min(count - FREE_TRIES, 20), _LONGEST_WAIT)
            if since < wait:
                raise TooManyTries(wait - since)
        return count if since < _FORGET_AFTER else 0


def _place(address: str) -> str:
    """One computer can have a whole /64 of IPv6 addresses."""
    try:
        parsed = ipaddress.IPv6Address(address)
    except ValueError:
        return address
    return str(parsed.ipv4_mapped or ipaddress.ip_network((int(parsed), 64), strict=False))

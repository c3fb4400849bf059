"""Rows that are still only in memory, and the promises made about them."""

import itertools
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...sdk import Quality
from .queued_rows import Lane, QueueItem, Record, Scans, encode_record, encode_scans

_MEMORY = 64_000_000
"""Bytes that may wait here when neither the spool nor the database takes them."""


class _Promise(NamedTuple):
    number: int
    """Of the last vital item that it covers."""
    made: float
    future: Future[None]


def settle(future: Future[None], error: Exception | None = None) -> None:
    """Ends a future, unless its owner has stopped waiting and cancelled it."""
    with suppress(InvalidStateError):
        if error is None:
            future.set_result(None)
        else:
            future.set_exception(error)


class MemoryQueue:
    """Thread-safe, and never waits for a disk. Items leave each lane in order."""

    def __init__(self) -> None:
        self.lost = 0
        self._lock = threading.Lock()
        self._run = uuid.uuid4().hex
        self._numbers = itertools.count(1)
        self._scans: dict[int, list[Scans]] = {}
        self._lanes: dict[Lane, deque[QueueItem]] = {lane: deque() for lane in Lane}
        self._promises: deque[_Promise] = deque()
        self._size = 0

    def add_scan(self, scan: Scans) -> None:
        with self._lock:
            if self._has_room(scan.values.nbytes, Lane.READINGS):
                self._scans.setdefault(id(scan.tags), []).append(scan)
                self._size += scan.values.nbytes
            else:
                self.lost += scan.values.size

    def add(self, lane: Lane, records: Sequence[Record], future: Future[None] | None) -> bool:
        """False if there is no room. A future, for the vital lane, ends once they are safe."""
        payloads = [encode_record(record) for record in records]
        with self._lock:
            if not self._has_room(sum(map(len, payloads)), lane):
                self.lost += len(payloads)
                return False
            for payload in payloads:
                self._append(lane, 1, payload)
            if future is not None:
                number = self._lanes[lane][-1].number
                self._promises.append(_Promise(number, time.monotonic(), future))
        return True

    def count_lost(self, rows: int) -> None:
        with self._lock:
            self.lost += rows

    def waiting(self, readings: bool = True) -> list[QueueItem]:
        """All that is here, readings first. It stays until it is called `safe`."""
        with self._lock:
            if readings:
                self._pack_scans()
            lanes = Lane if readings else (Lane.EVENTS, Lane.VITAL)
            return [item for lane in lanes for item in self._lanes[lane]]

    def safe(self, items: Sequence[QueueItem]) -> None:
        """These, the first of their lanes, are on a disk now."""
        last = {item.lane: item.number for item in items}
        kept = []
        with self._lock:
            for lane, number in last.items():
                queue = self._lanes[lane]
                while queue and queue[0].number <= number:
                    self._size -= queue.popleft().size
            while self._promises and self._promises[0].number <= last.get(Lane.VITAL, 0):
                kept.append(self._promises.popleft())
        for promise in kept:
            settle(promise.future)

    def break_promises(self, error: Exception, older_than: float = -math.inf) -> None:
        """Fails the futures that have waited so many seconds. Their rows may still be stored."""
        broken = []
        with self._lock:
            while self._promises and time.monotonic() - self._promises[0].made >= older_than:
                broken.append(self._promises.popleft())
        for promise in broken:
            settle(promise.future, error)

    def _pack_scans(self) -> None:
        groups, self._scans = self._scans, {}
        for group in groups.values():
            values = np.concatenate([scan.values for scan in group])
            qualities = np.concatenate([scan.qualities for scan in group])
            qualities[np.isnan(values) | (qualities > Quality.BAD.value)] = Quality.BAD.value
            times = np.concatenate([scan.times for scan in group])
            self._size -= values.nbytes
            payload = encode_scans(Scans(group[0].tags, times, values, qualities))
            self._append(Lane.READINGS, values.size, payload)

    def _append(self, lane: Lane, rows: int, payload: bytes) -> None:
        item = QueueItem(f"{self._run}-{lane.value}", next(self._numbers), lane, rows, payload)
        self._lanes[lane].append(item)
        self._size += item.size

    def _has_room(self, size: int, lane: Lane) -> bool:
        if self._size + size > _MEMORY:
            self._pack_scans()
        for lower in (Lane.READINGS, Lane.EVENTS)[: lane + 1]:
            queue = self._lanes[lower]
            while queue and self._size + size > _MEMORY:
                dropped = queue.popleft()
                self._size -= dropped.size
                self.lost += dropped.rows
        return self._size + size <= _MEMORY

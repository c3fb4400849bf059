"""Takes rows from the scans without ever making them wait.

    scan -> memory queue -> spool (disk) -> database

One thread fills the spool and never touches the database; another empties it. So a database that
hangs delays neither a scan nor the promise that an audit row is safe. When the spool cannot be
written, rows go from memory straight to the database.
"""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from time import monotonic
from time import time as wall_time

import numpy as np
from numpy.typing import NDArray

from ...errors import SidecutError
from ...events import OnceReporter
from ..db.columns import EARLIEST, LATEST
from ..errors import HistorianDamaged, HistorianDown, HistorianMissing, RowRefused
from ..records import Event, LabEntry, RecorderStatus, WriteAttempt
from ..settings import HistorianSettings
from ..store import Historian
from .delivery import deliver
from .memory_queue import MemoryQueue, settle
from .queued_rows import Lane, QueueItem, Record, Scans, batches
from .spool import Spool, SpoolFailed
from .wal_watch import WalWatch

_log = logging.getLogger(__name__)

_SPOOL_EVERY = 0.5
"""Seconds. A crash loses the readings of about this long."""
_DELIVER_EVERY = 0.9
_PROMISE_TIMEOUT = 1.0
"""Seconds for which a row that the spool refused may wait for the database before its future
fails."""
_QUIET = 5.0
"""Seconds without a fault before it counts as over; a nearly full disk fails on and off."""
_BATCH_BYTES = 1_000_000
_REFUSED_BYTES = 10_000_000


class Recorder:
    """Only `start` and `close` block or raise. The rest may be called from any thread.

    Its own events get their time from `now` and are also shown to `on_event`.
    """

    def __init__(
        self,
        historian: Historian,
        data_dir: Path,
        settings: HistorianSettings,
        now: Callable[[], float] = wall_time,
        on_event: Callable[[Event], None] | None = None,
    ) -> None:
        self._historian = historian
        self._now = now
        self._on_event = on_event
        self._memory = MemoryQueue()
        self._spool = Spool(
            data_dir / "spool",
            round(settings.spool_megabytes * 1e6),
            on_damage=lambda message: self._tell("error", message),
        )
        self._database_fault = self._spool_fault = self._loss_fault = ""
        self._faults_told: set[type[Exception]] = set()
        self._wal = WalWatch(historian.database)
        self._once = OnceReporter(lambda severity, _, message: self._tell(severity, message))
        self._file_fault = ""
        self._changes_told = 0
        self._changed_at = -math.inf
        self._lost_told = self._lost_seen = 0
        self._lost_at = self._spool_failed_at = self._refused_at = -math.inf
        self._lab_waits = self._lab_spooled = False
        self._flushes: deque[Future[None]] = deque()
        self._closed = self._stopped = False
        self._wake_spooler, self._wake_deliverer = threading.Event(), threading.Event()
        self._spooler = threading.Thread(target=self._keep_spooling, name="spool", daemon=True)
        self._deliverer = threading.Thread(
            target=self._keep_delivering, name="historian", daemon=True
        )

    def start(self) -> None:
        """Works while the database is down. InputError for a spool from a newer version."""
        with suppress(SpoolFailed):
            self._spool.open()
        self._spooler.start()
        self._deliverer.start()

    def close(self, timeout: float = 5.0) -> None:
        """Gives the database `timeout` seconds. The rest waits in the spool for the next start."""
        if self._closed:
            return
        if self._spooler.is_alive():
            with suppress(SidecutError, TimeoutError):
                self.flush().result(timeout)
            self._closed = True
            self._wake_spooler.set()
            self._spooler.join(timeout + 5)
            self._stopped = True
            self._wake_deliverer.set()
            self._deliverer.join(0.5)
        self._closed = True
        error = HistorianDown("the recorder is closed")
        self._memory.break_promises(error)
        for future in self._take_flushes():
            settle(future, error)
        if unsaved := sum(item.rows for item in self._memory.waiting()):
            self._memory.count_lost(unsaved)
            self._tell("error", f"{unsaved:,} rows are lost at the stop: {self._spool_fault}")
        self._spool.close()

    def readings(
        self,
        time: float,
        tags: tuple[str, ...],
        values: NDArray[np.float64],
        qualities: NDArray[np.uint8],
    ) -> None:
        """Records one scan. The arrays are copied. NaN is stored as a bad reading with no value."""
        try:
            if self._closed or not EARLIEST <= time <= LATEST:
                raise ValueError
            scan = Scans(
                tuple(tags),
                np.array([time], dtype=np.float64),
                np.array(values, dtype=np.float64).reshape(1, len(tags)),
                np.array(qualities, dtype=np.uint8).reshape(1, len(tags)),
            )
        except (ValueError, TypeError, OverflowError):
            self._memory.count_lost(len(tags))
            return
        if tags:
            self._memory.add_scan(scan)

    def event(self, event: Event) -> None:
        self._add(Lane.EVENTS, [event], None)

    def writes(self, attempts: Sequence[WriteAttempt]) -> Future[None]:
        """The future ends once the rows are safe on disk, and fails if they cannot be."""
        future: Future[None] = Future()
        if not attempts:
            settle(future)
        elif all(_is_storable([it.time], [it.requested, it.written]) for it in attempts):
            self._add(Lane.VITAL, attempts, future)
        else:
            self._memory.count_lost(len(attempts))
            settle(future, RowRefused("an audit row has a time or a number that cannot be stored"))
        return future

    def lab(self, entry: LabEntry) -> Future[None]:
        """Like `writes`, for a lab result. It ends in `historian.labs.add`."""
        future: Future[None] = Future()
        times = [entry.sampled_at, entry.reported_at]
        if _is_storable(times, [entry.value, entry.estimate]) and math.isfinite(entry.value):
            self._lab_waits = True
            self._add(Lane.VITAL, [entry], future)
        else:
            error = RowRefused(f"a result for {entry.property} has an impossible value or time")
            settle(future, error)
        return future

    def flush(self) -> Future[None]:
        """The future ends once all that was handed in is in the database; it fails if that is
        down."""
        future: Future[None] = Future()
        self._flushes.append(future)
        if self._closed:
            settle(future, HistorianDown("the recorder is closed"))
        self._wake_deliverer.set()
        return future

    def status(self) -> RecorderStatus:
        database = self._database_fault or self._file_fault or self._wal.trouble
        reason = "; ".join(filter(None, (database, self._spool_fault, self._loss_fault)))
        return RecorderStatus(
            not reason, reason, self._spool.size, self._memory.lost + self._spool.lost
        )

    def _add(self, lane: Lane, records: Sequence[Record], future: Future[None] | None) -> None:
        error: Exception | None = None
        try:
            if self._closed:
                error = HistorianDown("the recorder is closed")
            elif not self._memory.add(lane, records, future):
                error = HistorianDown(f"no room is left for rows: {self.status().reason}")
        except (ValueError, TypeError) as cause:
            self._memory.count_lost(len(records))
            error = RowRefused(f"a row cannot be stored: {cause}")
        if future is not None and error is not None:
            settle(future, error)
        elif future is not None:
            self._wake_spooler.set()

    def _tell(self, severity: str, message: str) -> None:
        event = Event(self._now(), severity, "historian", message)
        self._memory.add(Lane.EVENTS, [event], None)
        if self._on_event is None:
            _log.log(logging.INFO if severity == "info" else logging.WARNING, "%s", message)
            return
        try:
            self._on_event(event)
        except Exception:
            _log.exception("cannot show an event of the historian")

    # The spool's thread

    def _keep_spooling(self) -> None:
        spooled = woken = monotonic()
        while not self._closed:
            self._wake_spooler.wait(max(spooled + _SPOOL_EVERY - monotonic(), 0))
            self._wake_spooler.clear()
            lab_waits, self._lab_waits = self._lab_waits, False
            # A lab result is judged against the readings before it, so they go along.
            due = lab_waits or monotonic() >= spooled + _SPOOL_EVERY
            if due:
                spooled = monotonic()
                self._tell_losses()
            self._spool_waiting(readings=due)
            if lab_waits:
                self._lab_spooled = True
            if lab_waits or self._spool_fault or (due and spooled >= woken + _DELIVER_EVERY):
                woken = spooled
                self._wake_deliverer.set()
        self._tell_losses(final=True)
        self._spool_waiting(readings=True)

    def _spool_waiting(self, readings: bool) -> None:
        items = self._memory.waiting(readings)
        try:
            self._move(items)
        except Exception as error:
            if not self._spool_fault:
                self._tell(
                    "error",
                    f"{error}. Meanwhile rows wait in memory, and a setpoint is written only if "
                    "its audit row reaches the database",
                )
            self._spool_fault, self._spool_failed_at = str(error), monotonic()
            # What matters most is small, and may still fit.
            with suppress(Exception):
                self._move([item for item in items if item.lane == Lane.VITAL])
            self._memory.break_promises(HistorianDown(str(error)), _PROMISE_TIMEOUT)
            return
        if items and self._spool_fault and monotonic() > self._spool_failed_at + _QUIET:
            self._tell("info", "the spool can be written again")
            self._spool_fault = ""

    def _move(self, items: Sequence[QueueItem]) -> None:
        if items:
            self._spool.append(items)
            self._memory.safe(items)

    def _tell_losses(self, final: bool = False) -> None:
        """One alarm when losses begin, and their number when they have ended."""
        lost = self.status().lost_rows
        if lost > self._lost_seen:
            self._lost_seen, self._lost_at = lost, monotonic()
            if not self._loss_fault:
                self._loss_fault = "rows are being lost"
                cause = "they have an impossible time or value"
                if fault := self._spool_fault or self._database_fault:
                    cause = f"there is no room left for them to wait ({fault})"
                elif self._spool.lost:
                    cause = "the database is too slow and the spool is full"
                self._tell("error", f"rows are being lost: {cause}")
        quiet = monotonic() > self._lost_at + _QUIET and not self._database_fault
        if self._loss_fault and (final or quiet):
            self._tell("warning", f"{lost - self._lost_told:,} rows were lost")
            self._lost_told, self._loss_fault = lost, ""

    # The database's thread

    def _keep_delivering(self) -> None:
        while not self._stopped:
            self._wake_deliverer.clear()
            flushes = self._take_flushes()
            failure = None
            try:
                self._historian.database.prepare()
                urgent = bool(flushes or self._spool_fault)
                lab_spooled, self._lab_spooled = self._lab_spooled, False
                if urgent or lab_spooled or self._wal.allows_delivery():
                    self._deliver_all(from_memory=urgent)
                self._watch_file()
            except Exception as error:
                failure = HistorianDown(str(error) or repr(error))
                self._tell_outage(error, str(failure))
            for future in flushes:
                settle(future, failure)
            self._wake_deliverer.wait()

    def _tell_outage(self, error: Exception, reason: str) -> None:
        """Once, but a fault that needs a person is news even during an outage."""
        needs_a_person = isinstance(error, HistorianMissing | HistorianDamaged)
        news = not self._faults_told or (needs_a_person and type(error) not in self._faults_told)
        if news and not self._stopped:
            self._tell("error", f"{reason}. Scans go on, and rows wait in the spool")
        self._faults_told.add(type(error))
        self._database_fault = reason

    def _watch_file(self) -> None:
        """Tells of what has happened to an SQLite file that takes rows all the same."""
        file = self._historian.database.sqlite
        if file is None or self._stopped:
            return
        if file.changes != self._changes_told:
            self._changes_told, self._changed_at = file.changes, monotonic()
            self._tell("error", f"{file.change}. Recording goes on in the file that is there now")
        self._once.update("historian", "damage", file.damage, "", "error", kind=file.damage)
        recent = monotonic() < self._changed_at + _QUIET
        self._file_fault = file.damage or (file.change if recent else "")
        self._wal.look()
        over = f"the reader has let go, and {file.path}-wal is small again"
        self._once.update("historian", "log", self._wal.trouble, over, kind="held")

    def _deliver_all(self, from_memory: bool) -> None:
        # Taken first: whatever came before these is then in the spool, and is delivered earlier.
        in_memory = self._memory.waiting() if from_memory else []
        try:
            more = True
            while more and not self._stopped:
                items, position = self._spool.oldest(_BATCH_BYTES)
                if not items:
                    break
                more = sum(item.size for item in items) >= _BATCH_BYTES
                began = monotonic()
                self._deliver(items)
                with suppress(SpoolFailed):
                    self._spool.trim(position)
                if more:
                    self._historian.database.make_way(began)
        except SpoolFailed:
            if self._spool.holds_recent:
                raise
        for batch in batches(in_memory, _BATCH_BYTES):
            if self._stopped:
                raise HistorianDown("the recorder is closed")
            self._deliver(batch)
            self._memory.safe(batch)

    def _deliver(self, items: Sequence[QueueItem]) -> None:
        deliver(self._historian, items, self._refused)
        if self._database_fault:
            self._tell("info", "the historian is back, and gets the rows that waited for it")
            self._database_fault = ""
            file = self._historian.database.sqlite
            if file is not None and HistorianMissing in self._faults_told:
                self._changes_told = file.changes
            self._faults_told.clear()

    def _refused(self, item: QueueItem, reason: str) -> None:
        """Keeps a record that the database will never take where a person can read it."""
        self._memory.count_lost(item.rows)
        file = self._spool.folder / "refused.jsonl"
        if item.lane != Lane.READINGS:
            with suppress(OSError), file.open("ab") as refused:
                if refused.tell() < _REFUSED_BYTES:
                    refused.write(item.payload + b"\n")
        # Seldom, since the refused row may be this very event.
        if monotonic() > self._refused_at + 60:
            self._refused_at = monotonic()
            self._tell("error", f"{reason}. It is left out; all but readings are kept in {file}")

    def _take_flushes(self) -> list[Future[None]]:
        taken = []
        with suppress(IndexError):
            while True:
                taken.append(self._flushes.popleft())
        return taken


def _is_storable(times: Sequence[float], numbers: Sequence[float | None]) -> bool:
    """Checked before a promise is made, since the spool would take anything."""
    try:
        for number in numbers:
            math.isnan(number or 0.0)
        return all(EARLIEST <= time <= LATEST for time in times)
    except (TypeError, OverflowError):
        return False

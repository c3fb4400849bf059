"""Fetches lab results from a watched folder or a LIMS. Each poll is a calendar job."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sqlalchemy import NullPool, create_engine
from sqlalchemy.exc import SQLAlchemyError

from ..config.model import Config
from ..errors import InputError, SidecutError
from ..events import Emit, OnceReporter
from ..files.labs import LabRow, lab_rows, read_labs
from ..historian.store import Historian
from .from_rows import store_rows

MAX_QUERY_ROWS = 100_000
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")


class LabSource:
    """Files and LIMS rows are only read, never moved or marked: storing one twice adds nothing."""

    def __init__(
        self, name: str, config: Config, historian: Historian, now: Callable[[], float], emit: Emit
    ) -> None:
        self._name = f"lab source {name}"
        self._settings = config.lab_sources[name]
        self._config = config
        self._historian = historian
        self._now = now
        self._emit = emit
        self._once = OnceReporter(emit)
        self._seen: dict[Path, tuple[int, int]] = {}
        self._done: dict[Path, tuple[int, int]] = {}

    def poll(self) -> None:
        """Look once. A failure is an event, and is tried again at the next poll."""
        trouble = ""
        try:
            if self._settings.folder is not None:
                self._poll_folder(self._config.folder / self._settings.folder)
            else:
                self._poll_database()
        except (SidecutError, OSError) as error:
            trouble = f"no results were fetched: {error}"
        self._once.update(self._name, "poll", trouble, "results are fetched again")

    def _poll_folder(self, folder: Path) -> None:
        stamps = {
            path: (path.stat().st_mtime_ns, path.stat().st_size)
            for path in folder.iterdir()
            # "~$" marks the lock file of an open workbook.
            if path.suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$"))
            if path.is_file()
        }
        before, self._seen = self._seen, stamps
        self._done = {path: stamp for path, stamp in self._done.items() if path in stamps}
        for path in sorted(stamps, key=stamps.__getitem__):
            # A file that has changed since the last look may still be being written.
            if before.get(path) != stamps[path] or self._done.get(path) == stamps[path]:
                continue
            trouble = ""
            try:
                rows, report = read_labs(path, self._config.files, list(self._config.labs))
                self._store(rows, report.lines(), path.name, "folder")
                self._done[path] = stamps[path]
            except InputError as error:
                trouble = f"nothing was taken from {path.name}: {error}"
            self._once.update(self._name, path.name, trouble, "")

    def _poll_database(self) -> None:
        header, found = self._query()
        if found:
            labs = list(self._config.labs)
            rows, report = lab_rows(header, found, self._config.files, labs, "the query")
            self._store(rows, report.lines(), "the query", "lims")

    def _query(self) -> tuple[list[str], Sequence[Sequence[Any]]]:
        assert self._settings.url is not None and self._settings.query is not None
        try:
            engine = create_engine(self._settings.url.get_secret_value(), poolclass=NullPool)
        except ImportError as error:
            raise SidecutError(f"the driver for url is not installed: {error.name}") from None
        except (SQLAlchemyError, ValueError):
            raise SidecutError("url is not a SQLAlchemy URL of a known database") from None
        try:
            # The text goes to the driver as it is, so ":" and "%" in it need no escaping.
            with engine.connect().execution_options(no_parameters=True) as connection:
                result = connection.exec_driver_sql(self._settings.query)
                header, found = list(result.keys()), result.fetchmany(MAX_QUERY_ROWS + 1)
        except SQLAlchemyError as error:
            cause = " ".join(str(getattr(error, "orig", None) or error).split())
            password = engine.url.password
            raise SidecutError(cause.replace(password, "***") if password else cause) from None
        if len(found) > MAX_QUERY_ROWS:
            raise SidecutError(f"the query gives over {MAX_QUERY_ROWS:,} rows; add a WHERE clause")
        return header, found

    def _store(self, rows: Sequence[LabRow], skipped: list[str], origin: str, source: str) -> None:
        counts = store_rows(
            self._historian, self._config, rows, origin=origin, source=source, now=self._now()
        )
        news = +Counter({kind: count for kind, count in counts.items() if kind != "repeated"})
        if news:
            summary = ", ".join(f"{count} {kind}" for kind, count in news.items())
            self._emit("info", self._name, "; ".join([f"{origin}: {summary}", *skipped]))

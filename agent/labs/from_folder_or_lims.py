"""Fetches lab results from a watched folder or a LIMS. Each poll is a periodic job."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..config.model import Config
from ..errors import InputError, SidecutError
from ..events import Emit, OnceReporter
from ..files.formats.table import cell_text
from ..files.labs import LabRow, lab_rows, read_labs
from ..files.report import Report, listed
from ..historian.store import Historian
from .from_rows import store_rows, wrong_time
from .lims_query import run_query
from .time_limit import Call, Closed, TimeLimit

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")
_MOST_SHOWN = 3


class LabSource:
    """Files and LIMS rows are only read, never moved or marked: storing one twice adds nothing."""

    def __init__(
        self, name: str, config: Config, historian: Historian, now: Callable[[], float], emit: Emit
    ) -> None:
        self.trouble = ""
        """What the last poll could not fetch, and why."""
        self._name = f"lab source {name}"
        self._settings = settings = config.lab_sources[name]
        self._config = config
        self._historian = historian
        self._now = now
        self._emit = emit
        self._once = OnceReporter(emit)
        target = config.path, name, settings.folder, settings.url
        self._limit = TimeLimit(target, settings.timeout)
        self._seen: dict[Path, tuple[int, int]] = {}
        self._done: dict[Path, tuple[int, int]] = {}
        self._told: Counter[str] = Counter()

    def poll(self) -> None:
        """Look once. A failure is an event, and is tried again at the next poll."""
        failure = left_out = ""
        try:
            if self._settings.folder is not None:
                left_out = self._poll_folder(self._config.folder / self._settings.folder)
            else:
                left_out = self._poll_database()
        except Closed:
            return
        except (SidecutError, OSError) as error:
            failure = f"no results were fetched: {error}"
        self.trouble = failure or left_out
        self._once.update(self._name, "poll", failure, "results are fetched again")

    def close(self) -> None:
        """Gives up a poll that is under way."""
        self._limit.close()

    def _poll_folder(self, folder: Path) -> str:
        stamps = self._limit.run(f"the folder {folder}", lambda _: _stamps(folder))
        before, self._seen = self._seen, stamps
        self._done = {path: stamp for path, stamp in self._done.items() if path in stamps}
        troubles = []
        for path in sorted(stamps, key=stamps.__getitem__):
            # A file that has changed since the last look may still be being written.
            if before.get(path) != stamps[path] or self._done.get(path) == stamps[path]:
                continue
            trouble = ""
            try:
                rows, report = self._limit.run(f"the file {path}", partial(self._read, path))
                self._store(rows, report.lines(), path.name, "folder")
                self._done[path] = stamps[path]
            except InputError as error:
                trouble = f"nothing was taken from {path.name}: {error}"
                troubles.append(trouble)
            self._once.update(self._name, path.name, trouble, "")
        return _first_few(troubles)

    def _read(self, path: Path, _: Call) -> tuple[list[LabRow], Report]:
        return read_labs(path, self._config.files, list(self._config.labs))

    def _poll_database(self) -> str:
        url, query, timeout = self._settings.url, self._settings.query, self._settings.timeout
        assert url is not None and query is not None
        fetch = partial(run_query, url.get_secret_value(), query, timeout)
        header, found = self._limit.run("the LIMS", fetch)
        problems: dict[int, str] = {}
        if found:
            labs, now = list(self._config.labs), self._now()
            rows, report = lab_rows(header, found, self._config.files, labs, "the query", problems)
            problems |= {row.line: wrong for row in rows if (wrong := wrong_time(row, now))}
            rows = [row for row in rows if row.line not in problems]
            self._store(rows, report.lines(), "the query", "lims")
        return self._tell_set_aside(problems, found)

    def _tell_set_aside(self, problems: dict[int, str], found: Sequence[Sequence[Any]]) -> str:
        """A row is known by its problem, since its number changes as the query's window moves."""
        counts: Counter[str] = Counter()
        every, new = [], []
        for line, problem in sorted(problems.items()):
            cells = listed(map(cell_text, found[line - 1]))
            every.append(f"row {line} of the query ({cells}) is set aside: {problem}")
            counts[problem] += 1
            if counts[problem] > self._told[problem]:
                new.append(every[-1])
        if new:
            self._emit("warning", self._name, _first_few(new))
        elif self._told and not counts:
            self._emit("info", self._name, "no row of the query is set aside any more")
        self._told = counts
        return _first_few(every)

    def _store(self, rows: Sequence[LabRow], skipped: list[str], origin: str, source: str) -> None:
        counts = store_rows(
            self._historian, self._config, rows, origin=origin, source=source, now=self._now()
        )
        news = +Counter({kind: count for kind, count in counts.items() if kind != "repeated"})
        if news:
            summary = ", ".join(f"{count} {kind}" for kind, count in news.items())
            self._emit("info", self._name, "; ".join([f"{origin}: {summary}", *skipped]))


def _stamps(folder: Path) -> dict[Path, tuple[int, int]]:
    return {
        path: (path.stat().st_mtime_ns, path.stat().st_size)
        for path in folder.iterdir()
        # "~$" marks the lock file of an open workbook.
        if path.suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$"))
        if path.is_file()
    }


def _first_few(troubles: list[str]) -> str:
    rest = [f"and {len(troubles) - _MOST_SHOWN:,} more"] if len(troubles) > _MOST_SHOWN else []
    return "; ".join(trouble.removesuffix(".") for trouble in troubles[:_MOST_SHOWN] + rest)

"""Reads agent.toml and validates each of its tables."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..files.options import FileOptions
from ..historian.settings import HistorianSettings
from ..opcua.settings import ServerSettings
from ..sdk import Settings
from .cross_checks import References
from .document import expand, read_document, read_text
from .model import Config
from .problems import Problems, suggest
from .summary import Summary, remember
from .tables import (
    AgentSettings,
    LabSettings,
    LabSourceSettings,
    ScanSettings,
    StandbySettings,
    TagSettings,
    TrainingSettings,
)
from .web import WebSettings

SINGLE: dict[str, type[Settings]] = {
    "agent": AgentSettings,
    "historian": HistorianSettings,
    "files": FileOptions,
    "training": TrainingSettings,
    "standby": StandbySettings,
    "web": WebSettings,
}
NAMED: dict[str, type[Settings]] = {
    "servers": ServerSettings,
    "tags": TagSettings,
    "labs": LabSettings,
    "lab_sources": LabSourceSettings,
    "scans": ScanSettings,
}
_OFF_UNLESS_GIVEN = ("standby", "web")
_LIVE_ONLY = ("historian", "training", "standby", "web", "servers", "lab_sources")
# They say where the data are and how to read them.
_ALWAYS_USED = ("agent", "files", "labs")


def load_config(path: Path, *, uses: Collection[str] | None = None, replay: bool = False) -> Config:
    """The validated file, or an InputError that lists all that is wrong with it.

    `uses` are the keys that the caller depends on, each with all below it, such as "historian",
    "servers.*.url" or "scans.*.plugins[pen]"; None is all keys. In any other key an unset ${NAME}
    stays as it is written. A table that only a live agent needs, such as a server's, is None if it
    is not valid like that and nothing in it is used.

    For `replay`, the tables that only a live agent needs are passed over, with their secrets.
    """
    document = read_document(path)
    config = build_config(document, path, uses=uses, replay=replay)
    if not replay and config.data_dir.is_dir():
        remember(document, config.path, summarise(config))
    return config


def summarise(config: Config) -> Summary:
    known = config.historian and "${" not in (config.historian.url or "")
    file = config.historian.sqlite_file(config.data_dir) if known else None
    return Summary(config.agent.name, config.data_dir, file, list(config.labs))


def build_config(
    document: Mapping[str, Any],
    path: Path,
    *,
    uses: Collection[str] | None = None,
    replay: bool = False,
) -> Config:
    """Validate a document as if it had been read from `path`."""
    problems = Problems(path)
    for key in document:
        if key not in SINGLE | NAMED:
            problems.add(key, f"unknown table{suggest(key, SINGLE | NAMED)}")
    unset: dict[str, str] = {}
    given = {
        key: expand(table, key, unset)
        for key, table in document.items()
        if not (replay and key in _LIVE_ONLY)
    }
    used = ["*"] if uses is None else [*uses, *_ALWAYS_USED]
    missed = {key for key in unset if _within(key, *used)}

    def validate(model: type[Settings], table: object, key: str) -> Settings | None:
        own = {place for place in unset if _within(place, key)}
        if not own or not _within(key, *_LIVE_ONLY):
            return problems.validate(model, table, key)
        validated = Problems(path).validate(model, table, key)
        # Patterns for keys within this table need the table too.
        if validated is None and _within(key, *(".".join(it.split(".")[:2]) for it in used)):
            missed.update(own)
        return validated

    # Invalid tables stay as None, so that references to them raise no further errors.
    tables: dict[str, Any] = {}
    for key, model in SINGLE.items():
        absent = key in _OFF_UNLESS_GIVEN and key not in given
        tables[key] = None if absent else validate(model, given.get(key, {}), key)
    for key, model in NAMED.items():
        tables[key] = {
            name: validate(model, table, f"{key}.{name}")
            for name, table in _named_tables(given.get(key, {}), key, problems)
        }
    if tables["standby"] and tables["historian"] and not _is_shared(tables["historian"]):
        problems.add("standby", "a standby needs historian.url to name a PostgreSQL database")

    path = path.absolute()
    tables["scans"] = References(tables, path.parent, problems, replay=replay).link_scans()
    # A plugin or a tag is never left out, so its unset variable may be the cause of a problem.
    missed |= {key for key in unset if problems and not _within(key, *_LIVE_ONLY)}
    for key in sorted(missed):
        problems.add(key, unset[key])
    problems.raise_any()
    tables["historian"] = tables["historian"] and tables["historian"].anchored(path.parent)
    return Config(path=path, **tables)


def _is_shared(historian: HistorianSettings) -> bool:
    return historian.sqlite_file(Path()) is None


def _within(key: str, *patterns: str) -> bool:
    return any(
        re.match(re.escape(pattern).replace(r"\*", ".+") + r"($|[.\[])", key)
        for pattern in patterns
    )


def _named_tables(tables: object, key: str, problems: Problems) -> Iterator[tuple[str, object]]:
    if not isinstance(tables, dict):
        problems.add(key, f"expected tables of the form [{key}.NAME]")
        return
    for name, table in tables.items():
        if not name.strip() or not name.isprintable() or len(name) > 200:
            problems.add(key, f"a name has 1 to 200 printable characters, found {name[:60]!r}")
        elif not isinstance(table, dict):
            problems.add(f"{key}.{name}", f"expected a table of the form [{key}.NAME]")
        else:
            yield name, table


def find_data_dir(path: Path) -> Path:
    """The data folder, even of a file with errors: a running agent must stay within reach."""
    found = re.search(r"^\s*(?:agent\.)?(data_dir\s*=.*)", read_text(path), re.MULTILINE)
    try:
        table = tomllib.loads(found[1]) if found else {}
    except ValueError:
        table = {}
    return build_config({"agent": table}, path).data_dir

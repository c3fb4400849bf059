"""The newest lab results for `sidecut status`, from SQLite without loading SQLAlchemy."""

import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import sidecut.migrations

from ...config.document import read_document
from ...config.summary import Summary

_RESULTS = "FROM lab_results WHERE agent = :agent AND property = :property"
_NEWEST = (
    "SELECT value, censored, sampled_at, status, estimate, "
    f"(SELECT count(*) {_RESULTS} AND status = 'held') "
    f"{_RESULTS} ORDER BY sampled_at DESC, id DESC LIMIT 1"
)
_FIELDS = ("value", "censored", "sampled_at", "status", "estimate", "held")


def last_labs(path: Path, summary: Summary) -> dict[str, Any]:
    """Raises SidecutError if the historian cannot be used."""
    if (file := summary.sqlite_file) is not None:
        if not file.exists() and not any(summary.data_dir.glob("database-*.created")):
            return {}
        # Read only, so that closing makes no checkpoint. The historian explains any trouble.
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as plain,
        ):
            (revision,) = plain.execute("SELECT max(version_num) FROM alembic_version").fetchone()
            if any(Path(sidecut.migrations.__file__).parent.glob(f"versions/{revision}_*.py")):
                return _newest(summary, lambda names: plain.execute(_NEWEST, names))

    import sqlalchemy as sa

    from ...config.load import build_config
    from ...historian.store import Historian

    tables = {key: it for key, it in read_document(path).items() if key == "historian"}
    historian = Historian(build_config(tables, path).historian, summary.data_dir, summary.agent)
    if file is not None and not (file.exists() or historian.database.existed):
        return {}
    with closing(historian), historian.database.reading() as connection:
        return _newest(summary, lambda names: connection.execute(sa.text(_NEWEST), names))


def _newest(summary: Summary, query: Callable[[dict[str, str]], Any]) -> dict[str, Any]:
    labs = {}
    for name in summary.labs:
        for row in query({"agent": summary.agent, "property": name}):
            time = datetime.fromisoformat(f"{row[2]}Z") if isinstance(row[2], str) else row[2]
            labs[name] = dict(zip(_FIELDS, row, strict=True)) | {"sampled_at": time.timestamp()}
    return labs

"""Events and the audit of writes, as JSON or as a file."""

import io
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, ConfigDict, Field

from ...config.model import Config
from ...errors import InputError
from ...historian.export.formats import WRITERS, Kind, Sheet
from ..auth.access import READING, TheConsole
from ..auth.request_checks import Json
from .fields import Text, finite, read_time

router = APIRouter(prefix="/api", dependencies=READING)
MOST_ROWS = 100_000
_USUAL_ROWS = 200
_MEDIA = {
    "csv": "text/csv",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
_KINDS: dict[str, Kind] = {"time": "time", "requested": "number", "written": "number"}


class _Filter(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    start: Text | None = None
    """Only from this time on."""
    end: Text | None = None
    """Only before this time."""
    limit: int | None = Field(None, ge=1, le=MOST_ROWS)
    """The most to return. Default: 200 as JSON, and all in a file."""
    format: Literal["json", "csv", "xlsx"] = "json"
    """The form of the answer."""


class EventFilter(_Filter):
    severity: Literal["info", "warning", "error"] | None = None
    """Default: all."""
    source: Text | None = None
    """A plugin's name, "labs", "agent", "scan NAME" and so on."""
    text: Text | None = None
    """What the message must hold."""


class WriteFilter(_Filter):
    tag: Text | None = None
    """Default: all."""
    plugin: Text | None = None
    """Default: all."""
    outcome: Literal["written", "shadow", "blocked", "failed", "unknown"] | None = None
    """Default: all."""


@router.get("/events")
def list_events(console: TheConsole, wanted: Annotated[EventFilter, Query()]) -> Any:
    """What happened and who did it, newest first."""
    columns = ("time", "severity", "source", "message", "user")
    return _answer("events", columns, console.historian.events.list, wanted, console.config)


@router.get("/writes")
def list_writes(console: TheConsole, wanted: Annotated[WriteFilter, Query()]) -> Any:
    """Every attempt to write a tag, newest first."""
    columns = ("time", "tag", "plugin", "requested", "written", "outcome", "reason")
    return _answer("writes", columns, console.historian.writes.list, wanted, console.config)


def _answer(
    name: str,
    columns: Sequence[str],
    find: Callable[..., Sequence[Any]],
    wanted: _Filter,
    config: Config,
) -> Response:
    filters = wanted.model_dump(exclude={"limit", "format"}, exclude_none=True)
    for edge in filters.keys() & {"start", "end"}:
        filters[edge] = read_time(edge, filters[edge], config)
    limit = wanted.limit or (_USUAL_ROWS if wanted.format == "json" else MOST_ROWS)
    found = find(**filters, limit=limit + 1)
    more = len(found) > limit
    if more and wanted.format != "json" and wanted.limit is None:
        raise InputError(
            f"more than {MOST_ROWS:,} rows match; narrow the filters, "
            "or use `sidecut history export`"
        )
    rows = [[getattr(record, column) for column in columns] for record in found[:limit]]
    if wanted.format == "json":
        cells = ([finite(c) if isinstance(c, float) else c for c in row] for row in rows)
        return Json({name: [dict(zip(columns, row, strict=True)) for row in cells], "more": more})
    file = io.BytesIO()
    headings = [(column, _KINDS.get(column, "text")) for column in columns]
    WRITERS[wanted.format](Sheet(name, headings, lambda: [rows]), file)
    saved_as = {"Content-Disposition": f'attachment; filename="{name}.{wanted.format}"'}
    return Response(file.getvalue(), media_type=_MEDIA[wanted.format], headers=saved_as)

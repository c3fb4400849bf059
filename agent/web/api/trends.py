"""Finding tags, and their past."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from ...errors import InputError
from ..auth.access import READING, TheConsole
from ..auth.request_checks import Json
from .fields import Text, finite, read_time

router = APIRouter(prefix="/api", dependencies=READING)
MOST_TAGS = 32
_DEFAULT_SPAN = 8 * 3600.0


@router.get("/tags")
def find_tags(
    console: TheConsole,
    search: Annotated[Text, Query(description="Words that the name must hold.")] = "",
    limit: Annotated[int, Query(ge=1, le=100_000, description="The most to return.")] = 50,
) -> Any:
    """Tags and plugin outputs that have been recorded, with their units. Closest match first."""
    words, whole = search.casefold().split(), search.strip().casefold()
    tags = [t for t in console.historian.readings.tags() if all(w in t.casefold() for w in words)]
    tags.sort(key=lambda t: (t.casefold() != whole, not t.casefold().startswith(whole)))
    unit = console.config.unit
    found = [{"name": tag, "unit": unit(tag)} for tag in tags[:limit]]
    return Json({"tags": found, "matches": len(tags)})


@router.get("/trend")
def get_trend(
    console: TheConsole,
    tag: Annotated[list[Text], Query(max_length=MOST_TAGS, description="Once for each tag.")],
    start: Annotated[Text | None, Query(description="Default: 8 h before the end.")] = None,
    end: Annotated[Text | None, Query(description="Default: now.")] = None,
    points: Annotated[int, Query(ge=3, le=10_000, description="The most for a tag.")] = 1500,
) -> Any:
    """Readings, thinned so that every peak, trough and gap stays. A gap is a null value."""
    config, readings = console.config, console.historian.readings
    last = console.now() if end is None else read_time("end", end, config)
    first = last - _DEFAULT_SPAN if start is None else read_time("start", start, config)
    if first >= last:
        raise InputError("start must lie before end")
    series = []
    for name in tag:
        trend = readings.trend(name, first, last, points)
        line = {"times": trend.times.tolist(), "values": list(map(finite, trend.values.tolist()))}
        series.append({"tag": name, "unit": config.unit(name), **line})
    return Json({"start": first, "end": last, "series": series})

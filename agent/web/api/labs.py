"""Lab results."""

from dataclasses import asdict, replace
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query

from ...errors import InputError
from ...files.cells.numbers import parse_lab_value
from ...historian.records import LabEntry
from ...labs.from_person import enter, overrule
from ...labs.judging import expectation
from ...times import format_time
from ..auth.access import READING, Operator, TheConsole
from ..auth.request_checks import Json
from ..console import Refusal
from .fields import LARGEST, Body, NumberOrText, Text, find_plugin, finite, read_time

router = APIRouter(prefix="/api/labs")
Status = Literal["new", "accepted", "held", "rejected", "superseded", "withdrawn"]
# Each estimate is a query.
_MOST_WITH_ESTIMATES = 1000
# 1980. An earlier time is a slip, such as a spreadsheet's day number.
_EARLIEST = 315_532_800
_PRIVATE = ("held_for", "withdrawn_by")


class NewResult(Body):
    property: Text
    """A name from [labs]."""
    value: NumberOrText
    """A number, or text such as "<20"."""
    sampled_at: NumberOrText | None = None
    """When the sample was taken. Default: the reporting time, less the lab's delay."""
    reported_at: NumberOrText | None = None
    """When the result became known. Default: now."""
    sample_id: Text = ""
    """The laboratory's name for the sample."""
    unit: Text = ""
    """The value's unit. A result in another unit than the property's is held."""


class Verdict(Body):
    status: Literal["accepted", "rejected"]
    """Whether the result counts."""
    reason: Text = ""
    """Kept with the result."""


@router.get("", dependencies=READING)
def list_results(
    console: TheConsole,
    property: Annotated[Text | None, Query(description="Default: all.")] = None,
    status: Annotated[Status | None, Query(description="Default: all.")] = None,
    start: Annotated[Text | None, Query(description="Only those sampled from then on.")] = None,
    plugin: Annotated[Text | None, Query(description="Give this plugin's estimates.")] = None,
    limit: Annotated[int, Query(ge=1, le=100_000, description="The most to return.")] = 200,
) -> Any:
    """Lab results, the most recently sampled first."""
    config, historian = console.config, console.historian
    since = None if start is None else read_time("start", start, config)
    wanted = config.lab_name(property) if property else None
    if not plugin:
        entries = historian.labs.list(wanted, status, limit, since)
    elif limit > _MOST_WITH_ESTIMATES:
        raise InputError(f"limit: at most {_MOST_WITH_ESTIMATES} together with plugin")
    else:
        estimator = find_plugin(config, plugin)
        periods, value_at = {estimator.name: estimator.spec.period}, historian.readings.value_at
        names = {name for name in estimator.labs if wanted in (None, name)}
        found = [it for name in names for it in historian.labs.list(name, status, limit, since)]
        entries = [
            replace(entry, estimate=expectation(entry, periods, value_at).estimate)
            for entry in sorted(found, key=lambda it: (it.sampled_at, it.id))[-limit:]
        ]
    return Json({"results": [_plain(entry) for entry in reversed(entries)]})


@router.post("", status_code=201)
def add_result(result: NewResult, caller: Operator, console: TheConsole) -> Any:
    """Store and judge a result. Needs an operator.

    The same value for the same sampling time adds nothing (200); another value corrects the first.
    """
    config, now = console.config, console.now()
    name = config.lab_name(result.property)
    value, censored = (
        parse_lab_value(result.value) if isinstance(result.value, str) else (result.value, "")
    )
    if abs(value) > LARGEST:
        raise InputError(f"value: expected a number within ±{LARGEST:g}")
    reported = now
    if result.reported_at is not None:
        reported = read_time("reported_at", result.reported_at, config)
    sampled = reported - config.labs[name].delay
    if result.sampled_at is not None:
        sampled = read_time("sampled_at", result.sampled_at, config)
    if sampled < _EARLIEST:
        raise InputError(f"the sampling time would be {format_time(sampled)}; is that a slip?")
    # A program that sends an old value again must not undo a correction; a person means to.
    source = "console" if caller.csrf_token else "api"
    entry = LabEntry(
        name, value, sampled, reported, source, censored, result.sample_id, caller.name
    )
    stored, outcome = enter(console.historian, config, replace(entry, unit=result.unit), now)
    if outcome != "repeated":
        message = f"result {stored.id}, {name} {censored}{value:g}, was entered"
        message += " as a correction" if outcome == "corrected" else ""
        console.record("info", "labs", message, caller.name)
    return Json(_plain(stored) | {"outcome": outcome}, 200 if outcome == "repeated" else 201)


@router.patch("/{id}")
def judge_result(id: int, verdict: Verdict, caller: Operator, console: TheConsole) -> Any:
    """Accept or reject a result. Needs an operator."""
    historian = console.historian
    if historian.labs.get(id) is None:
        raise Refusal(404, "there is no such lab result")
    entry = overrule(historian, id, verdict.status, verdict.reason, caller.name, console.now())
    return Json(_plain(entry))


def _plain(entry: LabEntry) -> dict[str, Any]:
    fields = asdict(entry) | {"estimate": finite(entry.estimate)}
    return {name: value for name, value in fields.items() if name not in _PRIVATE}

"""What requests may hold."""

import math
from contextlib import suppress
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator

from ...config.model import Config, PluginConfig
from ...errors import InputError
from ...files.cells.times import parse_time
from ...historian.db.columns import LATEST
from ..console import Refusal

LARGEST = 1e30


class Body(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _one_line(text: str) -> str:
    if any(c < " " or "\x7f" <= c <= "\x9f" or "\ud800" <= c <= "\udfff" for c in text):
        raise ValueError("expected one line of text, without control characters")
    return text


def _number_or_text(given: Any) -> float | str:
    if isinstance(given, str) and len(given) <= 100:
        return _one_line(given)
    if type(given) not in (int, float) or not abs(given) <= LARGEST:
        raise ValueError(f"expected a number within ±{LARGEST:g}, or a short text")
    return float(given)


Text = Annotated[str, Field(max_length=500), AfterValidator(_one_line)]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
NumberOrText = Annotated[
    float | str, PlainValidator(_number_or_text, json_schema_input_type=float | str)
]


def read_time(field: str, given: float | str, config: Config) -> float:
    """Seconds since 1970, or a date and time as the command line takes it."""
    with suppress(ValueError):
        given = float(given)
    try:
        time = parse_time(given, config.files) if isinstance(given, str) else given
    except InputError as error:
        raise InputError(f"{field}: {error}") from None
    # A time in milliseconds lies far beyond the limit.
    if not 0 <= time <= LATEST:
        raise InputError(f"{field}: expected seconds since 1970, or a time like 2025-03-01T08:00Z")
    return time


def find_plugin(config: Config, name: str) -> PluginConfig:
    try:
        return config.plugin(name[:100])
    except InputError as error:
        raise Refusal(404, str(error)) from None


def finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None

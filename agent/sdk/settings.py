"""A plugin's table in agent.toml, and the field types that tell the agent what it uses."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetCoreSchemaHandler,
    ValidatorFunctionWrapHandler,
    field_validator,
)
from pydantic_core import CoreSchema, core_schema


class Settings(BaseModel):
    """Base of a table in agent.toml. The docstring under a field is its reference text."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @field_validator("*", mode="wrap")
    @classmethod
    def _refuse_true_as_number(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        value = validate(given)
        if isinstance(given, bool) and not isinstance(value, bool):
            raise ValueError("expected a number, not true or false")
        return value


class Name(str):
    """Text that refers to something else in agent.toml."""

    __slots__ = ()

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, __: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(
            cls, core_schema.str_schema(min_length=1)
        )


class Tag(Name):
    """A tag that the plugin reads: one from `[tags]`, or `<plugin>.<output>`."""

    __slots__ = ()


class Mv(Tag):
    """A tag that a controller moves. An output of the same name is the proposed value."""

    __slots__ = ()


class Lab(Name):
    """A property from `[labs]` whose results the plugin wants."""

    __slots__ = ()


def find_names(value: object, key: str = "") -> Iterator[tuple[str, Name]]:
    """Every Tag, Mv and Lab inside validated settings, with the key it stands under."""
    if isinstance(value, Name):
        yield key, value
    elif isinstance(value, BaseModel):
        for field, item in value:
            yield from find_names(item, f"{key}.{field}" if key else field)
    elif dataclasses.is_dataclass(value):
        for member in dataclasses.fields(value):
            yield from find_names(getattr(value, member.name), key)
    elif isinstance(value, Mapping):
        for pair in value.items():
            yield from find_names(pair, key)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from find_names(item, key)


_UNITS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 0.001}
_DURATION = re.compile(r"\s*([0-9]{1,12}(?:\.[0-9]{1,9})?)\s*(d|h|min|s|ms)\s*")


def parse_duration(text: object) -> float:
    """Seconds in text such as "100ms" or "1.5h". A bare number is refused: it has no unit."""
    match = _DURATION.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise ValueError('expected a duration with its unit (ms, s, min, h or d), such as "60s"')
    return float(match[1]) * _UNITS[match[2]]


def format_duration(seconds: float) -> str:
    """A duration for people, in the largest unit that leaves at least 2."""
    unit = next((unit for unit, size in _UNITS.items() if abs(seconds) >= 2 * size), "ms")
    if unit == "ms" and (seconds == 0 or abs(seconds) >= 1):
        unit = "s"
    return f"{round(seconds / _UNITS[unit], 1):g}{unit}"


Duration = Annotated[float, BeforeValidator(parse_duration)]
"""Written as "100ms", "60s", "5min", "1h" or "2d"; seconds in Python."""

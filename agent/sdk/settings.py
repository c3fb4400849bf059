"""A plugin's table in agent.toml, and the field types that tell the agent what it uses."""

import dataclasses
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

from ..times import format_duration as format_duration
from ..times import parse_duration as parse_duration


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


Duration = Annotated[float, BeforeValidator(parse_duration)]
"""Written as "100ms", "60s", "5min", "1h" or "2d"; seconds in Python."""

"""Describes settings classes, for `sidecut plugins list` and the reference in the docs."""

import inspect
import json
from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, SecretStr
from pydantic.fields import FieldInfo

from ..sdk import Lab, Mv, Tag
from ..sdk.settings import format_duration, parse_duration
from .problems import models_in

HEADINGS = ("key", "type", "default", "meaning")
_WORDS: dict[object, str] = {
    Mv: "writable tag",
    Tag: "tag",
    Lab: "lab property",
    bool: "true or false",
    int: "whole number",
    float: "number",
    str: "text",
    SecretStr: "text",
}


def describe_class(kind: type) -> str:
    """Its own docstring; an inherited one would describe something else."""
    return inspect.cleandoc(kind.__doc__ or "")


def settings_rows(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, str, str, str]]:
    """A row under HEADINGS for each key, also of inner tables. Required keys come first."""
    fields = sorted(model.model_fields.items(), key=lambda item: not item[1].is_required())
    for name, field in fields:
        kind = _kind(Annotated[field.annotation, None, *field.metadata])
        meaning = " ".join((field.description or "").split())
        yield prefix + name, kind, _default(field, kind), meaning
        for inner in dict.fromkeys(models_in(field.annotation)):
            if inner is not model:
                yield from settings_rows(inner, f"{prefix}{name}.")


def _kind(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        timed = any(getattr(item, "func", None) is parse_duration for item in arguments)
        return "duration" if timed else _kind(arguments[0])
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(_kind(item) for item in arguments if item is not NoneType))
    if origin is Literal:
        return ", ".join(map(json.dumps, arguments))
    if origin in (list, tuple):
        return f"[{', '.join(_kind(item) for item in arguments if item is not ...)}" + (
            ", …]" if origin is list or ... in arguments else "]"
        )
    if origin is dict and arguments[1] is not Any:
        return f"{{{_kind(arguments[0])} = {_kind(arguments[1])}}}"
    return _WORDS.get(
        annotation, "table" if origin is dict or any(models_in(annotation)) else "text"
    )


def _default(field: FieldInfo, kind: str) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True, validated_data={})
    if default is None or default in ("", [], (), {}) or isinstance(default, BaseModel):
        return ""
    if kind == "duration":
        return f'"{format_duration(default)}"'
    return f"{default:g}" if isinstance(default, float) else json.dumps(default, default=str)

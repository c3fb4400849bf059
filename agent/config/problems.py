"""Collects what is wrong with an agent.toml, and words it."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..errors import InputError
from ..sdk.loading import describe_error

ModelT = TypeVar("ModelT", bound=BaseModel)
_MOST_SHOWN = 30
_SECRET = re.compile(r"url|passw|secret|token|key", re.IGNORECASE)
_PLAIN = {
    "dict_type": "expected a table",
    "model_type": "expected a table",
    "list_type": "expected a list in [brackets]",
    "tuple_type": "expected a list in [brackets]",
    "string_type": "expected text in quotes",
    "float_type": "expected a number",
    "float_parsing": "expected a number",
    "string_pattern_mismatch": "expected at most 64 letters, digits, _ or -",
}


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message: the near miss or, if they are few, all the choices."""
    by_lower = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.65)
    if close:
        return f"; did you mean {by_lower[close[0]]!r}?"
    return f"; choose from {', '.join(by_lower.values())}" if 0 < len(by_lower) <= 16 else ""


class Problems:
    """All the errors of one file, so that the user sees them at once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._found: dict[str, str] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, key: str, message: str) -> None:
        self._found[f"{key}: {message}"] = key

    def validate(
        self, model: type[ModelT], table: object, key: str, also: Sequence[str] = ()
    ) -> ModelT | None:
        """The validated table, or None after noting why not. `also` are further keys to suggest."""
        try:
            return model.model_validate(table)
        except ValidationError as failure:
            # An explained key is not reported again for each branch of a union.
            for error in failure.errors():
                path = _path_in(table, error)
                place = key + "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in path)
                if place not in self._found.values():
                    self.add(place, _explain(error, model, path, also))
        except BaseException as error:  # From a validator in a user's plugin.
            self.add(key, describe_error(error))
        return None

    def raise_any(self) -> None:
        if not self._found:
            return
        lines = [f"{self._path}: {line}" for line in self._found]
        if len(lines) > _MOST_SHOWN:
            lines[_MOST_SHOWN:] = [f"... and {len(lines) - _MOST_SHOWN} more"]
        raise InputError("\n".join(lines))


def _path_in(table: Any, error: ErrorDetails) -> list[str | int]:
    """The error's place, without the names that pydantic adds for the branches of a union."""
    path: list[str | int] = []
    for part in error["loc"]:
        in_list = isinstance(table, list) and isinstance(part, int) and part < len(table)
        if in_list or (isinstance(table, Mapping) and part in table):
            path.append(part)
            table = table[part]
    if error["type"] == "missing" and isinstance(table, Mapping):
        path.append(error["loc"][-1])
    return path


def _explain(
    error: ErrorDetails, model: type[BaseModel], path: list[str | int], also: Sequence[str]
) -> str:
    kind, found = error["type"], error["input"]
    if kind == "extra_forbidden":
        known = [*_keys_at(model, path[:-1]), *(also if len(path) == 1 else ())]
        return f"unknown key{suggest(str(path[-1]), known)}"
    if kind == "missing":
        return "this key is required" if isinstance(found, Mapping) else "the list is too short"
    message = _PLAIN.get(kind) or error["msg"].removeprefix("Value error, ")
    message = message.replace("Input should be", "expected")
    if isinstance(found, Mapping) or (path and _SECRET.search(str(path[-1]))):
        return message
    if kind == "literal_error" and isinstance(found, str):
        hint = suggest(found, re.findall(r"'([^']*)'", message))
        return f"{message}, found {found[:60]!r}{hint if hint.endswith('?') else ''}"
    return f"{message}, found {repr(found)[:60]}"


def _keys_at(model: type[BaseModel], path: list[str | int]) -> list[str]:
    models = [model]
    for part in map(str, path):
        fields = [m.model_fields[part] for m in models if part in m.model_fields]
        models = [inner for field in fields for inner in models_in(field.annotation)] or models
    return [key for model in models for key in model.model_fields]


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The tables that a field of this type can hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)

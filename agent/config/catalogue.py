"""The plugin types that are installed."""

import re
from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, cast

from ..sdk import Plugin, load_class
from .problems import suggest

_USERS_CLASS = re.compile(r"(?!sidecut\.plugins\.).+:[^\W\d]\w*")


@cache
def installed_plugins() -> dict[str, list[str]]:
    """Each type, and the "module:Class" of every package that claims it."""
    claims: dict[str, set[str]] = {}
    for point in entry_points(group="sidecut.plugins"):
        claims.setdefault(point.name, set()).add(f"{point.module}:{point.attr}")
    return {name: sorted(claims[name]) for name in sorted(claims)}


def runs_users_code(kind: str, table: Mapping[str, Any]) -> bool:
    """False for a built-in plugin, unless a setting names a class, as an observer's model can."""
    texts = [text for text in table.values() if isinstance(text, str)]
    return any(map(_USERS_CLASS.fullmatch, [*installed_plugins().get(kind, [kind]), *texts]))


def find_plugin(kind: str, folder: Path) -> type[Plugin[Any]]:
    """The class for a plugin's `type`. Raises ValueError, with the cause, if there is none."""
    references = [kind] if ":" in kind else installed_plugins().get(kind, [])
    if not references:
        hint = '; name the class too, as in "file.py:Class"' if kind.endswith(".py") else ""
        raise ValueError(f"unknown type {kind!r}{hint or suggest(kind, installed_plugins())}")
    if len(references) > 1:
        raise ValueError(f"several packages offer {kind!r}; write {' or '.join(references)}")
    found = load_class(references[0], folder, cast("type[Plugin[Any]]", Plugin))
    if getattr(found, "__abstractmethods__", None):
        raise ValueError(f"{found.__name__} has no `step` method")
    return found

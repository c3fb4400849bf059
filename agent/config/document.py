"""agent.toml as plain tables, before any validation. It imports nothing that is slow to load."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ..errors import InputError
from ..files.formats.encoding import decode_text

MAX_BYTES = 20_000_000
_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_][A-Za-z0-9_]*)\}")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; `sidecut init` writes a first one") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB")
    return re.sub(r"\r\n?", "\n", decode_text(content, str(path)))


def read_document(path: Path) -> dict[str, Any]:
    """The file's tables, as written."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: the brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_syntax_hint(text, error)}") from None


def _syntax_hint(text: str, error: ValueError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[“”„‘’]", line):
        return "; use straight quotes"
    if "\\" in line:
        return "; put a Windows path in 'single quotes'"
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write numbers with a decimal point"
    if re.search(r"=\s*\d+\s*(ms|s|min|h|d)\b", line):
        return '; put a duration in quotes, as in "60s"'
    return "; remove the non-breaking space" if "\xa0" in line else ""


def expand(item: Any, key: str, unset: dict[str, str]) -> Any:
    """Replace ${NAME} from the environment. $${ stands for a plain ${.

    `unset` gets each key with a variable that is not set, and the message for it.
    """
    if isinstance(item, dict):
        # A plugin goes by its name.
        key += f"[{item.get('name')}]" if key.endswith(".plugins") else ""
        return {name: expand(value, f"{key}.{name}", unset) for name, value in item.items()}
    if isinstance(item, list):
        return [expand(value, key, unset) for value in item]
    if not isinstance(item, str):
        return item

    def substitute(match: re.Match[str]) -> str:
        if match[1] is None:
            return "${"
        if match[1] not in os.environ:
            message = f"the environment variable {match[1]} is not set"
            unset[key] = f"{unset[key]}, nor is {match[1]}" if key in unset else message
            return match[0]
        before, after = item[: match.start()], item[match.end() :]
        in_login = key.endswith(".url") and re.search(r"://[^/@]*$", before) and "@" in after
        return quote(os.environ[match[1]], safe="") if in_login else os.environ[match[1]]

    return _VARIABLE.sub(substitute, item)

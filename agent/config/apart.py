"""Loads agent.toml for a running agent, which never imports a user's code itself.

Checking a plugin's table runs its file and its `setup`, and either can crash or hang.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, SidecutError
from ..processes import describe_end, spawn
from .catalogue import runs_users_code
from .document import read_document
from .load import load_config
from .model import Config

_LONGEST_LOAD = 50.0


def load_apart(path: Path) -> Config:
    """Like `load_config`."""
    users = _users_plugins(read_document(path))
    if not users:
        return load_config(path)
    process, pipe = spawn(_load, path, urgent=True)
    try:
        how = f"took over {_LONGEST_LOAD:g} s"
        answer = pipe.recv() if pipe.poll(_LONGEST_LOAD) else None
    except (EOFError, OSError):
        answer, how = None, describe_end(process)
    finally:
        process.kill()
        pipe.close()
    if isinstance(answer, Config):
        return answer
    raise InputError(
        answer or f"{path}: the process that loads and sets up {', '.join(users)} {how}"
    )


def _users_plugins(document: dict[str, Any]) -> list[str]:
    found = []
    scans = document.get("scans")
    for scan in scans.values() if isinstance(scans, dict) else ():
        # What is wrong with a table is for `load_config` to say.
        with suppress(AttributeError, TypeError):
            for table in scan.get("plugins", ()):
                if runs_users_code(str(table.get("type")), table):
                    found.append(str(table.get("name")))
    return found


def _load(pipe: Any, path: Path) -> None:
    try:
        pipe.send(load_config(path).without_classes())
    except SidecutError as error:
        pipe.send(str(error))

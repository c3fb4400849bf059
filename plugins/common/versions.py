"""The one answer to a stored model or state of another format."""

from collections.abc import Mapping
from typing import Any, Literal

_REMEDIES = {"model": "train it again with `sidecut train`", "state": "the plugin starts afresh"}


def check_version(stored: Mapping[str, Any], version: int, kind: Literal["model", "state"]) -> None:
    """Raise ValueError unless `stored` has this version. The agent reports it and carries on."""
    if stored.get("version") != version:
        raise ValueError(
            f"the stored {kind} has version {stored.get('version')}, and this sidecut reads "
            f"version {version}: {_REMEDIES[kind]}"
        )

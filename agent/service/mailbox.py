"""Files in the data folder through which commands and the console reach a running agent.

They work on every platform, and while the database is down.
"""

import json
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

_STATUS = "status.json"
_RELOAD = "reload.request"
# The agent writes its status every second.
STALE_AFTER = 10.0


def write_status(data_dir: Path, status: dict[str, Any]) -> None:
    # A full disk, or a reader on Windows, must not stop the agent; the status then goes stale.
    with suppress(OSError):
        _replace(data_dir / _STATUS, json.dumps(status))


def read_status(data_dir: Path) -> dict[str, Any]:
    """The last status. `state` is running, standby, stopped, or unresponsive if it is stale."""
    try:
        status: dict[str, Any] = json.loads((data_dir / _STATUS).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {"state": "stopped", "reason": "", "links": {}, "scans": {}, "plugins": {}}
    if status["state"] != "stopped" and abs(time.time() - status["written_at"]) > STALE_AFTER:
        status |= {"state": "unresponsive", "reason": "it was killed, or it hangs"}
    return status


def plant_time(data_dir: Path) -> float:
    """Now. In the folder of a demo that is its simulated time, which runs ahead."""
    return max(time.time(), float(read_status(data_dir).get("time", 0.0)))


def request_reload(data_dir: Path) -> str:
    """Returns the name under which the answer appears in the status."""
    request = uuid.uuid4().hex
    _replace(data_dir / _RELOAD, request)
    return request


def take_reload_request(data_dir: Path) -> str | None:
    try:
        request = (data_dir / _RELOAD).read_text(encoding="utf-8")
        (data_dir / _RELOAD).unlink()
    except (OSError, ValueError):
        return None
    return request


def _replace(path: Path, text: str) -> None:
    draft = path.with_suffix(".tmp")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)

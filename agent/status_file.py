"""Files in the data folder through which commands and the console reach a running agent.

They work on every platform, and while the database is down.
"""

import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from .errors import InputError, SidecutError
from .json_file import read_json, write_json

_STATUS = "status.json"
_REQUEST = "request.json"
_PATIENCE = 90.0
# The agent writes its status every second.
STALE_AFTER = 10.0


def write_status(data_dir: Path, status: dict[str, Any]) -> None:
    # Nothing about this file may stop the agent; the status then goes stale.
    with suppress(OSError):
        write_json(data_dir / _STATUS, status)


def read_status(data_dir: Path) -> dict[str, Any]:
    """The last status. `state` is running, standby, stopped, or unresponsive if it is stale."""
    try:
        status: dict[str, Any] = read_json(data_dir / _STATUS)
    except (OSError, ValueError) as error:
        nothing: dict[str, Any] = {"links": {}, "scans": {}, "plugins": {}}
        if isinstance(error, FileNotFoundError | NotADirectoryError):
            return nothing | {"state": "stopped", "reason": ""}
        return nothing | {"state": "unresponsive", "reason": f"its status cannot be read: {error}"}
    if status["state"] != "stopped" and abs(time.time() - status["written_at"]) > STALE_AFTER:
        status |= {"state": "unresponsive", "reason": "it was killed, or it hangs"}
    return status


def has_run(data_dir: Path) -> bool:
    """Whether an agent has used the folder before."""
    return any((data_dir / name).exists() for name in (_STATUS, "carryover.json"))


def plant_time(data_dir: Path) -> float:
    """Now. In the folder of a demo that is its simulated time, which runs ahead."""
    return max(time.time(), float(read_status(data_dir).get("time", 0.0)))


def agent_lock(data_dir: Path) -> FileLock:
    """Held by the agent that uses the folder. It ends with the process, however that dies."""
    return FileLock(data_dir / "agent.lock", thread_local=False)


def probe_status(data_dir: Path) -> dict[str, Any]:
    """`read_status`, but it knows at once of an agent that was killed."""
    status = read_status(data_dir)
    if status["state"] != "stopped":
        # Timeout is an OSError. A user who may not open the lock learns nothing from it.
        with suppress(OSError), agent_lock(data_dir).acquire(timeout=0):
            status |= {"state": "stopped", "reason": "it was killed"}
    return status


def is_alive(data_dir: Path) -> bool:
    """Whether an agent holds the folder, be it active, standing by or hung."""
    return bool(probe_status(data_dir)["state"] != "stopped")


def ask(data_dir: Path, **request: str) -> str:
    """Hand a request to the running agent, and return its answer. A refusal is an InputError."""
    request["id"] = uuid.uuid4().hex
    deadline, sent = time.monotonic() + _PATIENCE, False
    while (status := probe_status(data_dir)).get("answer", {}).get("id") != request["id"]:
        if status["state"] == "stopped" or time.monotonic() > deadline:
            take_request(data_dir)
            silent = f"the agent did not answer within {_PATIENCE:g} s; see its log"
            stopped = status["state"] == "stopped"
            raise SidecutError(f"no agent is running on {data_dir}" if stopped else silent)
        if not sent:
            try:
                write_json(data_dir / _REQUEST, request)
            except OSError as error:
                raise SidecutError(
                    f"the request cannot be left in {data_dir}: {error.strerror}; SIGHUP reloads "
                    "without it"
                ) from None
            sent = True
        time.sleep(0.1)
    if not status["answer"]["accepted"]:
        raise InputError(status["answer"]["message"])
    return str(status["answer"]["message"])


def take_request(data_dir: Path) -> dict[str, str] | None:
    try:
        request = read_json(data_dir / _REQUEST)
        (data_dir / _REQUEST).unlink()
        return dict(request)
    except (OSError, ValueError):
        return None

"""A person's change of a mode or of limits, from a command or the console.

It is stored in the data folder first, so it never depends on the database. A running agent looks
there four times a second, and these functions return once it has confirmed the change.
"""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import status_file
from ..config.addresses import TagAddress
from ..config.model import Config
from ..errors import InputError, SidecutError
from ..historian.errors import HistorianDown
from ..historian.records import Event
from ..times import format_time
from . import historian_copy
from .file_rules import follow_file
from .ledger import Ledger, Plant
from .local_copy import LocalCopy

if TYPE_CHECKING:
    from ..historian.store import Historian

# Seconds to wait for the agent, and for the database.
_CONFIRM_WAIT = 30.0
_DATABASE_WAIT = 3.0
_NOT_SHARED = (
    "The historian cannot be written just now, so only this data folder knows of the change until "
    "it is back."
)


def set_mode(data_dir: Path, load: Callable[[], Config], name: str, mode: str, user: str) -> str:
    """Put a controller in shadow or make it active. Returns a remark for the user, if any.

    A running agent's controllers count, whatever state agent.toml is in; else those of `load`.
    """
    copy = LocalCopy(data_dir)
    when = format_time(round(status_file.plant_time(data_dir)))
    running = copy.read().running
    config = None
    if not (running and status_file.is_alive(data_dir)):
        try:
            config = load()
        except InputError:
            if mode != "shadow" or not running:
                raise

    def change(ledger: Ledger) -> None:
        if config is None:
            ledger.set_mode(Plant.of_controllers(ledger.running), name, mode, user, when)
            return
        # Judged as the agent will find things at its start, which is when edits take effect.
        trial, plant = ledger.copy(), Plant.of(config)
        follow_file(trial, plant, edited_at(config))
        before = set(trial.decisions.values())
        trial.set_mode(plant, name, mode, user, when)
        ledger.add(*set(trial.decisions.values()) - before)
        ledger.confirmed += trial.confirmed

    try:
        return _decide(data_dir, config, change, Event(0, "info", name, mode_event(mode), user))
    except OSError as error:
        if mode != "shadow":
            raise SidecutError(f"the mode cannot be stored in {data_dir}: {error}") from None
        try:
            copy.break_seal()
        except OSError:
            raise SidecutError(
                f"the mode cannot be stored in {data_dir}: {error}. Stop the agent, or put the "
                "loop in local"
            ) from None
        status = _await_agent(data_dir, lambda status: not _any_active(status))
        if status is not None and status["state"] == "standby":
            raise SidecutError(
                f"this standby cannot store it: {error}; use the active agent"
            ) from None
        return f"It could not be stored ({error}), so every controller was put in shadow."


def set_limits(config: Config, tag: str, low: float, high: float, user: str) -> str:
    """Narrow a moved tag's limits. Raises InputError unless they lie within agent.toml's."""
    write = config.tags[tag].write if tag in config.tags else None
    if write is None or not any(tag in plugin.mvs for plugin in config.plugins.values()):
        raise InputError(f"no controller moves {tag!r}")
    if not write.min <= low < high <= write.max:
        raise InputError(
            f"the limits of {tag} must rise and lie within those of agent.toml, "
            f"{write.min:g} to {write.max:g}; found {low:g} to {high:g}"
        )
    limits = None if (low, high) == (write.min, write.max) else (low, high)
    loop, event = TagAddress.of(config, tag), Event(0, "info", tag, limits_event(limits), user)
    try:
        return _decide(config.data_dir, config, lambda it: it.set_limits(loop, limits, user), event)
    except OSError as error:
        raise SidecutError(f"the limits cannot be stored in {config.data_dir}: {error}") from None


def outlook(config: Config) -> tuple[Ledger, str]:
    """The decisions as they would be with this configuration, and a remark. Stores nothing."""
    ledger, plant, remark = LocalCopy(config.data_dir).read(), Plant.of(config), ""
    try:
        historian_copy.merge(ledger, _fetch(config), plant)
    except SidecutError as error:
        remark = f"The modes are those that the data folder knows of: {error}"
    conflicts = follow_file(ledger, plant, edited_at(config))
    return ledger, "\n".join(filter(None, [remark, *conflicts]))


def edited_at(config: Config) -> float:
    try:
        return config.path.stat().st_mtime
    except OSError:
        return 0.0


def mode_event(mode: str) -> str:
    return f"the mode was set to {mode}"


def limits_event(limits: tuple[float, float] | None) -> str:
    wanted = "those of agent.toml" if limits is None else f"{limits[0]:g} to {limits[1]:g}"
    return f"the limits were set to {wanted}"


def _decide(
    data_dir: Path, config: Config | None, change: Callable[[Ledger], None], event: Event
) -> str:
    """With no agent to do so, it also fetches, shares and records the event."""
    alone = config if config is not None and not status_file.is_alive(data_dir) else None
    rows = None
    with suppress(SidecutError):
        rows = _fetch(alone) if alone else None
    with LocalCopy(data_dir).editing() as ledger:
        if alone and rows:
            historian_copy.merge(ledger, rows, Plant.of(alone))
        change(ledger)
    if status := _await_agent(data_dir, lambda it: it.get("decisions", 0) >= ledger.revision):
        remarks = [] if status["decisions_shared"] else [_NOT_SHARED]
        if status["state"] == "standby":
            remarks.append("This is the standby; the active agent follows within a second of that.")
        return " ".join(remarks)
    if config is None or (alone and rows is None):
        return _NOT_SHARED
    try:
        with closing(_historian(config)) as historian:
            if rows is None or historian_copy.missing(ledger, rows):
                historian_copy.share(historian, ledger.decisions.values())
            historian.events.add(replace(event, time=status_file.plant_time(data_dir)))
    except HistorianDown:
        return _NOT_SHARED
    return ""


def _await_agent(
    data_dir: Path, confirmed: Callable[[dict[str, Any]], bool]
) -> dict[str, Any] | None:
    """The status that shows it, or None if no agent is running."""
    deadline = time.monotonic() + _CONFIRM_WAIT
    while (status := status_file.probe_status(data_dir))["state"] != "stopped":
        if confirmed(status):
            return status
        if time.monotonic() > deadline:
            raise SidecutError(
                f"the change is stored, but the agent has not confirmed it in {_CONFIRM_WAIT:g} s; "
                "see `sidecut status`"
            )
        time.sleep(0.05)
    return None


def _any_active(status: dict[str, Any]) -> bool:
    return any(plugin["mode"] == "active" for plugin in status["plugins"].values())


def _historian(config: Config) -> "Historian":
    from ..historian.store import Historian

    return Historian(config.historian, config.data_dir, config.agent.name, _DATABASE_WAIT)


def _fetch(config: Config) -> historian_copy.Rows:
    file = config.historian.sqlite_file(config.data_dir)
    if file is not None and not file.exists():
        return {}
    with closing(_historian(config)) as historian:
        return historian_copy.fetch(historian)

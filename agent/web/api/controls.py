"""A controller's mode, and the limits of what it moves."""

import math
from typing import Any, Literal

from fastapi import APIRouter

from ...decisions import deciding
from ..auth.access import Engineer, Operator, TheConsole
from ..console import Console, Refusal
from .fields import Body, Number, Text, find_plugin

router = APIRouter(prefix="/api")


class Mode(Body):
    mode: Literal["shadow", "active"]
    """In shadow a controller computes and records, and writes nothing."""


class Limits(Body):
    tag: Text
    """A tag that a controller moves."""
    min: Number
    """Not below write.min in agent.toml."""
    max: Number
    """Not above write.max in agent.toml."""
    force: bool = False
    """Set them even if the present value lies outside, which stops all moves."""


@router.put("/plugins/{name}/mode")
def set_mode(name: str, wanted: Mode, caller: Operator, console: TheConsole) -> Any:
    """Put a controller in shadow, or make it active. Needs an operator."""
    config = console.config
    find_plugin(config, name)
    remark = deciding.set_mode(config.data_dir, lambda: config, name, wanted.mode, caller.name)
    return {"plugin": name, "mode": wanted.mode} | ({"remark": remark} if remark else {})


@router.put("/limits")
def set_limits(limits: Limits, caller: Engineer, console: TheConsole) -> Any:
    """Narrow a moved tag's limits, or set them back. Needs an engineer.

    409 if they leave the present value outside, unless `force` is true.
    """
    config, tag, low, high = console.config, limits.tag, limits.min, limits.max
    write = config.tags[tag].write if tag in config.tags else None
    if write and write.min <= low < high <= write.max and not limits.force:
        present = _readback(console, tag)
        narrowed = (low, high) != (write.min, write.max)
        if narrowed and present is not None:
            nearest = min(max(present, low), high)
            if not math.isclose(nearest, present, rel_tol=2e-7, abs_tol=write.tolerance):
                raise Refusal(
                    409,
                    f"{tag} is at {present:g}, outside {low:g} to {high:g}. With these limits no "
                    "move is written, and the watchdog of an active controller stops, until "
                    "someone brings it inside them on the DCS",
                )
    remark = deciding.set_limits(config, tag, low, high, caller.name)
    return {"tag": tag, "min": low, "max": high} | ({"remark": remark} if remark else {})


def _readback(console: Console, tag: str) -> float | None:
    """From the status; a standby has none, and asks the historian what the active agent saw."""
    status, config = console.status(), console.config
    for plugin in status["plugins"].values() if status["state"] == "running" else ():
        if (present := plugin["moves"].get(tag, {}).get("readback")) is not None:
            return float(present)
    write = config.tags[tag].write
    recorded = (write and write.readback) or tag
    return console.historian.readings.value_at(recorded, console.now(), 3600.0)

"""Modes and narrowed limits that people set while the agent runs. They outlast a restart."""

from collections.abc import Mapping
from typing import Any

from ..config.model import Config, PluginConfig
from ..errors import InputError
from ..historian.records import Event
from ..historian.store import Historian

Controls = Mapping[str, Mapping[str, Any]]


def mode_of(plugin: PluginConfig, controls: Controls) -> str:
    """A mode set at run time holds until `mode` is changed in agent.toml."""
    control = controls.get(f"mode:{plugin.name}")
    if control and control["configured"] == plugin.host.mode:
        return str(control["mode"])
    return plugin.host.mode


def limits_of(tag: str, controls: Controls) -> tuple[float | None, float | None]:
    control = controls.get(f"limits:{tag}", {})
    return control.get("min"), control.get("max")


def forget_outdated(historian: Historian, config: Config, controls: Controls) -> None:
    """Drop modes that agent.toml has overruled, lest they come back when it is changed again."""
    for plugin in config.plugins.values():
        control = controls.get(f"mode:{plugin.name}")
        if control and control["configured"] != plugin.host.mode:
            historian.controls.set(f"mode:{plugin.name}", None)


def set_mode(
    historian: Historian, config: Config, name: str, mode: str, user: str, now: float
) -> None:
    """Put a controller in shadow or make it active. Raises InputError if that cannot be."""
    plugin = config.plugin(name)
    if mode not in ("shadow", "active"):
        raise InputError(f"the mode is shadow or active, not {mode!r}")
    if not plugin.mvs:
        raise InputError(f"{name} moves no tag, so it has no mode")
    controls = historian.controls.all()
    for other in config.plugins.values():
        shared = sorted(set(other.mvs) & set(plugin.mvs))
        if mode == "active" == mode_of(other, controls) and shared and other is not plugin:
            raise InputError(f"{other.name} is active on {shared[0]}; put it in shadow first")
    historian.controls.set(f"mode:{name}", {"mode": mode, "configured": plugin.host.mode})
    historian.events.add(Event(now, "info", name, f"the mode was set to {mode}", user))


def set_limits(
    historian: Historian, config: Config, tag: str, low: float, high: float, user: str, now: float
) -> None:
    """Narrow a moved tag's limits. Raises InputError unless they lie within agent.toml's."""
    write = config.tags[tag].write if tag in config.tags else None
    if write is None or not any(tag in plugin.mvs for plugin in config.plugins.values()):
        raise InputError(f"no controller moves {tag!r}")
    if not write.min <= low < high <= write.max:
        raise InputError(
            f"the limits of {tag} must rise and lie within those of agent.toml, "
            f"{write.min:g} to {write.max:g}; found {low:g} to {high:g}"
        )
    narrowed = (low, high) != (write.min, write.max)
    historian.controls.set(f"limits:{tag}", {"min": low, "max": high} if narrowed else None)
    historian.events.add(
        Event(now, "info", tag, f"the limits were set to {low:g} to {high:g}", user)
    )

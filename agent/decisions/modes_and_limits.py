"""Modes and narrowed limits that people set while the agent runs. They outlast a restart."""

from collections.abc import Mapping
from typing import Any

from ..config.model import Config, PluginConfig
from ..errors import InputError
from ..historian.records import Event
from ..historian.store import Historian

Controls = Mapping[str, Mapping[str, Any]]


def mode_of(plugin: PluginConfig, controls: Controls) -> str:
    """Shadow holds whatever the plugin has become; active only for the loop it was given to."""
    control = controls.get(f"mode:{plugin.name}")
    if control and (control["mode"] == "shadow" or control["loop"] == _loop(plugin)):
        return str(control["mode"])
    return plugin.common.mode


def _loop(plugin: PluginConfig) -> list[object]:
    return [plugin.common.type, sorted(plugin.tags), sorted(plugin.mvs)]


def limits_of(tag: str, controls: Controls) -> tuple[float | None, float | None]:
    control = controls.get(f"limits:{tag}", {})
    return control.get("min"), control.get("max")


def forget_outdated(historian: Historian, config: Config) -> None:
    """Call it when a configuration is put to use.

    A mode is dropped if `mode` has changed in agent.toml since the last time, and so is whatever
    belongs to a controller or a tag that is gone.
    """
    controls = historian.controls.all()
    controllers = {name: plugin for name, plugin in config.plugins.items() if plugin.mvs}
    current = {f"{kind}:{name}" for name in controllers for kind in ("mode", "configured")}
    current |= {f"limits:{mv}" for plugin in controllers.values() for mv in plugin.mvs}
    for name, plugin in controllers.items():
        before, configured = controls.get(f"configured:{name}"), {"mode": plugin.common.mode}
        if before != configured:
            if before is not None:
                historian.controls.set(f"mode:{name}", None)
            historian.controls.set(f"configured:{name}", configured)
    for key in controls.keys() - current:
        if key.startswith(("mode:", "configured:", "limits:")):
            historian.controls.set(key, None)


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
    historian.controls.set(f"mode:{name}", {"mode": mode, "loop": _loop(plugin)})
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

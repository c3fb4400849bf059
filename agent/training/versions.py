"""Choosing a stored model version by hand."""

from ..config.model import PluginConfig
from ..errors import InputError
from ..historian.records import Event, ModelVersion
from ..historian.store import Historian
from ..sdk.loading import describe_error
from ..sdk.storage import unpack


def find_version(historian: Historian, name: str, number: int | None) -> ModelVersion:
    """That version or, without a number, the active one."""
    versions = historian.models.list(plugin=name)
    for version in versions:
        if version.version == number or (number is None and version.status == "active"):
            return version
    wanted = "active model" if number is None else f"model version {number}"
    raise InputError(f"{name} has no {wanted}; `sidecut models list` shows the versions")


def activate(
    historian: Historian, plugin: PluginConfig, number: int, user: str, now: float
) -> None:
    """Put a version in use and pin it, once the plugin has shown that it can load it."""
    if find_version(historian, plugin.name, number).fingerprint != plugin.fingerprint:
        raise InputError(f"model {number} of {plugin.name} was trained with other settings")
    payload = historian.models.payload(plugin.name, number)
    try:
        plugin.spec.create().adopt(unpack(payload))
    except Exception as error:
        raise InputError(f"{plugin.name} refuses model {number}: {describe_error(error)}") from None
    historian.models.activate(plugin.name, number, pin=True)
    message = f"model {number} was activated and pinned"
    historian.events.add(Event(now, "info", plugin.name, message, user))


def unpin(historian: Historian, plugin: PluginConfig, user: str, now: float) -> None:
    """Let new models take over again."""
    historian.models.unpin(plugin.name)
    historian.events.add(Event(now, "info", plugin.name, "its model is no longer pinned", user))

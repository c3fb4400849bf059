"""The running configuration in a form that can be sent to the console's process.

The console never reads agent.toml or a user's plugin file to start: either may have been edited
since the agent loaded it.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

from ..config.model import Config, PluginConfig
from ..sdk import Plugin


@dataclass(frozen=True)
class _DetachedPlugin(PluginConfig):
    """Without the plugin's class, which does not pickle if it comes from a user's file."""

    known_fingerprint: str = ""

    @property
    def fingerprint(self) -> str:
        return self.known_fingerprint

    def create(self) -> Plugin[Any]:
        return self.recipe.create()


def detach(config: Config) -> Config:
    """It also leaves out the passwords of the DCS and the LIMS, which the console never needs."""
    scans = {
        name: replace(scan, plugins=tuple(map(_detach_plugin, scan.plugins)))
        for name, scan in config.scans.items()
    }
    return replace(config, scans=scans, servers={}, lab_sources={})


def _detach_plugin(plugin: PluginConfig) -> PluginConfig:
    parts = {field.name: getattr(plugin, field.name) for field in fields(PluginConfig)}
    parts["kind"] = Plugin
    if plugin.outputs is not None:
        parts["outputs"] = {str(name): str(unit) for name, unit in plugin.outputs.items()}
    return _DetachedPlugin(**parts, known_fingerprint=plugin.fingerprint)

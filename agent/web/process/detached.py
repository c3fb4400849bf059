"""The running configuration in a form that can be sent to the console's process.

The console never reads agent.toml or a user's plugin file to start: either may have been edited
since the agent loaded it.
"""

from dataclasses import replace
from typing import Any

from ...config.model import Config
from ...sdk import Plugin

# A class from a user's file does not pickle. The console finds it by the spec when it must.
_NO_CLASS: Any = Plugin


def detach(config: Config) -> Config:
    """It also leaves out the passwords of the DCS and the LIMS, which the console never needs."""
    scans = {
        name: replace(scan, plugins=tuple(replace(p, kind=_NO_CLASS) for p in scan.plugins))
        for name, scan in config.scans.items()
    }
    return replace(config, scans=scans, servers={}, lab_sources={})

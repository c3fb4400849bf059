"""Configurations with PI loops, and what an agent does with the decisions when it starts."""

import json
import time

from sidecut.agent.config.load import build_config
from sidecut.agent.decisions.file_rules import follow_file
from sidecut.agent.decisions.ledger import Ledger, Plant

TAGS = {"cv": "PV", "other_cv": "PV2", "sp": "SP", "other_sp": "SP2"}


def pi(name="pi", mode="active", **changes):
    loop = {"cv": "cv", "setpoint": 1, "mv": "sp", "gain": 1, "reset_time": "1h"}
    return {"name": name, "type": "pi", "mode": mode} | loop | changes


def document(*plugins, tags=TAGS, server="dcs", url="opc.tcp://127.0.0.1:1", high=100):
    tables = {}
    for name, node in tags.items():
        tables[name] = {"server": server, "node": node if "=" in node else f"ns=2;s={node}"}
        tables[name] |= {"write": {"min": 0, "max": high}} if "SP" in node else {}
    return {
        "servers": {server: {"url": url, "security": "none"}},
        "tags": tables,
        "scans": {"main": {"period": "1s", "plugins": list(plugins)}},
    }


def configure(folder, *plugins, **changes):
    return build_config(document(*plugins, **changes), folder / "agent.toml")


class Site:
    """One agent's ledger. Every step passes through the stored form, as a restart would."""

    def __init__(self, folder):
        self.folder, self.ledger = folder, Ledger()

    def run(self, *plugins, edited_at=None, **changes):
        self.ledger = Ledger.from_stored(json.loads(json.dumps(self.ledger.stored())))
        self.plant = Plant.of(configure(self.folder, *plugins, **changes))
        self.conflicts = follow_file(self.ledger, self.plant, edited_at or time.time())
        return self.active

    def choose(self, name, mode):
        self.ledger.set_mode(self.plant, name, mode, "ann", "noon")
        return self.active

    def hear_from(self, other):
        self.ledger.add(*other.ledger.decisions.values())

    @property
    def active(self):
        return [name for name, mode in self.ledger.modes(self.plant).items() if mode.active]

    def reason(self, name):
        return self.ledger.modes(self.plant)[name].reason

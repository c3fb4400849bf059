"""One scan over a plant that is a dict, for faults that need exact timing."""

import math
from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from sidecut.agent.config.load import build_config
from sidecut.agent.scan.scanner import Scanner, SharedOutputs, Tick
from sidecut.agent.scan.tag_io import Frame
from sidecut.agent.sdk import History, Quality

PUSH = {"name": "push", "type": "tests.probes:Push", "wish": "wish", "mv": "sp", "mode": "active"}
WRITE = {"min": 0, "max": 100, "max_move": 5, "permit": "remote"}


class Desk:
    def __init__(self, *plugins, write=WRITE, tags=None, threaded=False, scan=None):
        tags = {
            "sp": {"write": write},
            "beat": {"write": {"min": 0, "max": 3}},
            "shown": {"write": {"min": 0, "max": 60}},
            "grade": {"write": {"min": 0, "max": 192}},
        } | (tags or {})
        scan = {"period": "1s", "watchdog": "beat", "plugins": list(plugins), "isolate": False} | (
            scan or {}
        )
        document = {"tags": tags, "scans": {"main": scan}}
        self.config = build_config(document, Path("agent.toml")).scans["main"]
        self.values = dict.fromkeys(self.config.tags, 0.0) | {"sp": 50.0, "wish": 52.0, "remote": 1}
        self.tags = list(self.config.tags)
        self.qualities = {}
        self.outcomes = {}
        self.holds = lambda tag, value: value
        self.rounds = float
        self.sent, self.audit, self.events, self.recorded = [], {}, [], {}
        self.disk_full = False
        self.may_write_until = math.inf
        self.time = 0.0
        self.scanner = Scanner(
            self.config,
            self,
            self,
            lambda severity, source, message: self.events.append(f"{source}: {message}"),
            SharedOutputs(),
            may_write_until=lambda: self.may_write_until,
            now=lambda: self.time,
            threaded=threaded,
        )
        self.plugins = {running.name: running for running in self.scanner.runner.plugins}
        for running in self.plugins.values():
            running.active |= running.config.common.mode == "active"
            running.begin(None, History(0.0))
            running.prepare()

    async def scan(self, allowance=60.0):
        """What was sent in this scan."""
        self.time += 1
        before = len(self.sent)
        await self.scanner.scan(Tick(self.time, self.time, allowance))
        return dict(self.sent[before:])

    @property
    def last(self):
        return self.scanner.attempts[0]

    def instance(self, name):
        return self.plugins[name]._instance._plugin

    def part(self, tags):
        return SimpleNamespace(read=lambda timeout: self.read(timeout, tags))

    async def read(self, timeout, tags=None):
        tags = self.tags if tags is None else tags
        values = np.array([self.values[tag] for tag in tags], dtype=float)
        qualities = np.array([self.qualities.get(tag, Quality.GOOD) for tag in tags], np.uint8)
        return Frame(values, qualities, np.full(len(tags), self.time), lambda _: "the test says so")

    def fit(self, tag, value, low, high):
        return self.rounds(value)

    async def write(self, values, timeout):
        for tag, value in values.items():
            audited = [a for a in self.audit.values() if (a.time, a.tag) == (self.time, tag)]
            assert tag == "beat" or value in [a.written for a in audited], "written before audited"
            self.sent.append((tag, value))
            if self.outcomes.get(tag) != "failed":
                self.values[tag] = self.holds(tag, value)
        return {tag: (self.outcomes.get(tag, "written"), "") for tag in values}

    def readings(self, time, tags, values, qualities):
        self.recorded |= dict(zip(tags, zip(values, qualities, strict=True), strict=True))

    def writes(self, attempts):
        stored = Future()
        if self.disk_full:
            stored.set_exception(OSError("the disk is full"))
        else:
            self.audit |= {attempt.id: attempt for attempt in attempts}
            stored.set_result(None)
        return stored

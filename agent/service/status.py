"""The state of a running agent as plain data, for `sidecut status` and the console."""

import math
import os
import time
from collections.abc import Mapping
from typing import Any

from ..historian.records import RecorderStatus
from ..opcua.link import Link
from ..scan.pacer import Pacer
from ..scan.running_plugin import RunningPlugin
from ..scan.scanner import Scanner
from .active import ActiveAgent
from .decision_sync import DecisionSync


def describe_agent(
    recorder: RecorderStatus,
    links: Mapping[str, Link],
    decisions: DecisionSync,
    active: ActiveAgent | None,
) -> dict[str, Any]:
    """`written_at` is on the computer's clock."""
    return {
        "pid": os.getpid(),
        "written_at": time.time(),
        "decisions": decisions.confirmed,
        "decisions_shared": decisions.shared,
        "historian": {
            "ok": recorder.ok,
            "reason": recorder.reason,
            "spooled_bytes": recorder.spooled_bytes,
            "lost_rows": recorder.lost_rows,
        },
        "links": {
            name: {"connected": link.connected, "reason": "" if link.connected else link.reason}
            for name, link in links.items()
        },
        "scans": {n: _describe_scan(pacer) for n, pacer in active.pacers.items()} if active else {},
        "plugins": _describe_plugins(active, decisions) if active else {},
        "troubles": active.jobs.troubles() if active and active.jobs else {},
    }


def _describe_plugins(active: ActiveAgent, decisions: DecisionSync) -> dict[str, Any]:
    described = {}
    for pacer in active.pacers.values():
        for running in pacer.scanner.runner.plugins:
            mode, handed = decisions.modes.get(running.name), active.plugin_sync.handed.get(running)
            described[running.name] = _describe_plugin(running, pacer.scanner) | {
                "mode_reason": mode.reason if mode else "",
                "training": active.trainer.states.get(running.name, ""),
                "warnings": [*filter(None, handed.warnings.values())] if handed else [],
            }
    return described


def _describe_scan(pacer: Pacer) -> dict[str, Any]:
    scanner = pacer.scanner
    watchdog = {
        "tag": scanner.config.watchdog,
        "running": not scanner.watchdog_fault,
        "reason": scanner.watchdog_fault,
    }
    return {
        "period": scanner.config.period,
        "scans": pacer.scans,
        "skipped": pacer.skipped,
        "last_time": pacer.last_time,
        "duration": round(pacer.duration, 4),
        "fault": scanner.fault,
        "doubtful_inputs": scanner.doubtful_inputs,
        "watchdog": watchdog if scanner.config.watchdog else None,
    }


def _describe_plugin(running: RunningPlugin, scanner: Scanner) -> dict[str, Any]:
    plugin, step = running.config, running.last
    attempts = {a.tag: a for a in scanner.attempts if a.plugin == running.name}
    moves = {}
    for mv in plugin.mvs:
        target, attempt = scanner.guard.writable[mv], attempts.get(mv)
        moves[mv] = {
            "readback": _number(target.readback),
            "min": _number(target.min),
            "max": _number(target.max),
            "max_move": _number(target.max_move),
            "outcome": attempt.outcome if attempt else None,
            "reason": attempt.reason if attempt else "",
        }
    return {
        "type": plugin.common.type,
        "scan": plugin.scan,
        "mode": ("active" if running.active else "shadow") if plugin.mvs else None,
        "quality": str(step.quality),
        "reason": step.reason,
        "model": running.version,
        "outputs": {
            name: {"value": _number(value.value), "quality": str(value.quality)}
            for name, value in step.outputs.items()
        },
        "moves": moves,
    }


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None

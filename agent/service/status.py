"""The state of a running agent as plain data, for `sidecut status` and the console."""

import math
import os
import time
from typing import TYPE_CHECKING, Any

from ..scan.pacer import Pacer
from ..scan.running_plugin import RunningPlugin
from ..scan.scanner import Scanner

if TYPE_CHECKING:
    from .agent import Agent


def describe_agent(agent: "Agent", state: str) -> dict[str, Any]:
    """`time` is on the agent's clock, and `written_at` on the computer's."""
    active, lease, recorder = agent.active, agent.lease, agent.recorder.status()
    pacers = active.pacers if active else {}
    standby = lease is not None and active is None and state == "running"
    return {
        "state": "standby" if standby else state,
        "reason": lease.reason if lease and standby else "",
        "name": agent.config.agent.name,
        "pid": os.getpid(),
        "time": agent.clock.now(),
        "written_at": time.time(),
        "historian": {
            "ok": recorder.ok,
            "reason": recorder.reason,
            "spooled_bytes": recorder.spooled_bytes,
            "lost_rows": recorder.lost_rows,
        },
        "links": {
            name: {"connected": link.connected, "reason": "" if link.connected else link.reason}
            for name, link in agent.links.items()
        },
        "scans": {name: _describe_scan(pacer) for name, pacer in pacers.items()},
        "plugins": {
            running.name: _describe_plugin(running, pacer.scanner)
            | {"training": active.trainer.states.get(running.name, "") if active else ""}
            for pacer in pacers.values()
            for running in pacer.scanner.runner.plugins
        },
    }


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

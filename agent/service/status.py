"""The state of a running agent as plain data, for `sidecut status` and the console."""

import math
import os
import time
from typing import TYPE_CHECKING, Any

from ..scan.hosted import Hosted
from ..scan.pacer import Pacer
from ..scan.scanner import Scanner

if TYPE_CHECKING:
    from .agent import Agent


def describe_agent(agent: "Agent", state: str) -> dict[str, Any]:
    """`time` is on the agent's clock, and `written_at` on the computer's."""
    duty, lease, recorder = agent.duty, agent.lease, agent.recorder.status()
    pacers = duty.pacers if duty else {}
    standby = lease is not None and duty is None and state == "running"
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
            hosted.name: _describe_plugin(hosted, pacer.scanner)
            | {"training": duty.trainer.states.get(hosted.name, "") if duty else ""}
            for pacer in pacers.values()
            for hosted in pacer.scanner.host.plugins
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


def _describe_plugin(hosted: Hosted, scanner: Scanner) -> dict[str, Any]:
    plugin, step = hosted.config, hosted.last
    attempts = {a.tag: a for a in scanner.attempts if a.plugin == hosted.name}
    moves = {}
    for mv in plugin.mvs:
        outlet, attempt = scanner.guard.outlets[mv], attempts.get(mv)
        moves[mv] = {
            "readback": _number(outlet.readback),
            "min": _number(outlet.min),
            "max": _number(outlet.max),
            "max_move": _number(outlet.max_move),
            "outcome": attempt.outcome if attempt else None,
            "reason": attempt.reason if attempt else "",
        }
    return {
        "type": plugin.host.type,
        "scan": plugin.scan,
        "mode": ("active" if hosted.active else "shadow") if plugin.mvs else None,
        "quality": str(step.quality),
        "reason": step.reason,
        "model": hosted.version,
        "outputs": {
            name: {"value": _number(value.value), "quality": str(value.quality)}
            for name, value in step.outputs.items()
        },
        "moves": moves,
    }


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None

"""Whether the agent is doing its work."""

from typing import Any

# A scan is late after this many periods, and these seconds, without one.
_PERIODS = 3
_SLACK = 2.0


def is_late(scan: dict[str, Any], now: float) -> bool:
    last = scan["last_time"]
    return last is None or bool(now - last > _PERIODS * scan["period"] + _SLACK)


def judge_health(status: dict[str, Any], scans: list[str], trouble: str) -> tuple[str, list[str]]:
    """ok, degraded, standby or down, and why. `trouble` is the console's with the historian.

    Only "down" is something that restarting the agent may cure.
    """
    if status["state"] not in ("running", "standby"):
        reason = status["reason"] and f": {status['reason']}"
        return "down", [f"the agent is {status['state']}{reason}"]
    problems = [
        f"server {name} is not connected: {link['reason']}"
        for name, link in status["links"].items()
        if not link["connected"]
    ]
    if trouble or not status["historian"]["ok"]:
        problems.append(trouble or status["historian"]["reason"])
    if status["state"] == "standby":
        return "standby", problems
    running = status["scans"]
    late = [name for name in scans if name not in running or is_late(running[name], status["time"])]
    if late:
        return "down", [f"scan {name} is not running" for name in late] + problems
    for name, scan in running.items():
        if fault := scan["fault"] or (scan["watchdog"] and scan["watchdog"]["reason"]):
            problems.append(f"scan {name}: {fault}")
    problems += [f"{job}: {trouble}" for job, trouble in status.get("troubles", {}).items()]
    return "degraded" if problems else "ok", problems

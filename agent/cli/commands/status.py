"""`sidecut status`."""

import json
import sys
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError, SidecutError
from ...sdk.settings import format_duration
from ...status_file import probe_status
from ...times import format_time
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigArgument,
    cell,
    console,
    print_table,
    printable,
)

if TYPE_CHECKING:
    from ...config.model import Config


def status(
    path: ConfigArgument = DEFAULT_CONFIG,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show links, scans, plugins and the last lab results."""
    from ...config.load import find_data_dir, load_config

    config = None
    try:
        config = load_config(path, uses=[])
    except InputError as error:
        if probe_status(find_data_dir(path))["state"] == "stopped":
            raise
        print(printable(f"The agent runs on older settings:\n{error}"), file=sys.stderr)
    report = probe_status(config.data_dir if config else find_data_dir(path))
    report.pop("answer", None)
    if report["state"] in ("stopped", "unresponsive"):
        # What it last knew of links and scans would look like the present.
        report |= {"links": {}, "scans": {}, "plugins": {}}
    try:
        report["labs"] = _last_labs(load_config(path, uses=["historian"])) if config else {}
    except SidecutError as error:
        report["labs"] = {}
        report["historian"] = report.get("historian", {}) | {"ok": False, "reason": str(error)}
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        _show(report)


def _last_labs(config: "Config") -> dict[str, Any]:
    from ...historian.store import Historian

    with closing(Historian(config.historian, config.data_dir, config.agent.name)) as historian:
        database = historian.database
        if database.file is not None and not (database.file.exists() or database.existed):
            return {}
        historian.migrate()
        return {
            name: {
                "value": entry.value,
                "censored": entry.censored,
                "sampled_at": entry.sampled_at,
                "status": entry.status,
                "estimate": entry.estimate,
                "held": len(historian.labs.list(property=name, status="held")),
            }
            for name in config.labs
            for entry in historian.labs.list(property=name, limit=1)
        }


def _show(report: dict[str, Any]) -> None:
    seen = f" (last seen {format_time(round(report['time']))})" if "time" in report else ""
    reason = f": {report['reason']}" if report["reason"] else ""
    console.print(printable(f"The agent is {report['state']}{reason}{seen}."))
    historian = report.get("historian", {})
    if not historian.get("ok", True):
        console.print(printable(f"The historian is in trouble: {historian['reason']}"))
    if historian.get("lost_rows"):
        console.print(f"{historian['lost_rows']:,} rows were lost since the start.")
    tables = {
        "Links": [
            {"server": name, "state": "connected" if link["connected"] else link["reason"]}
            for name, link in report["links"].items()
        ],
        "Scans": [_scan_row(name, scan) for name, scan in report["scans"].items()],
        "Plugins": [_plugin_row(name, plugin) for name, plugin in report["plugins"].items()],
        "Last lab results": [
            {
                "property": name,
                "value": f"{lab['censored']}{lab['value']:g}",
                "sampled": format_time(round(lab["sampled_at"])),
                "status": lab["status"],
                "estimate": lab["estimate"],
                "held results": lab["held"],
            }
            for name, lab in report["labs"].items()
        ],
    }
    for title, rows in tables.items():
        if rows:
            print_table(list(rows[0]), [list(row.values()) for row in rows], title)


def _scan_row(name: str, scan: dict[str, Any]) -> dict[str, object]:
    watchdog = scan["watchdog"]
    return {
        "scan": name,
        "period": format_duration(scan["period"]),
        "scans": scan["scans"],
        "skipped": scan["skipped"],
        "watchdog": watchdog and ("running" if watchdog["running"] else "stopped"),
        "trouble": (watchdog or {}).get("reason") or scan["fault"] or scan["doubtful_inputs"],
    }


def _plugin_row(name: str, plugin: dict[str, Any]) -> dict[str, object]:
    first = next(iter(leading_outputs(plugin).items()), None)
    moves = [
        f"{mv} {move['outcome']}: {move['reason']}"
        for mv, move in plugin["moves"].items()
        if move["reason"]
    ]
    return {
        "plugin": name,
        "type": plugin["type"],
        "mode": plugin["mode"],
        "model": plugin["model"],
        "quality": plugin["quality"],
        "output": first and f"{first[0]} {cell(first[1])}",
        "remarks": "; ".join(filter(None, [plugin["reason"], plugin["training"], *moves])),
    }


def leading_outputs(plugin: dict[str, Any]) -> dict[str, float]:
    """Of a plugin's status: a controller's proposals, or else all outputs, without the bad ones."""
    values = {name: output["value"] for name, output in plugin["outputs"].items()}
    return {
        name: values[name] for name in plugin["moves"] or values if values.get(name) is not None
    }

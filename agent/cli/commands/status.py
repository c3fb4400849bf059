"""`sidecut status`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ...config.document import read_document
from ...config.summary import Summary, recall, remember
from ...errors import InputError, SidecutError
from ...status_file import probe_status
from ...times import format_duration, format_time
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigArgument,
    cell,
    console,
    print_table,
    printable,
)
from ..support.last_labs import last_labs


def status(
    path: ConfigArgument = DEFAULT_CONFIG,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show links, scans, plugins and the last lab results."""
    summary = None
    try:
        summary = _summary(path)
        report = probe_status(summary.data_dir)
    except InputError as error:
        from ...config.load import find_data_dir

        report = probe_status(find_data_dir(path))
        if report["state"] == "stopped":
            raise
        print(printable(f"The agent runs on older settings:\n{error}"), file=sys.stderr)
    for private in ("answer", "decisions", "decisions_shared"):
        report.pop(private, None)
    if report["state"] in ("stopped", "unresponsive"):
        # What it last knew of links and scans would look like the present.
        report |= {"links": {}, "scans": {}, "plugins": {}, "troubles": {}}
    try:
        report["labs"] = last_labs(path, summary) if summary else {}
    except SidecutError as error:
        report["labs"] = {}
        report["historian"] = report.get("historian", {}) | {"ok": False, "reason": str(error)}
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        _show(report)


def _summary(path: Path) -> Summary:
    document = read_document(path)
    if (summary := recall(document, path)) is None:
        from ...config.load import build_config, summarise

        summary = summarise(build_config(document, path, uses=[]))
        remember(document, path, summary)
    return summary


def _show(report: dict[str, Any]) -> None:
    seen = f" (last seen {format_time(round(report['time']))})" if "time" in report else ""
    reason = f": {report['reason']}" if report["reason"] else ""
    console.print(printable(f"The agent is {report['state']}{reason}{seen}."))
    historian = report.get("historian", {})
    if not historian.get("ok", True):
        console.print(printable(f"The historian is in trouble: {historian['reason']}"))
    if historian.get("lost_rows"):
        console.print(f"{historian['lost_rows']:,} rows were lost since the start.")
    for job, trouble in report.get("troubles", {}).items():
        console.print(printable(f"Trouble with the {job}: {trouble}"))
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
    why_shadow = plugin.get("mode_reason") if plugin["mode"] == "shadow" else ""
    remarks = [
        why_shadow,
        plugin["reason"],
        plugin["training"],
        *plugin.get("warnings", ()),
        *moves,
    ]
    return {
        "plugin": name,
        "type": plugin["type"],
        "mode": plugin["mode"],
        "model": plugin["model"],
        "quality": plugin["quality"],
        "output": first and f"{first[0]} {cell(first[1])}",
        "remarks": "; ".join(filter(None, remarks)),
    }


def leading_outputs(plugin: dict[str, Any]) -> dict[str, float]:
    """Of a plugin's status: a controller's proposals, or else all outputs, without the bad ones."""
    values = {name: output["value"] for name, output in plugin["outputs"].items()}
    return {
        name: values[name] for name in plugin["moves"] or values if values.get(name) is not None
    }

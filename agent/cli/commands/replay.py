"""`sidecut replay`."""

import csv
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer
from rich.console import Console
from rich.progress import Progress

from ...errors import InputError, SidecutError
from ...times import format_time
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigArgument,
    console,
    duration_flag,
    print_table,
    printable,
    time_flag,
    with_file_options,
)
from .models import print_findings

if TYPE_CHECKING:
    from ...config.model import Config
    from ...files.options import FileOptions
    from ...historian.records import LabEntry
    from ...replay.engine import Outcome
    from ...sdk import History


@with_file_options
def replay(
    history: Annotated[Path, typer.Option(help="The file of tag values.")],
    start: Annotated[str, typer.Option(help="Rows before this time are the past to learn from.")],
    file_flags: dict[str, Any],
    path: ConfigArgument = DEFAULT_CONFIG,
    labs: Annotated[Path | None, typer.Option(help="The file of lab results.")] = None,
    out: Annotated[Path | None, typer.Option(help="A CSV file for every output.")] = None,
    report: Annotated[Path | None, typer.Option(help="An HTML file for the plots.")] = None,
    hold: Annotated[
        str | None, typer.Option(help='Fill gaps with the last value, for this long ("10min").')
    ] = None,
) -> None:
    """Run the plugins over recorded data, as if live, and score them against the lab."""
    from ...config.load import load_config
    from ...replay import engine
    from ...replay.scoring import HEADINGS, compare

    config = load_config(path, replay=True)
    options = config.files.overridden(file_flags)
    begin = time_flag("--start", start, options)
    _check_targets({"--out": out, "--report": report}, [path, history, labs])
    rows = _read_history(config, history, options, duration_flag("--hold", hold))
    entries, dated = _read_labs(config, labs, options)

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Replaying", total=None)
        outcome = engine.replay(
            config,
            rows,
            entries,
            begin,
            lambda n, of: bar.update(task, completed=n, total=of),
            dated,
        )
    comparisons = compare(config, outcome)
    if out is not None:
        _write_outputs(out, outcome)
    if report is not None:
        from ...replay.report import render

        report.write_text(render(config, history.name, outcome, comparisons), encoding="utf-8")

    console.print(printable("\n".join(outcome.summary())))
    for comparison in comparisons:
        unit = config.labs[comparison.lab].unit
        title = f"{comparison.lab}{unit and f' ({unit})'} against the lab"
        print_table(HEADINGS, comparison.table(), title)
        console.print(comparison.remark())
    for name, trained in outcome.models.items():
        print_findings(trained.tables, f"{name}: ")
    for written in filter(None, (out, report)):
        console.print(printable(f"Wrote {written}."))
    if all(np.isnan(column).all() for column in outcome.outputs.values()):
        raise SidecutError("no plugin gave a value in any scan; the reasons are listed above")


def _check_targets(targets: dict[str, Path | None], sources: list[Path | None]) -> None:
    """Before the long run, not after it."""
    if (out := targets["--out"]) and out.suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise InputError(f"--out: replay writes CSV, so name the file {out.stem}.csv")
    taken = [source.resolve() for source in sources if source]
    for flag, target in targets.items():
        if target is None:
            continue
        if target.resolve() in taken:
            raise InputError(f"{flag}: {target} is one of this replay's other files")
        if target.is_dir() or not target.resolve().parent.is_dir():
            raise InputError(f"{flag}: {target} must name a file in a folder that exists")
        taken.append(target.resolve())


def _read_history(
    config: "Config", path: Path, options: "FileOptions", hold: float | None
) -> "History":
    from ...files.history import HistoryFile
    from ...replay.recorded_plant import hold_values

    needed = {
        tag: plugin.name
        for plugin in config.plugins.values()
        for tag in plugin.tags
        # A controller without its readback gives no value, and the rest can run.
        if tag in config.scans[plugin.scan].tags and tag not in plugin.mvs
    }
    wanted = list({tag: None for scan in config.scans.values() for tag in scan.tags})
    file = HistoryFile(path, options, wanted)
    history = file.read()
    lacking = [tag for tag in needed if tag not in history.columns]
    if lacking:
        lines = [f"{path} has no column {tag!r}, which {needed[tag]} reads" for tag in lacking]
        advice = "if the file has another name for it, use --columns OURS=THEIRS"
        raise InputError("\n".join([*lines, *file.report.lines(), advice]))
    console.print(printable("".join(f"{path}: {line}\n" for line in file.report.lines())), end="")
    if hold is not None:
        return hold_values(history, hold)
    if needed and np.isnan(history.matrix(list(needed))).mean() > 0.5:
        console.print("Most cells are empty. If values were logged only on a change, use --hold.")
    return history


def _read_labs(
    config: "Config", path: Path | None, options: "FileOptions"
) -> "tuple[list[LabEntry], set[LabEntry]]":
    from ...files.labs import read_labs
    from ...labs.from_rows import as_entries

    if path is None:
        if any(plugin.labs for plugin in config.plugins.values()):
            console.print("No --labs is given, so the plugins get no lab results.")
        return [], set()
    if not config.labs:
        raise InputError(f"--labs is given, but {config.path} has no [labs.NAME] table")
    rows, report = read_labs(path, options, list(config.labs))
    console.print(printable("".join(f"{path}: {line}\n" for line in report.lines())), end="")
    for name in {row.property for row in rows if row.reported_at is None}:
        if not config.labs[name].delay:
            console.print(
                printable(
                    f"{path} gives no reporting time for {name}, so results count as known when "
                    f"sampled, which flatters every estimate. Set labs.{name}.delay."
                )
            )
    return as_entries(rows, config, "file", math.inf)


def _write_outputs(path: Path, outcome: "Outcome") -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *outcome.outputs])
        for time, *values in np.column_stack([outcome.times, *outcome.outputs.values()]).tolist():
            writer.writerow([format_time(time), *("" if math.isnan(v) else v for v in values)])

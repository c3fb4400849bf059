"""`sidecut lab`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError
from ...status_file import plant_time
from ...times import format_time
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    console,
    current_user,
    open_historian,
    print_table,
    printable,
    time_flag,
    with_file_options,
)

if TYPE_CHECKING:
    from ...config.model import Config

app = typer.Typer(help="Enter, import and judge lab results.", no_args_is_help=True)
IdArgument = Annotated[int, typer.Argument(metavar="ID", help="As `sidecut lab list` shows it.")]
ReasonOption = Annotated[str, typer.Option(help="Why; it is kept with the result.")]


def _load(path: Path) -> "Config":
    from ...config.load import load_config

    config = load_config(path, uses=["historian"])
    if not config.labs:
        raise InputError(f"{path} has no [labs.NAME] table")
    return config


# Unknown options are passed on, so that a negative value is not taken for one.
@app.command(context_settings={"ignore_unknown_options": True})
def add(
    name: Annotated[str, typer.Argument(metavar="PROPERTY", help="A name from [labs].")],
    value: Annotated[str, typer.Argument(help='The result, such as 85 or "<20".')],
    sampled_at: Annotated[
        str | None,
        typer.Option(help="When the sample was taken. Default: now, less the lab's `delay`."),
    ] = None,
    reported_at: Annotated[
        str | None, typer.Option(help="When the result became known. Default: now.")
    ] = None,
    sample_id: Annotated[str, typer.Option(help="The laboratory's name for the sample.")] = "",
    unit: Annotated[
        str, typer.Option(help="The value's unit. A result in another than the lab's is held.")
    ] = "",
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Store one result. Another value for the same sampling time corrects the first."""
    from ...files.cells.numbers import parse_lab_value
    from ...historian.records import LabEntry
    from ...labs.from_person import enter
    from ...labs.judge_stored import describe

    config = _load(path)
    name, now = config.lab_name(name), plant_time(config.data_dir)
    number, censored = parse_lab_value(value)
    reported = now if reported_at is None else time_flag("--reported-at", reported_at, config.files)
    sampled = reported - config.labs[name].delay
    if sampled_at is not None:
        sampled = time_flag("--sampled-at", sampled_at, config.files)
    entry = LabEntry(
        name, number, sampled, reported, "cli", censored, sample_id, current_user(), unit=unit
    )
    with open_historian(config) as historian:
        stored, outcome = enter(historian, config, entry, now)
    lead = {"added": "Stored", "corrected": "Corrected", "repeated": "Known already"}[outcome]
    console.print(printable(f"{lead}: {describe(stored)}."))
    if stored.status == "held":
        console.print(f"Judge it with `sidecut lab accept {stored.id}` or `reject {stored.id}`.")


@app.command("import")
@with_file_options
def import_file(
    file: Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx file.")],
    file_flags: dict[str, Any],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Store all the results in a file, or none. Importing it again adds nothing."""
    from ...files.labs import read_labs
    from ...labs.from_rows import store_rows
    from ...labs.judge_stored import describe, review

    config = _load(path)
    rows, report = read_labs(file, config.files.overridden(file_flags), list(config.labs))
    now = plant_time(config.data_dir)
    with open_historian(config) as historian:
        counts = store_rows(
            historian, config, rows, origin=str(file), source="file", now=now, user=current_user()
        )
        judged = {entry.id: entry for entry in review(historian, config, now)}
    held = [entry for entry in judged.values() if entry.status == "held"]
    lines = [
        f"{file}: {counts['added']} added, {counts['corrected']} corrected, "
        f"{counts['withdrawn']} withdrawn, {counts['repeated']} known already.",
        *report.lines(),
        *map(describe, held[:10]),
    ]
    if held:
        lines.append(f"{len(held)} held: see `sidecut lab list --status held`.")
    console.print(printable("\n".join(lines)))


@app.command("list")
def list_results(
    name: Annotated[str | None, typer.Argument(metavar="[PROPERTY]", help="Default: all.")] = None,
    status: Annotated[str | None, typer.Option(help="Only these, such as held.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="How many of the newest.")] = 50,
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Show the newest results."""
    from ...config.problems import suggest
    from ...labs.from_person import STATUSES

    config = _load(path)
    if status is not None and status not in STATUSES:
        raise InputError(f"--status: unknown status {status!r}{suggest(status, STATUSES)}")
    with open_historian(config) as historian:
        entries = historian.labs.list(name and config.lab_name(name), status, limit + 1)
    print_table(
        ["id", "property", "value", "sampled", "reported", "estimate", "status", "reason"],
        [
            [
                entry.id,
                entry.property,
                f"{entry.censored}{entry.value:.10g}",
                format_time(round(entry.sampled_at)),
                format_time(round(entry.reported_at)),
                entry.estimate,
                entry.status,
                entry.reason,
            ]
            for entry in entries[-limit:]
        ],
    )
    if len(entries) > limit:
        console.print(f"These are the newest {limit}; --limit shows more.")


@app.command()
def accept(
    number: IdArgument, reason: ReasonOption = "", path: ConfigOption = DEFAULT_CONFIG
) -> None:
    """Let a held or rejected result count."""
    _judge(path, number, "accepted", reason)


@app.command()
def reject(
    number: IdArgument, reason: ReasonOption = "", path: ConfigOption = DEFAULT_CONFIG
) -> None:
    """Stop a result from counting. Its effect on estimates and models is undone."""
    _judge(path, number, "rejected", reason)


def _judge(path: Path, number: int, status: str, reason: str) -> None:
    from ...labs.from_person import overrule
    from ...labs.judge_stored import describe

    config = _load(path)
    with open_historian(config) as historian:
        now = plant_time(config.data_dir)
        entry = overrule(historian, number, status, reason, current_user(), now)
    console.print(printable(f"Now {describe(entry)}."))

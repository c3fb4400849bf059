"""`sidecut models`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...status_file import plant_time
from ...times import format_time
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    cell,
    console,
    current_user,
    load_for_historian,
    open_historian,
    print_table,
    printable,
)

if TYPE_CHECKING:
    from ...historian.records import ModelVersion

app = typer.Typer(help="Model versions and rollback.", no_args_is_help=True)
NameArgument = Annotated[str, typer.Argument(help="The plugin's name.")]


@app.command("list")
def list_versions(
    name: Annotated[str | None, typer.Argument(help="A plugin's name. Default: all.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="How many of the newest.")] = 20,
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Show the newest versions, and the active ones."""
    config = load_for_historian(path)
    names = list(config.plugins) if name is None else [config.plugin(name).name]
    with open_historian(config) as historian:
        found = [v for plugin in names for v in historian.models.list(plugin=plugin, limit=limit)]
        found += [v for plugin, v in historian.models.active().items() if plugin in names]
    print_table(
        ["plugin", "version", "trained", "trigger", "status", "reason"],
        [
            [*key, format_time(round(v.trained_at)), v.trigger, _status(v), v.reason]
            for key, v in sorted({(v.plugin, v.version): v for v in found}.items())
        ],
    )


@app.command()
def show(
    name: NameArgument,
    version: Annotated[int | None, typer.Argument(help="Default: the active one.")] = None,
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Show a version's data, scores and findings, such as each input's influence and delay."""
    from ...training.versions import find_version

    config = load_for_historian(path)
    with open_historian(config) as historian:
        print_version(find_version(historian, config.plugin(name).name, version))


@app.command()
def activate(
    name: NameArgument,
    version: Annotated[int, typer.Argument(help="The version to use.")],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Roll back to a version and pin it: no new model takes over until `unpin`."""
    from ...training import versions

    config = load_for_historian(path, f"scans.*.plugins[{name}]")
    with open_historian(config) as historian:
        now = plant_time(config.data_dir)
        versions.activate(historian, config.plugin(name), version, current_user(), now)
    console.print(f"{name} uses model {version} until `sidecut models unpin {name}`.")


@app.command()
def unpin(name: NameArgument, path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Let new models take over again."""
    from ...training import versions

    config = load_for_historian(path)
    with open_historian(config) as historian:
        versions.unpin(historian, config.plugin(name), current_user(), plant_time(config.data_dir))
    console.print(f"The next model of {name} that is promoted takes over.")


def print_version(version: "ModelVersion") -> None:
    data = version.data
    lines = [f"Model {version.version} of {version.plugin} is {_status(version)}."]
    lines += [f"Reason: {version.reason}"] if version.reason else []
    if data.get("rows"):
        labs = f" and {data['labs']:,} lab results" if data["labs"] else ""
        span = f"{format_time(data['first'])} to {format_time(data['last'])}"
        lines.append(f"Data: {data['rows']:,} rows{labs}, {span}")
    lines += [f"{name}: {cell(score)}" for name, score in version.scores.items()]
    console.print(printable("\n".join(lines)))
    print_findings(version.tables)


def print_findings(tables: Mapping[str, Sequence[Mapping[str, Any]]], prefix: str = "") -> None:
    for title, rows in tables.items():
        headings = list({heading: None for row in rows for heading in row})
        print_table(headings, [[row.get(h) for h in headings] for row in rows], prefix + title)


def _status(version: "ModelVersion") -> str:
    return f"{version.status}, pinned" if version.pinned else version.status
